"""The totals of a run, in constant memory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nzpc import Failure, Settings
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.core.totals import Totals

_BINS_PER_DECADE = 200  # so a percentile is right to about 1%
_DECADES = 9  # from 1 µs


class Durations:
    """A histogram with fixed, logarithmic bins."""

    def __init__(self) -> None:
        self._counts = [0] * (_BINS_PER_DECADE * _DECADES + 1)
        self._longest = 0.0

    def add(self, seconds: float) -> None:
        micros = seconds * 1e6
        place = int(math.log10(micros) * _BINS_PER_DECADE) if micros > 1 else 0
        self._counts[min(place, len(self._counts) - 1)] += 1
        if micros > self._longest:
            self._longest = micros

    def microseconds(self) -> dict[str, float | None]:
        below = np.cumsum(self._counts)
        if not below[-1]:
            return dict.fromkeys(("p50", "p99", "max"))

        def percentile(share: float) -> float:
            place = int(np.searchsorted(below, share * below[-1]))
            return round(min(10 ** ((place + 0.5) / _BINS_PER_DECADE), self._longest), 1)

        return {"p50": percentile(0.5), "p99": percentile(0.99), "max": round(self._longest, 1)}


class RunCost:
    """Σ ‖y(t+1) − r‖²_Q + ‖u(t) − u_r‖²_R. Values that are missing, or have no target, add nothing."""

    def __init__(self, settings: Settings) -> None:
        self.total = 0.0
        self._Q, self._R = _terms(settings.Q), _terms(settings.R)
        self._reference = [math.nan if i.reference is None else i.reference for i in settings.inputs]

    def add_outputs(self, y: Sequence[float], setpoint: Sequence[float]) -> None:
        self._add(self._Q, y, setpoint)

    def add_inputs(self, u: Sequence[float]) -> None:
        self._add(self._R, u, self._reference)

    def _add(self, terms: list[tuple[int, int, float]], x: Sequence[float], target: Sequence[float]) -> None:
        for i, j, weight in terms:
            term = weight * (x[i] - target[i]) * (x[j] - target[j])
            if math.isfinite(term):
                self.total += term


def _terms(weights: Any) -> list[tuple[int, int, float]]:
    return [(i, j, float(weight)) for (i, j), weight in np.ndenumerate(weights) if weight]


class Summary:
    def __init__(self, settings: Settings) -> None:
        self.mode = Mode.STANDBY  # when the run ended
        self.failures: list[str] = []  # why the run as a whole failed, if it did
        self.owed: tuple[str, ...] = ()  # the actuators whose safe value was not confirmed by then
        self.only_sent: tuple[str, ...] = ()  # those that were sent it, and can confirm nothing
        self.unrecorded = 0  # ticks and events that the record lost
        self.priority = 0  # the real-time priority that the ticks had
        self.program: dict[str, Any] | None = None  # how the latest program fared
        self._totals, self._infeasible = Totals(), 0
        self._step, self._lateness = Durations(), Durations()
        self._cost = None if settings.Q is None else RunCost(settings)
        self._last: Tick | None = None

    @property
    def ticks(self) -> int:
        return self._totals.ticks

    def add(self, tick: Tick) -> None:
        self.add_outcome(tick.given or tick.y)  # an ignored reading may have been true
        self._last = tick
        self._totals.add(tick)
        self._lateness.add(tick.slot.lateness)
        if self._cost:
            self._cost.add_inputs(tick.u)
        if result := tick.result:
            self._step.add(tick.step_s)
            self._infeasible += result.failure is Failure.INFEASIBLE

    def add_outcome(self, y: Sequence[float]) -> None:
        """Charge the outputs that followed the latest tick."""
        if self._cost and self._last:
            self._cost.add_outputs(y, self._last.targets.setpoint)

    def as_dict(self) -> dict[str, Any]:
        totals = self._totals
        return {
            "ticks": self.ticks,
            "mode": self.mode.value,
            "owed": list(self.owed),
            "only_sent": list(self.only_sent),
            "limited_by": dict(self._last.limited_by) if self._last else {},
            "program": self.program,
            "violations": totals.violations,
            "containment": totals.containment,
            "infeasible": self._infeasible,
            "relaxed": totals.relaxed,
            "fallbacks": totals.fallbacks,
            "faults": totals.faults,
            "deadline_misses": totals.deadline_misses,
            "unrecorded": self.unrecorded,
            "cost": self._cost.total if self._cost else None,
            "step_us": self._step.microseconds(),
            "lateness_us": self._lateness.microseconds(),
            "priority": self.priority,
            "failures": self.failures,
        }
