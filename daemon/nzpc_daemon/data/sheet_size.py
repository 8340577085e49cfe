"""The limits on a sheet, found by patterns in its XML, in a fraction of the time that parsing it takes.

The patterns know cells only as spreadsheets write them. XML has many other spellings, so a workbook that uses
one must be small enough for the parser to find its size in time.
"""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from openpyxl.utils.cell import column_index_from_string

from nzpc import DataError
from nzpc_daemon.data.sheets import strings_of
from nzpc_daemon.data.text import MAX_BYTES, limit_rows

MAX_TEXT = 2 * MAX_BYTES  # of shared strings, and of the tabs before far cells: what the XML does not hold
QUICK_ELEMENTS = 600_000  # are parsed in about a second


def _pattern(text: str) -> re.Pattern[bytes]:
    """`~` stands for a namespace's prefix, if there is one."""
    return re.compile(text.replace("~", r"(?:[^\s<>/:]++:|)").encode())


_FORMULA = r"(?:<~f\b[^<]*+(?:</~f>\s*+|)|)"
_ROW_TAG = r"row(?<=[</:]row)[\s/>]"
_FILLED_ROW = _pattern(rf"</~[vt]\s*>(?s:.*?)(?:{_ROW_TAG}|\Z)")
# The column of a filled cell beyond column Z, or the end of a row.
_FAR_CELL = _pattern(rf'r(?:="([A-Z]{{2,3}})\d+"[^<>]*+(?<!/)>\s*+{_FORMULA}<~(?:v>[^<]|is>)|ow[\s/>])')
_ANY_FAR = _pattern(r' r="[A-Z]{2}')
_STRING_CELL = _pattern(r' t="s"[^<>]*+>\s*+<~v>(\d{1,9})</')
_STRING = _pattern(r"<(?:~si[\s/>]|/~sst\s*>)")  # where each begins, and the last ends

_USUAL_TAG = r'(?: r="[A-Z]{1,3}\d{1,7}"| (?!r=)[a-z]{1,2}="\w{1,9}"){0,6} ?'
_USUAL_VALUE = r"(?:(?:<~v(?:(?: xml:space=\"preserve\"|)>[^<]*+</~v| ?/)>\s*+|)</~c>|<~is>)"
_UNUSUAL_CELL = _pattern(rf"<~c(?=[\s/>])(?!{_USUAL_TAG}(?:/>|>\s*+{_FORMULA}{_USUAL_VALUE}))")
_UNUSUAL_STRING_CELL = _pattern(r' t="s"[^<>]*+(?<!/)>\s*+(?!<~v>\d{0,9}</|<~v ?/>|</~c>)<')
_UNPLACED_CELL = _pattern(r'<~c(?=[\s/>])(?![^<>]* r=")')


def refusals(sheets: Mapping[str, bytes], table: bytes, elements: int) -> dict[str, DataError]:
    """For each sheet that is past a limit. `table` holds the shared strings; `elements` are the whole book's.

    Raises DataError if that leaves none with a value in it.
    """
    starts, found = array("L", (string.start() for string in _STRING.finditer(table))), {}
    large = elements > QUICK_ELEMENTS
    unusual_strings = large and _hides_markup(table)
    for sheet, xml in sheets.items():
        try:
            _limit(xml, table, starts)
            if unusual_strings or (large and _is_unusual(xml)):
                raise DataError(
                    f"is over the limit of {QUICK_ELEMENTS:,} elements for XML that no spreadsheet wrote; "
                    "save it again, or as CSV"
                )
        except DataError as error:
            found[sheet] = error
    if found and not any(_FILLED_ROW.search(xml) for sheet, xml in sheets.items() if sheet not in found):
        raise next(iter(found.values()))
    return found


def _hides_markup(xml: bytes) -> bool:
    """In UTF-16, a comment or an instruction. The declaration may follow a byte order mark."""
    return b"\0" in xml or b"<!" in xml or xml.find(b"<?", 4) >= 0


def _is_unusual(xml: bytes) -> bool:
    unplaced = _ANY_FAR.search(xml) and _UNPLACED_CELL.search(xml)  # it might follow a far cell
    return bool(
        unplaced or _hides_markup(xml) or _UNUSUAL_STRING_CELL.search(xml) or _UNUSUAL_CELL.search(xml)
    )


def _limit(xml: bytes, table: bytes, starts: Sequence[int]) -> None:
    limit_rows(sum(1 for _ in _FILLED_ROW.finditer(xml)))
    last_columns = Counter(_last_far_columns(xml) if _ANY_FAR.search(xml) else ())
    tabs = sum(rows * (column_index_from_string(name.decode()) - 1) for name, rows in last_columns.items())
    if tabs > MAX_TEXT or _strings_pass(xml, table, starts, MAX_TEXT - tabs):
        raise DataError(
            f"is over the limit of {MAX_TEXT // 10**6} MB as text; delete the columns that hold long notes "
            "or lie far to the right"
        )


def _last_far_columns(xml: bytes) -> Iterator[bytes]:
    """Of each row that has one. Its cells need not be in order."""
    last = b""
    for found in _FAR_CELL.finditer(xml):
        if column := found[1]:
            last = column if len(column) > len(last) or (len(column) == len(last) and column > last) else last
        elif last:
            yield last
            last = b""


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
