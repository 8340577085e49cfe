"""Checks on each reading by itself: whether it can be true, and whether it is past a trip limit."""

import math
from collections.abc import Sequence

from nzpc import Episode
from nzpc.model.tuning import MOST_IGNORED
from nzpc_daemon.config import Config
from nzpc_daemon.core.tick import Values
from nzpc_daemon.safety.plausibility import FAR_OFF, JumpGate, Plausibility, room_of

_DEAD_DISTURBANCE = 10.0  # times a wild jump, since a step that then repeats is usual in a disturbance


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
        gated = bool(episodes) and config.settings.method == "adaptive"
        gates = [
            None if gated else JumpGate([e.y[:, k] for e in episodes], room_of(output), 1.0)
            for k, output in enumerate(outputs)
        ]
        for k in range(len(wiring.disturbances)):
            gates.append(JumpGate([e.d[:, k] for e in episodes], math.inf, _DEAD_DISTURBANCE))
        self._checks = [
            Plausibility(name, table.valid_range, table.max_jump, gate)
            for (name, table), gate in zip(tables.items(), gates, strict=True)
        ]
        self._trip_limits = {name: entry.common.trip_range for name, entry in wiring.sensors.items()}
        self._trip_limits |= dict.fromkeys(wiring.disturbances, (-math.inf, math.inf))
        self._trip_limits |= {name: entry.common.trip_range for name, entry in wiring.probes.items()}
        self._period = config.period
        self._left_at = [math.nan] * len(tables)  # the reading before those that the controller ignores

    def retime(self, period: float) -> None:
        for check in self._checks:
            if check.gate:
                check.gate.stretch(period / self._period)
        self._period = period

    def beyond_trip_limit(self, readings: Sequence[float]) -> str | None:
        """The optional probes' readings may follow the others."""
        for value, (name, (low, high)) in zip(readings, self._trip_limits.items(), strict=False):
            if value < low:
                return f"{name} is {value:g}, below its trip_min of {low:g}"
            if value > high:
                return f"{name} is {value:g}, above its trip_max of {high:g}"
        return None

    def plausible(self, time: float, readings: Values) -> tuple[Values, str | None]:
        """The readings with NaN for each that cannot be true, and what is wrong with them, if anything."""
        wrong = [c.problem(time, y, self._period) for c, y in zip(self._checks, readings, strict=True)]
        if not any(wrong):
            return readings, None
        believed = [math.nan if problem else y for problem, y in zip(wrong, readings, strict=True)]
        return tuple(believed), "; ".join(filter(None, wrong))

    def ignored(self, y: Values, counts: Sequence[int]) -> tuple[Values, str | None, bool]:
        """Take `Controller.ignored`, after it has seen `y`.

        Returns `y` with NaN for each reading that jumped, what is wrong, and whether that has become a fault.
        One that just stands still is left to its monitor.
        """
        believed, wrong, lasting = list(y), [], False
        for k, (value, count) in enumerate(zip(y, counts, strict=True)):
            check = self._checks[k]
            if count == 1:
                self._left_at[k] = check.before
            if count and value == self._left_at[k]:
                wrong.append(f"{check.name} stays at {value:g}, {FAR_OFF}")
            elif count:
                if count > MOST_IGNORED:
                    lasting, check.dead = True, value  # since the controller forgets it at a reset
                wrong.append(check.jumped(value, FAR_OFF))
                believed[k] = math.nan
        return tuple(believed), "; ".join(wrong), lasting
