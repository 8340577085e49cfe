"""Tells a lasting deviation from noise and ripple, and saturation from a relay's switching.

Each class is given one sample at a time, and counts time in samples.
"""

import math
from collections import deque
from itertools import islice
from typing import Literal, NamedTuple

from nzpc import Input

Side = Literal["min", "max"]

_SMOOTHING = 0.3  # the weight of a new sample
_AT_LIMIT, _SWITCH = 0.03, 0.1  # of an actuator's range
_PROGRESS = 0.03  # of the error
_CLEARLY = 2.0  # times the ripple, in height or in length
_RIPPLE_LIFE = 10  # times its length, after which a lobe says nothing of the present ripple
_LONGEST_CYCLE = 20  # times the patience


class _Lobe(NamedTuple):
    """A stretch on one side of the set-point."""

    length: int
    peak: float
    ended: int


class Deviation:
    """A sensor against its set-point. `patience` is the samples in which a controller should show results."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self.off = False
        self.error = 0.0  # the set-point less the reading, smoothed
        self._readings = deque[float](maxlen=_LONGEST_CYCLE * patience)  # the latest first
        self._cycle = 0
        self._setpoint = math.nan
        self._lobes = deque[_Lobe](maxlen=4)
        self._now = self._away = self._off_since = 0
        self._peak = self._best = 0.0
        self._crossed = False  # whether the present lobe began at the set-point
        self._gained_at = self._gained_before = -math.inf  # the last two times that it came nearer

    @property
    def approaching(self) -> bool:
        return max(self._now - self._gained_at, self._gained_at - self._gained_before) <= self._patience

    @property
    def stalled_for(self) -> float:
        """One step nearer may be chance, so it takes two to end a stall."""
        return self._now - max(self._gained_before, self._off_since)

    def extremes(self) -> tuple[float, float]:
        """Of the recent readings, which take in a whole cycle of any relay."""
        recent = list(islice(self._readings, max(self._patience, 2 * self._cycle))) or [math.nan]
        return min(recent), max(recent)

    def ripple(self) -> float:
        """From peak to peak, while an actuator is switching."""
        low, high = self.extremes() if self._cycle else (0.0, 0.0)
        return high - low

    def add(self, y: float, setpoint: float, tolerance: float, cycle: int) -> None:
        """`setpoint` is NaN for none. `cycle` is the longest of the actuators that are switching, or 0."""
        self._now, self._cycle = self._now + 1, cycle
        before, error = self.error, setpoint - y
        if not abs(setpoint - self._setpoint) <= tolerance:
            self._begin(error, tolerance)
        else:
            self.error += _SMOOTHING * (error - before)
            if self.error * before < 0 or abs(self.error) < tolerance / 2:
                self._arrive(tolerance)
            else:
                self._stay_away(tolerance)
        self._setpoint = setpoint
        self._readings.appendleft(y)

    def _begin(self, error: float, tolerance: float) -> None:
        """A new set-point."""
        self.error, self.off = error, abs(error) > tolerance
        self._away, self._peak, self._crossed = 0, 0.0, False
        self._best, self._off_since = abs(error), self._now
        self._gained_at = -math.inf

    def _arrive(self, tolerance: float) -> None:
        if self._crossed and self._peak > tolerance:
            self._lobes.append(_Lobe(self._away, self._peak, self._now))
        self.off, self._away, self._peak, self._crossed = False, 0, 0.0, True

    def _stay_away(self, tolerance: float) -> None:
        size = abs(self.error)
        self._away, self._peak = self._away + 1, max(self._peak, size)
        if self.off:
            if size < self._best - max(tolerance / 2, _PROGRESS * self._best, self.ripple()):
                self._best, self._gained_before, self._gained_at = size, self._gained_at, self._now
            elif size > _CLEARLY * self._best + tolerance and not self._cycle:
                self._best = size  # after a disturbance, the way back is progress
            return
        ripple = [
            lobe
            for lobe in self._lobes
            if self._now - lobe.ended < _RIPPLE_LIFE * max(lobe.length, self._patience)
        ]
        too_long = self._away > max([self._patience, *(_CLEARLY * lobe.length for lobe in ripple)])
        too_far = size > _CLEARLY * max([2 * tolerance, *(lobe.peak for lobe in ripple)])
        if size > tolerance and (too_long or too_far):
            self.off, self._best, self._off_since = True, size, self._now


class Saturation:
    """An actuator is saturated once it has stayed at a limit for `patience`, unless it is switching.

    `stride` is the ticks from one sample to the next.
    """

    def __init__(self, limits: Input, patience: int, stride: int) -> None:
        values = limits.levels or (limits.min, limits.max)
        self.ends = {"min": values[0], "max": values[-1]}
        self._patience = max(patience, math.ceil(_CLEARLY * limits.longest_hold / stride))
        self._level = self._last = math.nan  # as shares of the range: smoothed, and as it is
        self._side: Side | None = None
        self._dwell = self._held = 0  # at that side, and at the last value
        self._holds = deque[tuple[float, int]](maxlen=4)  # the values before the last, and their lengths

    @property
    def side(self) -> Side | None:
        return self._side if self._dwell >= self._patience and not self.cycle else None

    @property
    def cycle(self) -> int:
        """The length of a cycle while it goes to and fro between two levels, and otherwise 0."""
        if len(self._holds) < 4:
            return 0
        (a, first), (b, second), (c, third), (d, fourth) = self._holds
        cycle = min(first + second, third + fourth)
        switches = a == c == self._last and b == d and abs(a - b) > _SWITCH
        return cycle if switches and self._held < _CLEARLY * cycle else 0

    def add(self, u: float) -> None:
        share = (u - self.ends["min"]) / (self.ends["max"] - self.ends["min"])
        if math.isnan(share):
            return
        if share != self._last:
            self._holds.append((self._last, self._held))
            self._last, self._held = share, 0
        self._held += 1
        self._level = share if math.isnan(self._level) else self._level + _SMOOTHING * (share - self._level)
        side: Side | None = None
        if not _AT_LIMIT < self._level < 1 - _AT_LIMIT:
            side = "min" if self._level < 0.5 else "max"
        self._side, self._dwell = side, self._dwell + 1 if side == self._side else 1
