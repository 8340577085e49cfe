"""From an .xlsx workbook to CSV text, a line for each row. What it costs is counted as it is read."""

import io
import math
import zipfile
from collections.abc import Sequence
from itertools import islice

from nzpc import DataError
from nzpc_daemon.data.names import fold
from nzpc_daemon.data.text import MAX_BYTES, SEARCHED_LINES, SHORTEN, Text

SIGNATURE = b"PK\x03\x04"
_ENTRY = b"PK\x01\x02"  # begins each part's entry in the directory
MAX_ELEMENTS = 6_000_000  # of XML; cells with values reach the limit in bytes first
_MOST_PARTS = 20_000  # sheets, pictures and the like


def read_workbook(raw: bytes, names: Sequence[str], notes: list[str]) -> Text:
    """The longest of the sheets whose top holds the most of `names`."""
    try:
        return _best_sheet(_unpacked(raw), names, notes)
    except DataError:
        raise
    except Exception as error:  # a damaged part may run into anything
        raise DataError(f"is a workbook that cannot be read ({error}); save it again, or as CSV") from None


def _unpacked(raw: bytes) -> dict[str, bytes]:
    if raw.count(_ENTRY) > _MOST_PARTS:  # zipfile would list them all first
        raise ValueError(f"it has more than {_MOST_PARTS:,} parts")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError("is a zip archive or an .ods file; unpack it, or save the sheet as .xlsx or CSV")
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise DataError(
                f"is over the limit of {MAX_BYTES // 10**6} MB when unpacked; save it as CSV, or {SHORTEN}"
            )
        parts = {}
        for part in archive.infolist():
            with archive.open(part) as file:
                parts[part.filename] = file.read(part.file_size)  # no more than was declared
    return parts


def _best_sheet(parts: dict[str, bytes], names: Sequence[str], notes: list[str]) -> Text:
    from nzpc_daemon.data.sheet_size import MAX_TEXT, QUICK_ELEMENTS, refusals
    from nzpc_daemon.data.sheets import Book, BudgetError, count_elements

    if (elements := sum(map(count_elements, parts.values()))) > MAX_ELEMENTS:
        raise DataError(f"is over the limit of {MAX_ELEMENTS:,} XML elements; save it as CSV")
    book = Book(parts, QUICK_ELEMENTS)
    refused = refusals({sheet: parts[sheet] for sheet in book.sheets}, book.table, elements)
    if not refused:  # or else the search for headers must not delay the refusal
        book.budget = math.inf
    try:
        tops = (Text.of(islice(book.lines(sheet), SEARCHED_LINES)) for sheet in book.sheets)
        found = [sum(fold(name) in top for name in names) for top in (fold("".join(t.head())) for t in tops)]
    except BudgetError:
        raise next(iter(refused.values())) from None
    book.budget = math.inf
    best = [sheet for sheet, count in zip(book.sheets, found, strict=True) if count == max(found)]
    for sheet in best:
        if sheet in refused:
            raise refused[sheet]
    # A sheet of notes may name the channels too.
    texts = ((sheet, Text.of(book.lines(sheet), most=MAX_TEXT + MAX_BYTES)) for sheet in best)
    sheet, text = max(texts, key=lambda pair: pair[1].content.count(b"\n"))
    if len(best) > 1:
        notes.append(
            f'read only the sheet "{book.sheets[sheet]}", the longest of {len(best)} that name the channels'
        )
    if not text.content.strip():
        raise DataError("is empty")
    return text
