"""A set-point or a limit as a function of time."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

_EARLY = 1e-7  # seconds; 3 × 0.7 falls just short of 2.1


class Change(NamedTuple):
    time: float  # when it begins
    value: float
    ramp: float = 0.0  # how long it takes


class Schedule:
    """`first` until the first change. With `repeat`, all begins again after that many seconds."""

    def __init__(self, first: float, changes: Sequence[Change] = (), repeat: float | None = None) -> None:
        self.changes = tuple(changes)
        self.values = (first, *(change.value for change in changes))
        self._times = [change.time for change in changes]
        self._repeat = repeat if repeat and changes else math.inf

    def __repr__(self) -> str:
        return f"Schedule({self.values[0]}, {[tuple(change) for change in self.changes]}, {self._repeat})"

    def at(self, time: float) -> float:
        phase, begun = self._locate(time)
        if begun:
            start, value, ramp = self.changes[begun - 1]
            if phase < start + ramp:
                before = self.values[begun - 1]
                return before + (value - before) * max(phase - _EARLY - start, 0) / ramp
        return self.values[begun]

    def steady_for(self, time: float) -> float:
        """The seconds from `time` on during which the value stays as it is."""
        phase, begun = self._locate(time)
        if begun and phase < self._times[begun - 1] + self.changes[begun - 1].ramp:
            return 0.0
        return (self._times[begun] if begun < len(self._times) else self._repeat) - phase - _EARLY

    def _locate(self, time: float) -> tuple[float, int]:
        phase = (time + _EARLY) % self._repeat
        return phase, bisect_right(self._times, phase)
