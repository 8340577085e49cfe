"""Checks on each reading by itself: whether it can be true, and whether it is past a trip limit."""

import math
from collections.abc import Sequence

import numpy as np

from nzpc import Episode, Output
from nzpc.arrays import Array
from nzpc.model.gate import Gate
from nzpc.model.tuning import LONGEST_DOUBT
from nzpc_daemon.config import Config
from nzpc_daemon.core.tick import Values

_WILD = 5.0  # times the largest change so far
_LEAST_WILD = 0.25  # of a channel's size
_FEWEST_CHANGES = 10  # before which little is known of what is wild
_WILD_AT_FIRST = 0.5  # of the reading itself, until then
_DEAD_DISTURBANCE = 10.0  # times a wild jump, since a step that then repeats is usual in a disturbance
_FAR_OFF = "too far from its prediction"


class Screen:
    """`readings` are those of the sensors and then of the measured disturbances.

    The default method keeps wild sensor readings from itself, by its predictions, and `ignored` takes its
    word. Every other channel gets a coarser gate here, which goes by the channel's past.
    """

    def __init__(self, config: Config, episodes: Sequence[Episode] = ()) -> None:
        wiring, outputs = config.wiring, config.settings.outputs
        tables = {
            name: e.common for side in (wiring.sensors, wiring.disturbances) for name, e in side.items()
        }
        self._names, self._period = list(tables), config.period
        self._valid = [(*table.valid_range, table.max_jump) for table in tables.values()]
        self._trip_limits = [entry.common.trip_range for entry in wiring.sensors.values()]
        self._accepted = [(math.nan, math.nan)] * len(tables)  # the time and value, for `max_jump`
        self._refused = [math.nan] * len(tables)  # the last reading, if `max_jump` refused it
        self._before = self._latest = (math.nan,) * len(tables)
        self._dead = [math.nan] * len(tables)  # refused here too, since the controller forgets it at a reset
        self._left_at = [math.nan] * len(tables)  # the reading before those that the controller ignores

        gated = bool(episodes) and config.settings.method == "adaptive"
        self._gates: list[_JumpGate | None] = [
            None if gated else _JumpGate([e.y[:, k] for e in episodes], _room(output), 1.0)
            for k, output in enumerate(outputs)
        ]
        for k in range(len(wiring.disturbances)):
            self._gates.append(_JumpGate([e.d[:, k] for e in episodes], math.inf, _DEAD_DISTURBANCE))

    def retime(self, period: float) -> None:
        for gate in filter(None, self._gates):
            gate.stretch(period / self._period)
        self._period = period

    def beyond_trip_limit(self, readings: Sequence[float]) -> str | None:
        for name, value, (low, high) in zip(self._names, readings, self._trip_limits, strict=False):
            if value < low:
                return f"{name} is {value:g}, below its trip_min of {low:g}"
            if value > high:
                return f"{name} is {value:g}, above its trip_max of {high:g}"
        return None

    def plausible(self, time: float, readings: Values) -> tuple[Values, str | None]:
        """The readings with NaN for each that cannot be true, and what is wrong with them, if anything."""
        wrong, self._before, self._latest = {}, self._latest, readings
        for k, value in enumerate(readings):
            low, high, max_jump = self._valid[k]
            gate = self._gates[k]
            if value != self._dead[k] and not math.isnan(value):
                self._dead[k] = math.nan
            if math.isnan(value):
                wrong[k] = f"no reading from {self._names[k]}"
            elif not low <= value <= high:
                why = f"outside valid_min to valid_max ({low:g} to {high:g})"
                wrong[k] = f"implausible reading from {self._names[k]}: {value:g} is {why}"
            elif value == self._dead[k]:
                wrong[k] = self._jumped(k, value, _FAR_OFF)
            elif max_jump:
                then, before = self._accepted[k]
                allowed = max_jump * (time - then) / self._period * (1 + 1e-6)
                if value == self._refused[k] or abs(value - before) > allowed:
                    self._refused[k] = value
                    wrong[k] = self._jumped(k, value, f"further from {before:g} than max_jump allows")
                else:
                    self._accepted[k], self._refused[k] = (time, value), math.nan
            elif gate and not gate.admits(value):
                wrong[k] = self._jumped(k, value, f"too far from {gate.believed:g}")
        if not wrong:
            return readings, None
        return tuple([math.nan if k in wrong else y for k, y in enumerate(readings)]), "; ".join(
            wrong.values()
        )

    def ignored(self, y: Values, counts: Sequence[int]) -> tuple[Values, str | None, bool]:
        """Take `Controller.ignored`, after it has seen `y`.

        Returns `y` with NaN for each reading that jumped, what is wrong, and whether that has become a fault.
        One that just stands still is left to its monitor.
        """
        believed, wrong, lasting = list(y), [], False
        for k, (value, count) in enumerate(zip(y, counts, strict=True)):
            if count == 1:
                self._left_at[k] = self._before[k]
            if count and value == self._left_at[k]:
                wrong.append(f"{self._names[k]} stays at {value:g}, {_FAR_OFF}")
            elif count:
                if count > LONGEST_DOUBT:
                    lasting, self._dead[k] = True, value
                wrong.append(self._jumped(k, value, _FAR_OFF))
                believed[k] = math.nan
        return tuple(believed), "; ".join(wrong), lasting

    def _jumped(self, k: int, value: float, why: str) -> str:
        dead = ", and repeats exactly: the probe is dead" if value == self._before[k] else ""
        return f"implausible reading from {self._names[k]}: {value:g} is {why}{dead}"


def _room(output: Output) -> float:
    """Between the limits. With one limit, from zero to that."""
    limits = [abs(limit) for limit in (output.min, output.max) if math.isfinite(limit)]
    return limits[0] or math.inf if len(limits) == 1 else output.max - output.min


class _JumpGate:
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
