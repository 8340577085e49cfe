"""From an .xlsx workbook to CSV text, a line for each row."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from nzpc import DataError
from nzpc_daemon.data.names import fold
from nzpc_daemon.data.text import MAX_BYTES, SEARCHED_LINES, SHORTEN, Text

SIGNATURE = b"PK\x03\x04"

_LAST_ROW = 2**20  # of any sheet


def read_workbook(raw: bytes, names: Sequence[str], notes: list[str]) -> Text:
    """The longest of the sheets whose top holds the most of `names`."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise DataError(
                    "is a zip archive or an .ods file; unpack it, or save the sheet as .xlsx or CSV"
                )
            # zipfile yields no more of a part than the size that is declared here.
            if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
                raise DataError(
                    f"is over the limit of {MAX_BYTES // 10**6} MB when unpacked; save it as CSV, "
                    f"or {SHORTEN}"
                )
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that would not be saved
            return _best_sheet(raw, names, notes)
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part makes it run into
        raise DataError(f"is a workbook that cannot be read ({error}); save it again, or as CSV") from None


def _best_sheet(raw: bytes, names: Sequence[str], notes: list[str]) -> Text:
    from openpyxl import load_workbook

    sheets = load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False).worksheets
    tops = (fold("".join(Text.of(islice(_lines(sheet), SEARCHED_LINES)).head())) for sheet in sheets)
    found = [sum(fold(name) in top for name in names) for top in tops]
    best = [sheet for sheet, count in zip(sheets, found, strict=True) if count == max(found)]
    # A sheet of notes may name the channels too.
    texts = ((sheet, Text.of(_lines(sheet))) for sheet in best)
    sheet, text = max(texts, key=lambda pair: pair[1].content.count(b"\n"))
    if len(best) > 1:
        notes.append(
            f'read only the sheet "{sheet.title}", the longest of {len(best)} that name the channels'
        )
    if not text.content.strip():
        raise DataError("is empty")
    return text


def _lines(sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    for row in islice(sheet.iter_rows(), _LAST_ROW):
        cells = [_cell(cell) for cell in row]
        # A CSV file that was opened with the wrong delimiter has each line in one cell.
        yield (cells[0] if cells and not any(cells[1:]) else "\t".join(cells)) + "\n"


def _cell(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s"
    if (
        isinstance(value, int | float)
        and cell.number_format.endswith("%")
        and "\\%" not in cell.number_format
    ):
        return f"{100 * value:.15g}%"  # as it is shown
    return "" if value is None else " ".join(str(value).replace('"', "").split())
