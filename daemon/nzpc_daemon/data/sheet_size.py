"""The limits on a sheet, found by patterns in its XML, in a tenth of the time that parsing it takes."""

import re
from array import array
from collections import Counter
from collections.abc import Mapping, Sequence

from openpyxl.utils.cell import column_index_from_string

from nzpc import DataError
from nzpc_daemon.data.sheets import strings_of
from nzpc_daemon.data.text import MAX_BYTES, limit_rows

MAX_TEXT = 2 * MAX_BYTES  # of shared strings, and of the tabs before far cells: what the XML does not hold

_FILLED_ROW = re.compile(rb"</(?:\w+:)?(?:v|is)>(?s:.*?)(?:row>|\Z)")
_FAR_CELL = re.compile(  # the column and row of a filled one beyond column Z
    rb"""r\s*=\s*["']([A-Z]{2,3})(\d+)["'][^<>]{0,200}(?<!/)>\s*"""
    rb"(?:<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>\s*)?)?<(?:\w+:)?(?:v>[^<]|is>)"
)
_STRING_CELL = re.compile(rb"""t\s*=\s*["']s["'][^<>]{0,200}>\s*<(?:\w+:)?v>(\d{1,9})<""")
_STRING = re.compile(rb"<(?:\w+:)?si\b|</(?:\w+:)?sst>")  # where each begins, and the last ends


def refusals(sheets: Mapping[str, bytes], table: bytes) -> dict[str, DataError]:
    """For each sheet that is past a limit. `table` holds the shared strings.

    Raises DataError if that leaves none with a value in it.
    """
    starts, found = array("L", (string.start() for string in _STRING.finditer(table))), {}
    for sheet, xml in sheets.items():
        try:
            _limit(xml, table, starts)
        except DataError as error:
            found[sheet] = error
    if found and not any(_FILLED_ROW.search(xml) for sheet, xml in sheets.items() if sheet not in found):
        raise next(iter(found.values()))
    return found


def _limit(xml: bytes, table: bytes, starts: Sequence[int]) -> None:
    limit_rows(sum(1 for _ in _FILLED_ROW.finditer(xml)))
    last_columns = Counter({cell[2]: cell[1] for cell in _FAR_CELL.finditer(xml)}.values())
    tabs = sum(rows * (column_index_from_string(name.decode()) - 1) for name, rows in last_columns.items())
    if tabs > MAX_TEXT or _strings_pass(xml, table, starts, MAX_TEXT - tabs):
        raise DataError(
            f"is over the limit of {MAX_TEXT // 10**6} MB as text; delete the columns that hold long notes "
            "or lie far to the right"
        )


def _strings_pass(xml: bytes, table: bytes, starts: Sequence[int], most: int) -> bool:
    """A string is no longer than its XML, so the heaviest are parsed only until the answer is certain."""
    uses = Counter(int(cell[1]) for cell in _STRING_CELL.finditer(xml))
    repeated = [k for k, count in uses.items() if count > 1 and k + 1 < len(starts)]
    weights = {k: uses[k] * (starts[k + 1] - starts[k]) for k in repeated}
    known, possible = 0, sum(weights.values())
    for k in sorted(weights, key=weights.__getitem__, reverse=True):
        if known > most or known + possible <= most:
            break
        possible -= weights[k]
        known += uses[k] * len("".join(strings_of(table[starts[k] : starts[k + 1]])).encode())
    return known > most
