"""From a file to its text, whatever it was saved with."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from nzpc import DataError
from nzpc_daemon.data.names import fold

MAX_BYTES = 50_000_000
MAX_ROWS = 500_000
SEARCHED_LINES = 200  # for the header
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
    b"TDSm": "is a TDMS file; export it as .lvm, .xlsx or CSV",
    b"MATLAB 5.0 MAT": "is a MAT-file; export it with `writetable`",
    b"\xd0\xcf\x11\xe0": "is an old (.xls) or encrypted workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"SQLite format 3": "is an SQLite database, not CSV; export it as CSV",
}
_HEAD = 65_536


def limit_rows(count: int) -> None:
    if count > MAX_ROWS + SEARCHED_LINES:
        raise DataError(f"has more than the limit of {MAX_ROWS:,} rows; {SHORTEN}")


@dataclass(frozen=True)
class Text:
    """UTF-8 with "\\n" for each line ending, which takes a quarter of the memory that a string may."""

    content: bytes
    first_line: int = 1  # 0 where a header was put above the file's own lines

    @classmethod
    def of(cls, lines: Iterable[str], first_line: int = 1, most: int = 2 * MAX_BYTES) -> "Text":
        """They may be longer than the file that they were made from, up to `most` bytes."""
        content = io.BytesIO()
        for line in lines:
            content.write(line.encode(errors="replace"))
            if content.tell() > most:
                raise DataError(f"is over the limit of {most // 10**6} MB as text; {SHORTEN}")
        return cls(content.getvalue(), first_line)

    def __post_init__(self) -> None:
        limit_rows(self.content.count(b"\n") - self.content.count(b"\n\n"))

    def __iter__(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self.content), "utf-8", errors="replace", newline="\n")

    def head(self, lines: int = SEARCHED_LINES) -> list[str]:
        return [line[:20_000] for line in islice(self, lines)]


def decode(raw: bytes, names: Sequence[str]) -> Text:
    """`names` are expected in the text, which settles its code page."""
    for signature, problem in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise DataError(problem)
    if (encoding := _encoding(raw, names)) != "utf-8":
        raw = raw.decode(encoding, errors="replace").encode()
    # A power cut can leave zeros at the end of a log, and DOS programs end a file with Ctrl-Z.
    raw = raw.rstrip(b"\0\x1a")
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", raw[:_HEAD])) > len(raw[:_HEAD]) // 100:
        raise DataError("is a binary file, not CSV text; export the data as CSV")
    for written, meant in ((codecs.BOM_UTF8, b""), (b"\r\r\n", b"\n"), (b"\r\n", b"\n"), (b"\r", b"\n")):
        raw = raw.replace(written, meant)
    if not raw or raw.isspace():
        raise DataError("is empty")
    return Text(raw)


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            absent = (
                "there is no such file; check the path, or record with `nzpc commission` or `nzpc excite`"
            )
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
