"""Lines the columns up with the rows of data, where the header is absent or names too few of them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from nzpc import DataError
from nzpc_daemon.data.layout import RECORD_ANEW
from nzpc_daemon.data.names import fold
from nzpc_daemon.data.text import SEARCHED_LINES
from nzpc_daemon.data.time_column import named_times

COMMENT_MARK = re.compile(r"^\s*(?:#+|//|%) *")

_LEAST_AMBIGUOUS_FIRST = ("\t", ";", "|", ",", " ")
_ONE_VALUE = re.compile(r"""[\s"'=+−-]*[.,]?\d[\d.,]*(?: ?[^\d\s;|.,][^;|\t]*)?\s*""")
_DATE_THEN_CLOCK = re.compile(r"\d+[-./]\w+[-./]\d+ \d+:\d\d.*")
_HEADER_ROWS = 4  # the names, and under them the units and such
_ROWS_COMPARED = 30


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return [cell.strip(" ") for cell in next(split([line], delimiter))]
    return []


def above_the_numbers(
    lines: Sequence[str], declared: Sequence[str], positions: Sequence[int]
) -> tuple[int, str, list[str]]:
    """The end, delimiter and cells of a header that is known by no name. Without one, cells are numbered."""

    def widths(delimiter: str) -> dict[int, int]:
        """Of the lines that have a number at one of the positions."""
        rows = enumerate(_cells(line, delimiter) for line in lines)
        return {
            number: len(row)
            for number, row in rows
            if any(_ONE_VALUE.fullmatch(row[p - 1]) for p in positions if p <= len(row))
            and not COMMENT_MARK.match(lines[number])
        }

    found = {delimiter: widths(delimiter) for delimiter in (*declared, *_LEAST_AMBIGUOUS_FIRST)}
    most = max(map(len, found.values()))
    if not most:
        raise DataError(
            f"has no numbers in column {min(positions)} of its first {SEARCHED_LINES} lines; "
            f"count the columns from 1, {RECORD_ANEW}"
        )
    delimiter, data = next((d, data) for d, data in found.items() if len(data) > most / 2)
    usual = Counter(data.values()).most_common(1)[0][0]
    start = next(number for number, width in data.items() if width == usual)
    headers = []
    for number in [n for n in range(start) if lines[n].strip()][: -_HEADER_ROWS - 1 : -1]:
        cells = _cells(COMMENT_MARK.sub("", lines[number]), delimiter)
        whole = with_unnamed(cells, lines[start:], delimiter)
        if len(whole) < min(usual, max(positions)) or not all(whole[p - 1] for p in positions if p <= usual):
            break
        if len(whole) >= usual - 1:  # rows may end in a delimiter
            headers.append((bool(named_times([fold(cell) for cell in cells])), -number, cells))
    if headers:
        _, above, cells = max(headers)
        return 1 - above, delimiter, cells
    return start, delimiter, [f"column {p + 1}" for p in range(max(data.values()))]


def with_unnamed(cells: list[str], below: Sequence[str], delimiter: str) -> list[str]:
    """`cells`, and names for R's row names and for the date of a stamp that a space has split."""
    lines = [line for line in below if line.strip()][:_ROWS_COMPARED]
    rows = [_cells(line, delimiter) for line in lines]
    if len(rows) < 3 or {len(row) for row in rows} != {len(rows[0])} or len(rows[0]) <= len(cells):
        return cells
    whole = ["row name", *cells] if _start_with_row_names(lines, rows, cells) else list(cells)
    if delimiter == " " and len(rows[0]) > len(whole):
        pairs = (" ".join(rows[0][place : place + 2]) for place in range(len(whole)))
        for place in [place for place, pair in enumerate(pairs) if _DATE_THEN_CLOCK.fullmatch(pair)][:1]:
            whole.insert(place, "date")
    return whole if len(whole) == len(rows[0]) else cells


def _start_with_row_names(lines: Sequence[str], rows: Sequence[list[str]], names: Sequence[str]) -> bool:
    """The cell too many could as well be the last, or come from a decimal comma."""
    labels = [row[0] for row in rows]
    if (
        len({*labels}) < len(rows)
        or not all(row[-1] for row in rows)
        or re.search(r"\d[-./:]\d", " ".join(labels))
    ):
        return False
    if all(line[0] == '"' and line.count('"') < 2 * len(rows[0]) for line in lines):
        return True  # R quotes no other number
    if labels not in ([str(first + k) for k in range(len(rows))] for first in (0, 1)):
        return False
    # That may be a time in seconds, unless the time is found one cell on.
    for place in named_times([fold(name) for name in names]) or [0]:
        if ":" in "".join(rows[0][place + 1 : place + 3]):
            return True
        with suppress(ValueError):
            steps = np.diff([float(row[place + 1].replace(",", ".")) for row in rows])
            return bool((np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)).mean() > 0.9)
    return False
