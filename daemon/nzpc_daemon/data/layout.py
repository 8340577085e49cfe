"""What to look for in a file, and the table that is found there."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nzpc import DataError
from nzpc.arrays import Array

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

RECORD_ANEW = "or if the channel was added since, run `nzpc commission`, which records new data"

_LINES_NAMED = 10


class MissingColumnError(DataError):
    """`problem` ends in what to do if the file has the column after all."""

    def __init__(self, column: str, problem: str) -> None:
        super().__init__(f"{problem}, {RECORD_ANEW}")
        self.column = column


@dataclass(frozen=True)
class Channel:
    column: str
    unit: str = ""  # in which the values are wanted; without one they are taken as they are
    min: float = -math.inf
    max: float = math.inf
    position: int | None = None  # from 1, in files of other programs; `column` then names it in our own
    formula: Callable[[Mapping[str, Array]], Array] | None = None  # of `sources` by column; takes NaN
    sources: tuple["Channel", ...] = ()
    optional: bool = False  # a source that is no channel of the layout, so a file may lack it


@dataclass(frozen=True)
class Layout:
    sensors: Sequence[Channel]
    actuators: Sequence[Channel]
    disturbances: Sequence[Channel] = ()
    time_column: str | int | None = None  # a name, or a position from 1
    time_unit: str | None = None
    actuators_late: bool = False  # a row holds the actuator values that led up to it
    keep_spikes: bool = False

    @property
    def channels(self) -> list[Channel]:
        """In the order of a table's columns: the readings, and then the actuators."""
        return [*self.sensors, *self.disturbances, *self.actuators]

    @property
    def columns(self) -> list[str]:
        return [channel.column for channel in self.channels]

    @property
    def names(self) -> list[str]:
        """The columns that are looked for by name."""
        return [channel.column for channel in self.channels if not channel.position]

    @property
    def readings(self) -> int:
        return len(self.sensors) + len(self.disturbances)


@dataclass(frozen=True, eq=False)
class Table:
    """One entry for each row of data."""

    time: Array  # seconds
    episode: Array  # changes where the `episode` column does
    values: Array  # (rows, channels), with NaN where there is none
    bad: Mask  # (rows, channels): there was something in the cell, but no true value
    lines: Indices  # (rows, channels): where each cell stands in the file

    def take(self, rows: Indices | Mask) -> Self:
        return replace(self, **{name: array[rows] for name, array in vars(self).items()})

    @property
    def filled(self) -> Mask:
        return np.isfinite(self.values) | self.bad

    @property
    def together(self) -> Mask:
        """For each row but the last: whether the next one comes later in the same episode."""
        return (np.diff(self.episode) == 0) & (np.diff(self.time) > 0)


def some_lines(lines: Sequence[int] | Indices) -> str:
    return f"line {lines[0]}" if len(lines) == 1 else f"{len(lines):,} lines (the first is {lines[0]})"


def each_line(lines: Indices) -> str:
    *others, last = map(str, np.sort(lines)[:_LINES_NAMED])
    if len(lines) > _LINES_NAMED:
        others, last = [*others, last], f"{len(lines) - _LINES_NAMED:,} more"
    return f"lines {', '.join(others)} and {last}" if others else f"line {last}"
