"""Thins the ticks to the telemetry rate, without losing a peak, a violation or a miss."""

import math
from typing import Any, NamedTuple

from nzpc_daemon.core.tick import Tick
from nzpc_daemon.core.totals import Totals


class Sample(NamedTuple):
    """A tick to publish."""

    tick: Tick
    totals: dict[str, int]  # since the daemon started
    span: dict[str, Any] | None  # the extremes of the ticks that it stands for, if there are several


def stride(period: float, rate: float) -> int:
    """How many periods lie between two messages."""
    return max(1, math.ceil(1 / (period * rate) - 1e-9))


def _running(tick: Tick) -> bool:
    return tick.program is not None and not tick.program.over


class Decimator:
    def __init__(self, sensors: list[str], period: float, rate: float) -> None:
        self._sensors = sensors
        self._rate = rate
        self.retime(period)
        self._totals = Totals()
        self._latest: Tick | None = None
        self._lowest: list[float]
        self._highest: list[float]
        self._step_s: float
        self._restart()

    def retime(self, period: float) -> None:
        self._interval = (stride(period, self._rate) - 0.5) * period
        self._due = -math.inf

    def add(self, tick: Tick) -> Sample | None:
        """A change of mode or of what is owed, or the end of a program, is published at once."""
        self._totals.add(tick)
        for k, value in enumerate(tick.y):
            if not math.isnan(value):
                self._lowest[k], self._highest[k] = min(self._lowest[k], value), max(self._highest[k], value)
        self._ticks += 1
        self._step_s = max(self._step_s, tick.step_s)
        latest = self._latest
        changed = latest is None or tick.mode is not latest.mode or tick.owed != latest.owed
        changed |= _running(tick) != (latest is not None and _running(latest))
        self._latest = tick
        return self.flush() if changed or tick.slot.time >= self._due else None

    def hurry(self) -> None:
        """Publish the next tick, whatever the rate."""
        self._due = -math.inf

    def flush(self) -> Sample | None:
        """The latest tick, unless it has been published."""
        if not self._ticks or self._latest is None:
            return None
        span = {
            "ticks": self._ticks,
            "y_min": dict(zip(self._sensors, self._lowest, strict=True)),
            "y_max": dict(zip(self._sensors, self._highest, strict=True)),
            "step_us": math.ceil(self._step_s * 1e6),
        }
        sample = Sample(self._latest, vars(self._totals).copy(), span if self._ticks > 1 else None)
        self._due = self._latest.slot.time + self._interval
        self._restart()
        return sample

    def _restart(self) -> None:
        self._ticks, self._step_s = 0, 0.0
        self._lowest, self._highest = [math.inf] * len(self._sensors), [-math.inf] * len(self._sensors)
