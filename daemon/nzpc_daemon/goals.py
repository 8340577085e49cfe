"""The set-points and output limits in force: the one way by which they reach the controller."""

import math
from dataclasses import dataclass, field

from nzpc import Settings, Targets


@dataclass(frozen=True)
class Goal:
    """One value per sensor: NaN for no set-point, and an infinity for no limit."""

    setpoint: tuple[float, ...]
    y_min: tuple[float, ...]
    y_max: tuple[float, ...]
    targets: Targets = field(compare=False)  # the same over the horizon, for the controller


class Goals:
    def __init__(self, settings: Settings) -> None:
        setpoint = tuple(math.nan if o.setpoint is None else o.setpoint for o in settings.outputs)
        y_min = tuple(o.min for o in settings.outputs)
        y_max = tuple(o.max for o in settings.outputs)
        self._goal = Goal(setpoint, y_min, y_max, Targets(setpoint, y_min, y_max))

    def at(self, time: float) -> Goal:
        """The goal `time` seconds into the run: the same object for as long as nothing changes."""
        return self._goal
