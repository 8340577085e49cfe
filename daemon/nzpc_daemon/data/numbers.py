"""From cells to numbers, with either decimal mark, and with units or words among them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nzpc import DataError
from nzpc.arrays import Array
from nzpc_daemon.data.layout import Indices, Mask
from nzpc_daemon.data.units import is_unit

SPREADSHEET_ERRORS = ("#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!")
MISSING = {
    "",
    "-",
    "--",
    "---",
    "—",
    "?",
    "na",
    "n/a",
    "nan",
    "null",
    "none",
    "\\n",
    "undefined",
    *SPREADSHEET_ERRORS,
}
_OVERLOAD = 9.9e37  # what SCPI instruments send for "no reading"
_TIDY = str.maketrans({"−": "-", "–": "-", "－": "-", "．": ".", "’": None, "'": None, '"': None, "=": None})
_SIGN_APART = re.compile(r"^([+-]) +(?=\d)")  # as in a field of fixed width
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a fraction or a thousand
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,\s]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.\s]\d{3})+(?:,\d*)?"),
}
_WITH_UNIT = re.compile(r"([+-]?[.,]?\d(?:[\d.,\s]*\d)?\.?(?:[eE][+-]?\d+)?)\s*([^\d\s.,:+-].{0,15})")
_SWITCH = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_MOST_WORDS = 0.25  # of a column's cells


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: NDArray[Any]  # of strings
    lines: Indices
    unit: str = ""  # from a row of units

    def take(self, rows: Indices | Mask) -> Self:
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def error(self, row: int, problem: str) -> DataError:
        return DataError(f'line {self.lines[row]}, column "{self.name}": {self.cells[row]!r:.40} {problem}')


@dataclass(frozen=True, eq=False)
class Numbers:
    values: Array  # NaN where there is none
    words: Mask  # the cells that hold something else, such as `Bad`
    units: dict[str, Mask] = field(default_factory=dict)  # the cells in which each follows the number


def as_cells(strings: Sequence[str]) -> NDArray[Any]:
    """In a fraction of the memory that a list takes."""
    return np.array(strings, dtype=np.dtypes.StringDType())


def read_numbers(columns: Sequence[Column]) -> list[Numbers]:
    if any(_has(column, ",") for column in columns):
        marks = [_decimal_marks(column) for column in columns]
    else:
        marks = [{"."} for _ in columns]
    in_file = set().union(*marks)
    read = [_numbers(column, own or in_file) for column, own in zip(columns, marks, strict=True)]
    for numbers in read:
        numbers.values[~(np.abs(numbers.values) < _OVERLOAD)] = np.nan
    return read


def _has(column: Column, mark: str) -> bool:
    return bool((np.strings.find(column.cells, mark) >= 0).any())


def _decimal_marks(column: Column) -> set[str]:
    """The marks of those cells that can be read in only one way."""
    marks, written = set[str](), _has(column, ".") + _has(column, ",")
    for cell in column.cells:
        if len(marks) == written:
            break
        number = _number_and_unit(cell)[0]
        if not _EITHER.fullmatch(number) and re.search(r"\d", number) and (mark := _mark(number)):
            marks.add(mark)
    return marks


def _mark(cell: str) -> str:
    last = max(cell.rfind("."), cell.rfind(","))
    if last < 0:
        return ""
    mark = cell[last]
    return mark if cell.count(mark) == 1 else ".,".replace(mark, "")


def _tidy(cell: str) -> str:
    return _SIGN_APART.sub(r"\1", cell.translate(_TIDY).strip())


def _number_and_unit(cell: str) -> tuple[str, str]:
    cell = _tidy(cell)
    match = _WITH_UNIT.fullmatch(cell[:80])
    return (match[1], match[2]) if match and not re.fullmatch(r"[eE][+-]?\d*", match[2]) else (cell, "")


def _numbers(column: Column, marks: set[str]) -> Numbers:
    count, plain = len(column.cells), "," not in marks
    numbers = Numbers(np.full(count, np.nan), np.zeros(count, dtype=bool))
    with suppress(ValueError):
        if plain or (marks == {","} and not _has(column, ".")):
            cells = column.cells if plain else np.strings.replace(column.cells, ",", ".")
            numbers.values[cells != ""] = cells[cells != ""].astype(float)
            return numbers
    units: dict[str, list[int]] = {}
    for row, cell in enumerate(column.cells):
        try:
            numbers.values[row], unit = _number(cell, marks)
        except DataError as error:
            raise column.error(row, str(error)) from None
        except ValueError:
            numbers.words[row] = True
        else:
            if unit:
                units.setdefault(unit, []).append(row)
    filled = np.isfinite(numbers.values).sum() + numbers.words.sum()
    for unit, rows in units.items():
        if len(rows) > filled / 2 or (len(units) < 20 and is_unit(unit)):
            numbers.units[unit] = np.isin(np.arange(count), rows)
        else:  # a line that was garbled, or a value that is flagged
            numbers.values[rows], numbers.words[rows] = np.nan, True
    if numbers.words.sum() > _MOST_WORDS * max(filled, count):
        return _switch(column, numbers)
    return numbers


def _switch(column: Column, numbers: Numbers) -> Numbers:
    """A column of mostly words has to be that of a switch."""
    row = int(numbers.words.argmax())
    if np.isfinite(numbers.values).any() or _tidy(column.cells[row]).casefold() not in _SWITCH:
        raise column.error(row, "is not a number, like too many in this column; put plain numbers there")
    values = np.array([_SWITCH.get(_tidy(cell).casefold(), np.nan) for cell in column.cells])
    return Numbers(values, numbers.words & np.isnan(values))


def _number(cell: str, marks: set[str]) -> tuple[float, str]:
    """With its unit. Raises ValueError for a word."""
    if "," not in marks:
        with suppress(ValueError):
            return float(cell), ""
    cell, unit = _number_and_unit(cell)
    if cell.casefold() in MISSING:
        return math.nan, ""
    mark = _mark(cell) or "."
    if _EITHER.fullmatch(cell):
        if len(marks) != 1:
            raise DataError("could be a fraction or thousands; use decimal points and no grouping")
        (mark,) = marks
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    return float(cell.replace(mark, ".")), unit
