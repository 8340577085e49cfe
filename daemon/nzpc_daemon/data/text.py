"""From a file to its text, whatever it was saved with."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from nzpc import DataError
from nzpc_daemon.data.header import fold

MAX_BYTES = 50_000_000
SHORTEN = "keep the part in which the inputs move, or log less often"

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp437", "mac_roman"),
    *("cp932", "gbk", "cp949", "cp950"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "is a spreadsheet (.xlsx, .ods) or a zip archive, not CSV; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet (.xls), not CSV; save the sheet as CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"SQLite format 3": "is an SQLite database, not CSV; export it as CSV",
}
_HEAD = 65_536


def read_text(path: Path, names: Sequence[str]) -> str:
    """The text, with "\\n" for each line ending. `names` are expected in it, which settles its code page."""
    raw = _read(path)
    for signature, problem in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise DataError(problem)
    # A power cut can leave zeros at the end of a log, and DOS programs end a file with Ctrl-Z.
    text = raw.decode(_encoding(raw, names), errors="replace").rstrip("\0\x1a")
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", text[:_HEAD])) > len(text[:_HEAD]) // 100:
        raise DataError("is a binary file, not CSV text; export the data as CSV")
    if not text.strip():
        raise DataError("is empty")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _read(path: Path) -> bytes:
    try:
        if not path.is_file():
            absent = "there is no such file; check the path, or record it with `nzpc excite`"
            raise DataError("is not a regular file" if path.exists() else absent)
        if path.stat().st_size > MAX_BYTES:
            raise DataError(f"is over the limit of {MAX_BYTES // 10**6} MB; {SHORTEN}")
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot be read: {error.strerror}") from None


def _encoding(raw: bytes, names: Sequence[str]) -> str:
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return encoding
    head = raw[:_HEAD]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"

    # Numbers are the same in all of these. Only the header differs, so take the one that spells the names.
    def merit(encoding: str) -> tuple[int, bool]:
        text = head.decode(encoding, errors="replace")
        folded = fold(text)
        return sum(fold(name) in folded for name in names), "\ufffd" not in text[:-1]

    return max(("utf-8", *_CODE_PAGES), key=merit)
