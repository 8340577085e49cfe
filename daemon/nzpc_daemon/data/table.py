"""From the text of a CSV file to columns of numbers."""

import csv
import io
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array
from nzpc_daemon.data.header import SEARCHED_LINES, Header, find_header, fold, split
from nzpc_daemon.data.numbers import MISSING, SPREADSHEET_ERRORS, Column, read_numbers
from nzpc_daemon.data.stamps import are_stamps, read_stamps, seconds_per
from nzpc_daemon.data.text import SHORTEN, read_text

MAX_ROWS = 500_000

_LINES_IN_A_CELL = 20
_NUMERIC = re.compile(r"""[\s'"=+−-]*[.,]?\d""")
_NUMBER = re.compile(_NUMERIC.pattern + r"[\d.,eE+\s-]*")
_CLOCK = re.compile(r"\d:\d\d")


@dataclass(frozen=True, eq=False)
class Table:
    """One entry for each row of data. NaN is an empty cell."""

    time: Array  # seconds
    values: Array  # (rows, columns)
    episode: Array  # changes where the `episode` column does
    lines: Sequence[int]
    notes: list[str]


def read_table(path: Path, columns: Sequence[str]) -> Table:
    text = read_text(path, columns)
    if text.count("\n") - text.count("\n\n") > MAX_ROWS + SEARCHED_LINES:
        raise DataError(f"has more than the limit of {MAX_ROWS:,} rows; {SHORTEN}")
    header = find_header([line[:20_000] for line in islice(io.StringIO(text), SEARCHED_LINES)], columns)
    rows = _Rows(header, text)
    time, channels = rows.column(header.time), [rows.column(place) for place in header.channels]
    if are_stamps(time):
        dates = None if header.date is None else rows.column(header.date)
        seconds, values = read_stamps(time, dates, rows.time_unit), read_numbers(channels)
    else:
        numbers = read_numbers([time, *channels])
        seconds, values = numbers[:, 0] * seconds_per(rows.time_unit, time.name), numbers[:, 1:]
    episode, labels = np.zeros(len(seconds)), dict[str, int]()
    if header.episode is not None:
        for row, label in enumerate(rows.column(header.episode).cells):
            episode[row] = labels.setdefault(label, len(labels))
    return Table(seconds, values, episode, rows.lines, rows.notes)


class _Rows:
    """The wanted cells of the rows of data, without comments, units, footers and an unfinished last cell."""

    def __init__(self, header: Header, text: str) -> None:
        self._header = header
        places = (header.time, *header.channels, header.date, header.episode)
        self._cells: dict[int, list[str]] = {place: [] for place in places if place is not None}
        self.time_unit = header.time_unit
        self.lines = array("q")
        self.notes: list[str] = []
        skipped, width, last = [], len(header.cells), (0, 0)
        for line, row in self._split(text):
            count = len(row)
            row += [""] * (width - count)
            if not self._is_data(row):
                if any(_NUMBER.fullmatch(row[place]) for place in header.channels):
                    skipped.append(line)
                elif not self.lines:
                    self._take_unit(row[header.time])
                continue
            if "".join(row[width:]).strip():
                raise DataError(
                    f"line {line} has more cells than the header ({count}, not {width}); name every column, "
                    "and use decimal commas only with semicolons between the cells"
                )
            if count < width and header.delimiter == " ":
                skipped.append(line)  # there is no telling which cell is missing
                continue
            self.lines.append(line)
            last = last[1], count
            for place, cells in self._cells.items():
                cells.append(row[place].strip())
        if not self.lines:
            raise DataError(f"has no rows of numbers under its header (line {header.line})")
        if skipped:
            self.notes.append(f"left out {some_lines(skipped)}, for want of a time or a cell")
        if self.lines[-1] > text.count("\n") and (last[1] < last[0] or self._ends_short(last[1] - 1)):
            self.notes.append(f"left out the last cell of line {self.lines[-1]}, which looks cut short")
            self._cells.get(last[1] - 1, [""])[-1] = ""

    def column(self, place: int) -> Column:
        return Column(self._header.cells[place], self._cells[place], self.lines)

    def _split(self, text: str) -> Iterator[tuple[int, list[str]]]:
        line = start = self._header.line

        def uncommented() -> Iterator[str]:
            nonlocal line
            for content in islice(io.StringIO(text), line, None):
                line += 1
                if line - start > _LINES_IN_A_CELL:
                    raise DataError(f'line {start + 1} opens a quote (") that is not closed; remove it')
                comment = content.startswith(("#", "//")) and not content.casefold().startswith(
                    SPREADSHEET_ERRORS
                )
                yield "\n" if comment else content

        try:
            for row in split(uncommented(), self._header.delimiter):
                start = line
                yield line, row
        except csv.Error as error:
            raise DataError(f"line {line} is not CSV: {error}") from None

    def _is_data(self, row: list[str]) -> bool:
        time = row[self._header.time]
        timed = _NUMERIC.match(time) or _CLOCK.search(time)
        cells = (row[place].strip() for place in self._header.channels)
        return bool(timed) and any(cells)

    def _take_unit(self, cell: str) -> None:
        unit = fold(cell).strip("()[] ")
        if re.fullmatch(r"[^\W\d]{1,12}|[ms:]+", unit) and unit not in MISSING and not self.time_unit:
            self.time_unit = unit

    def _ends_short(self, place: int) -> bool:
        """Whether the file's last cell is one that is used, and shorter than all of those above it."""
        *above, cell = self._cells.get(place, [""])[-20:]
        return len(above) > 1 and 0 < len(cell) < min(map(len, above))


def some_lines(lines: Sequence[int]) -> str:
    return f"line {lines[0]}" if len(lines) == 1 else f"{len(lines):,} lines (the first is {lines[0]})"
