"""From cells to numbers, with either decimal mark."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array

SPREADSHEET_ERRORS = ("#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!")
MISSING = {"", "-", "--", "---", "—", "?", "na", "n/a", "nan", "null", "none", "\\n", *SPREADSHEET_ERRORS}
_OVERLOAD = 9.9e37  # what SCPI instruments send for "no reading"
_TIDY = str.maketrans({"−": "-", "–": "-", "’": None, "'": None, '"': None, "=": None})
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a fraction or a thousand
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,\s]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.\s]\d{3})+(?:,\d*)?"),
}


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    lines: Sequence[int]

    def error(self, row: int, problem: str) -> DataError:
        return DataError(f'line {self.lines[row]}, column "{self.name}": {self.cells[row]!r:.40} {problem}')


def read_numbers(columns: Sequence[Column]) -> Array:
    """(rows, columns), with NaN where there is no value."""
    if any("," in cell for column in columns for cell in column.cells):
        marks = [_decimal_marks(column) for column in columns]
    else:
        marks = [{"."} for _ in columns]
    in_file = set().union(*marks)
    values = np.array([_numbers(column, own or in_file) for column, own in zip(columns, marks, strict=True)])
    return np.where(np.abs(values) < _OVERLOAD, values, np.nan).T


def _decimal_marks(column: Column) -> set[str]:
    """The marks of those cells that can be read in only one way."""
    marks = set()
    for cell in map(_tidy, set(column.cells)):
        if not _EITHER.fullmatch(cell) and (mark := _mark(cell)):
            marks.add(mark)
    return marks


def _mark(cell: str) -> str:
    last = max(cell.rfind("."), cell.rfind(","))
    if last < 0:
        return ""
    mark = cell[last]
    return mark if cell.count(mark) == 1 else ".,".replace(mark, "")


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip()


def _numbers(column: Column, marks: set[str]) -> list[float]:
    values, plain = [], "," not in marks
    for row, cell in enumerate(column.cells):
        try:
            values.append(float(cell) if plain else _number(column, row, marks))
        except ValueError:
            values.append(_number(column, row, marks))
    return values


def _number(column: Column, row: int, marks: set[str]) -> float:
    cell = _tidy(column.cells[row])
    if cell.casefold() in MISSING:
        return math.nan
    mark = _mark(cell) or "."
    if _EITHER.fullmatch(cell):
        if len(marks) != 1:
            raise column.error(row, "could be a fraction or thousands; use decimal points and no grouping")
        (mark,) = marks
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    try:
        return float(cell.replace(mark, "."))
    except ValueError:
        raise column.error(row, "is not a number; put a plain number there, or leave it empty") from None
