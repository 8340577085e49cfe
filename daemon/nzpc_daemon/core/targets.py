"""The set-points and output limits in force: the one way by which they reach the controller."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from nzpc import Targets
from nzpc_daemon.config import Config
from nzpc_daemon.config.schedule import Schedule
from nzpc_daemon.config.schedule_tables import TARGETS, Target

Overrides = Mapping[tuple[str, Target], float]  # by sensor and target; a NaN set-point is none


@dataclass(frozen=True)
class CurrentTargets:
    """One value per sensor: NaN for no set-point, and an infinity for no limit."""

    setpoint: tuple[float, ...]
    y_min: tuple[float, ...]
    y_max: tuple[float, ...]
    preview: Targets = field(compare=False)  # the same over the horizon, for the controller
    ramping: frozenset[str] = frozenset()  # the sensors whose set-points are not yet final
    pinned: tuple[float, ...] = ()  # by actuator, its value in manual or NaN; empty if none is


def pinned_limits(pinned: Sequence[float]) -> tuple[list[float] | None, list[float] | None]:
    """The `u_min` and `u_max` that keep the controller to those values."""
    if all(map(math.isnan, pinned)):
        return None, None
    low, high = ([far if math.isnan(u) else u for u in pinned] for far in (-math.inf, math.inf))
    return low, high


class TargetSchedules:
    """The config's values and schedules, with what an operator has put in their place."""

    def __init__(self, config: Config) -> None:
        self.configured = {
            (output.name, target): config.wiring.sensors[output.name].common.schedule.schedule(output, target)
            for output in config.settings.outputs
            for target in TARGETS
        }
        self._names = [output.name for output in config.settings.outputs]
        self._ahead = [k * config.period for k in range(1, config.settings.horizon + 1)]
        self.override({})

    def schedule(self, name: str, target: Target, overrides: Overrides) -> Schedule:
        key = name, target
        return Schedule(overrides[key]) if key in overrides else self.configured[key]

    def override(self, overrides: Overrides) -> None:
        """Replace all earlier overrides."""
        self.overrides = overrides
        self._schedules = [[self.schedule(name, t, overrides) for name in self._names] for t in TARGETS]
        self._expires = -math.inf

    def beyond_limits(self) -> Iterator[str]:
        """A warning for each set-point that lies beyond a limit of its sensor, now or by its schedule."""
        for name, setpoint, low, high in zip(self._names, *self._schedules, strict=True):
            changes = (*setpoint.changes, *low.changes, *high.changes)
            for time in sorted({0.0, *(t for c in changes for t in (c.time, c.time + c.ramp))}):
                value, when = setpoint.at(time), f" at {time:g} s" if time else ""
                if value > high.at(time):
                    beyond = f"above its max of {high.at(time):g}"
                elif value < low.at(time):
                    beyond = f"below its min of {low.at(time):g}"
                else:
                    continue
                yield f"the set-point of {name}, {value:g}{when}, is {beyond}; the limit will be kept"
                break

    def at(self, time: float) -> CurrentTargets:
        """The targets at `time`, which never runs back: the same object for as long as nothing changes."""
        if time >= self._expires:
            steady = [min(s.steady_for(time) for s in row) - self._ahead[-1] for row in self._schedules]
            now = [tuple([schedule.at(time) for schedule in row]) for row in self._schedules]
            preview = [
                values if seconds > 0 else [[s.at(time + ahead) for s in row] for ahead in self._ahead]
                for values, seconds, row in zip(now, steady, self._schedules, strict=True)
            ]
            setpoints = zip(self._names, self._schedules[0], strict=True)
            ramping = frozenset(name for name, schedule in setpoints if schedule.steady_for(time) == 0)
            self._current = CurrentTargets(now[0], now[1], now[2], Targets(*preview), ramping)
            self._expires = time + min(steady)
        return self._current
