"""Picks the rows of data from under a header, and the wanted cells from them."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nzpc import DataError
from nzpc_daemon.data.clocks import Clock
from nzpc_daemon.data.header import Header
from nzpc_daemon.data.layout import some_lines
from nzpc_daemon.data.names import fold, name_and_unit, tidy
from nzpc_daemon.data.numbers import MISSING, SPREADSHEET_ERRORS, Column, as_cells
from nzpc_daemon.data.positions import split
from nzpc_daemon.data.text import SEARCHED_LINES, Text

_LINES_IN_A_CELL = 20
_BATCH = 10_000  # rows
_TOP_CELLS = 50_000
_NUMERIC = re.compile(r"""[\s'"=+−\[-]*[.,]?\d""")
_NUMBER = re.compile(_NUMERIC.pattern + r"[\d.,eE+\s-]*")
_TIMELY = re.compile(_NUMERIC.pattern + r"|(?s:.*?)\d:\d\d")
_UNITS_LABEL = re.compile(r"\W*(?:units?|einheit(?:en)?|unités?)\W*")


def first_cells(text: Text, header: Header) -> dict[int, Column]:
    """The top of each column that is not yet spoken for."""
    taken, width = {*header.channels, *header.roles.values()}, len(header.cells)
    filled = ((line, row) for line, row in _split(text, header) if any(map(_NUMERIC.match, row)))
    count = max(SEARCHED_LINES, _TOP_CELLS // width)
    top = [(line, row[:width] + [""] * (width - len(row))) for line, row in islice(filled, count)]
    if not top:
        raise DataError(f"has no rows of numbers under its header (line {header.line})")
    lines = np.array([line for line, _ in top], dtype=np.intp)
    columns = enumerate(zip(header.cells, *(row for _, row in top), strict=True))
    return {
        place: Column(name, as_cells([cell.strip() for cell in cells]), lines)
        for place, (name, *cells) in columns
        if place not in taken and (name or any(cells))
    }


class Rows:
    """The wanted cells of the rows of data, without comments, units, footers and an unfinished last cell."""

    def __init__(self, text: Text, header: Header, clocks: Sequence[Clock], notes: list[str]) -> None:
        self._header = header
        self._times = list(dict.fromkeys(clock.time for clock in clocks))
        rest = sorted({place for clock in clocks for place in clock.places} - {*self._times})
        self._places = [*self._times, *header.channels, *header.roles.values(), *rest]
        self._units = _units_above(text, header)
        self._lines, self._skipped, self._counts = array("q"), array("q"), (0, 0)
        rows, batches = self._data(text), list[list[NDArray[Any]]]()
        while batch := list(islice(rows, _BATCH)):
            batches.append([as_cells(cells) for cells in zip(*batch, strict=True)])
        if not batches:
            raise DataError(f"has no rows of numbers under its header (line {header.line})")
        self._cells = {place: np.concatenate([b.pop(0) for b in batches]) for place in self._places}
        self.lines = np.array(self._lines, dtype=np.intp)
        if self._skipped:
            notes.append(f"left out {some_lines(self._skipped)}, for want of a time or a cell")
        above, last = self._counts
        unfinished = self.lines[-1] >= text.content.count(b"\n") + text.first_line
        if unfinished and (last < above or self._ends_short(last - 1)):
            notes.append(f"left out the last cell of line {self.lines[-1]}, which looks cut short")
            if last - 1 in self._cells:
                self._cells[last - 1][-1] = ""

    def column(self, place: int) -> Column:
        return Column(self._header.cells[place], self._cells[place], self.lines, self._units.get(place, ""))

    def _data(self, text: Text) -> Iterator[list[str]]:
        header, places, width = self._header, self._places, len(self._header.cells)
        times, other_header = len(self._times), 0
        values = slice(times, times + len(header.channels))
        for line, row in _split(text, header):
            count = len(row)
            row += [""] * (width - count)
            cells = [row[place].strip() for place in places]
            if not (any(map(_TIMELY.match, cells[:times])) and any(cells[values])):
                if any(_NUMBER.fullmatch(cell) for cell in cells[values]):
                    self._skipped.append(line)
                elif not self._lines:
                    self._take_units(cells)
                elif moved := self._moved(row):
                    places, width, other_header = moved, count, 0
                elif self._names_a_channel(row):
                    other_header = line
                continue
            if other_header:
                raise DataError(
                    f"line {other_header} is a header with other columns or units; split the file there"
                )
            if "".join(row[width:]).strip():
                raise DataError(
                    f"line {line} has more cells than the header ({count}, not {width}); name every column, "
                    "and use decimal commas only with semicolons between the cells"
                )
            if count < width and header.delimiter == " ":
                self._skipped.append(line)  # there is no telling which cell is missing
                continue
            self._lines.append(line)
            self._counts = self._counts[1], count
            yield cells

    def _moved(self, row: Sequence[str]) -> list[int] | None:
        """The places of the wanted cells, if `row` is the header again, in whatever order."""
        names, first = [fold(cell) for cell in row], [fold(cell) for cell in self._header.cells]
        if all(names[place : place + 1] == [first[place]] for place in self._places[1:]):
            return self._places
        wanted = [first[place] for place in self._places]
        return [names.index(name) for name in wanted] if set(wanted) <= set(names) else None

    def _names_a_channel(self, row: Sequence[str]) -> bool:
        bare = {name_and_unit(fold(cell))[0] for cell in row}
        named = sum(
            name_and_unit(fold(self._header.cells[place]))[0] in bare for place in self._header.channels
        )
        return named > 1

    def _take_units(self, cells: Sequence[str]) -> None:
        for place, cell in zip(self._places, cells, strict=True):
            unit = tidy(cell).strip("()[] ")
            shape = r"[^\W\d]{1,12}|[ms:]+" if place in self._times else ".{1,16}"
            if (
                re.fullmatch(shape, unit)
                and fold(unit) not in MISSING
                and not _UNITS_LABEL.fullmatch(fold(unit))
            ):
                self._units.setdefault(place, unit)

    def _ends_short(self, place: int) -> bool:
        """Whether the file's last cell is one that is used, and shorter than all of those above it."""
        *above, cell = self._cells[place][-20:] if place in self._cells else [""]
        return len(above) > 1 and 0 < len(cell) < min(map(len, above))


def _units_above(text: Text, header: Header) -> dict[int, str]:
    for line in text.head(max(header.line - 1, 0)):
        label, *cells = (tidy(cell).strip("()[] ") for cell in line.split(header.delimiter))
        if _UNITS_LABEL.fullmatch(label.casefold()) and len(cells) >= max(header.channels):
            return {place: cells[place - 1] for place in header.channels if place}
    return {}


def _split(text: Text, header: Header) -> Iterator[tuple[int, list[str]]]:
    line = start = header.line + text.first_line - 1

    def uncommented() -> Iterator[str]:
        nonlocal line
        for content in islice(text, header.line, None):
            line += 1
            if line - start > _LINES_IN_A_CELL:
                raise DataError(f'line {start + 1} opens a quote (") that is not closed; remove it')
            comment = content.startswith(("#", "//")) and not content.casefold().startswith(
                SPREADSHEET_ERRORS
            )
            yield "\n" if comment else content

    try:
        for row in split(uncommented(), header.delimiter):
            start = line
            if row:
                yield line, row
    except csv.Error as error:
        raise DataError(f"line {line} is not CSV: {error}") from None
