"""Whether a channel's reading can be true, going by its config and its own past."""

import math
from collections.abc import Sequence

import numpy as np

from nzpc import Output
from nzpc.arrays import Array
from nzpc.model.gate import Gate

FAR_OFF = "too far from its prediction"
_WILD = 5.0  # times the largest change so far
_LEAST_WILD = 0.25  # of a channel's size
_FEWEST_CHANGES = 10  # before which little is known of what is wild
_WILD_AT_FIRST = 0.5  # of the reading itself, until then


def room_of(output: Output) -> float:
    """Between the limits. With one limit, from zero to that."""
    limits = [abs(limit) for limit in (output.min, output.max) if math.isfinite(limit)]
    return limits[0] or math.inf if len(limits) == 1 else output.max - output.min


class JumpGate:
    """The library's gate, with the last believed reading for a prediction."""

    def __init__(self, runs: Sequence[Array], room: float, dead: float) -> None:
        changes = np.abs(np.concatenate([[], *map(np.diff, runs)]))
        self._gate, self._dead, self.believed = Gate(), dead, math.nan
        self._largest, self._changes = float(changes.max(initial=0)), int(np.count_nonzero(changes))
        self._size = float(np.ptp(np.concatenate(runs))) if self._changes else room
        self._lowest, self._highest = math.inf, -math.inf  # of the believed readings

    def stretch(self, factor: float) -> None:
        """Ticks are now this many times as long. A change grows with them, up to all that it has moved."""
        self._largest = max(self._largest, min(factor * self._largest, self._highest - self._lowest))

    def admits(self, value: float) -> bool:
        if (change := value - self.believed) and not math.isnan(change):
            size = self._size if self._size < math.inf else abs(self.believed)
            tolerance = max(_WILD * self._largest, _LEAST_WILD * size)
            if at_first := self._changes < _FEWEST_CHANGES:
                tolerance = max(tolerance, _LEAST_WILD * self._size, _WILD_AT_FIRST * abs(self.believed))
            if not self._gate.admits(value, change, tolerance, self._dead * tolerance):
                return False
            if at_first or abs(change) <= tolerance:
                self._largest, self._changes = max(self._largest, abs(change)), self._changes + 1
        self.believed, self._gate.ignored = value, 0
        self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        return True


class Plausibility:
    """For one channel. `max_jump` is per tick, and takes the place of the gate."""

    def __init__(
        self, name: str, valid: tuple[float, float], max_jump: float | None, gate: JumpGate | None
    ) -> None:
        self.name, self.gate, self._valid, self._max_jump = name, gate, valid, max_jump
        self.before = self._latest = math.nan
        self.dead = math.nan  # a reading that is refused until it changes
        self._accepted = math.nan, math.nan  # the time and value, for `max_jump`
        self._refused = math.nan  # the last reading, if `max_jump` refused it

    def problem(self, time: float, value: float, period: float = 1.0) -> str | None:
        """Take in a reading, and say why it cannot be true."""
        self.before, self._latest = self._latest, value
        low, high = self._valid
        if math.isnan(value):
            return f"no reading from {self.name}"
        if value != self.dead:
            self.dead = math.nan
        if not low <= value <= high:
            why = f"outside valid_min to valid_max ({low:g} to {high:g})"
            return f"implausible reading from {self.name}: {value:g} is {why}"
        if value == self.dead:
            return self.jumped(value, FAR_OFF)
        if self._max_jump:
            then, before = self._accepted
            allowed = self._max_jump * (time - then) / period * (1 + 1e-6)
            if value == self._refused or abs(value - before) > allowed:
                self._refused = value
                return self.jumped(value, f"further from {before:g} than max_jump allows")
            self._accepted, self._refused = (time, value), math.nan
        elif self.gate and not self.gate.admits(value):
            return self.jumped(value, f"too far from {self.gate.believed:g}")
        return None

    def jumped(self, value: float, why: str) -> str:
        dead = ", and repeats exactly: the probe is dead" if value == self.before else ""
        return f"implausible reading from {self.name}: {value:g} is {why}{dead}"
