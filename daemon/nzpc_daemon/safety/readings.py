"""Checks on each reading by itself: whether it can be true, and whether it is past a trip limit."""

import math
from collections.abc import Sequence

from nzpc_daemon.config import Config


class Screen:
    """`readings` are those of the sensors and then of the measured disturbances."""

    def __init__(self, config: Config) -> None:
        wiring = config.wiring
        tables = {
            name: e.common for side in (wiring.sensors, wiring.disturbances) for name, e in side.items()
        }
        self._names, self._period = list(tables), config.period
        self._valid = [(*table.valid_range, table.max_jump) for table in tables.values()]
        self._trip_limits = [entry.common.trip_range for entry in wiring.sensors.values()]
        self._accepted = [(math.nan, math.nan)] * len(tables)  # the time and value, for `max_jump`

    def beyond_trip_limit(self, readings: Sequence[float]) -> str | None:
        for name, value, (low, high) in zip(self._names, readings, self._trip_limits, strict=False):
            if value < low:
                return f"{name} is {value:g}, below its trip_min of {low:g}"
            if value > high:
                return f"{name} is {value:g}, above its trip_max of {high:g}"
        return None

    def plausible(self, time: float, readings: tuple[float, ...]) -> tuple[tuple[float, ...], str | None]:
        """The readings with NaN for each that cannot be true, and what is wrong with them, if anything."""
        wrong = {}
        for k, value in enumerate(readings):
            low, high, max_jump = self._valid[k]
            if math.isnan(value):
                wrong[k] = f"no reading from {self._names[k]}"
            elif not low <= value <= high:
                why = f"outside valid_min to valid_max ({low:g} to {high:g})"
                wrong[k] = f"implausible reading from {self._names[k]}: {value:g} is {why}"
            elif max_jump:
                then, before = self._accepted[k]
                if abs(value - before) > max_jump * (time - then) / self._period * (1 + 1e-6):
                    why = f"further from {before:g} than max_jump allows"
                    wrong[k] = f"implausible reading from {self._names[k]}: {value:g} is {why}"
                else:
                    self._accepted[k] = time, value
        if not wrong:
            return readings, None
        return tuple([math.nan if k in wrong else y for k, y in enumerate(readings)]), "; ".join(
            wrong.values()
        )
