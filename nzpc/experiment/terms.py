"""What the user and the devices have settled before the experiment."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nzpc.arrays import INWARDS, Array, around
from nzpc.experiment import tuning
from nzpc.settings import Settings


@dataclass(frozen=True)
class Periods:
    """Those that the devices allow."""

    shortest: float
    longest: float = math.inf

    def at_least(self, seconds: float, unit: float = 1.0) -> float:
        """`unit` times a power of two, so that the ticks of a shorter period hold those of a longer one."""
        wanted = unit * 2.0 ** math.ceil(math.log2(max(seconds, self.shortest) / unit) - 1e-9)
        return max(min(wanted, self.longest), self.shortest)

    def near(self, seconds: float, unit: float = 1.0) -> float:
        return self.at_least(seconds / 2**0.5, unit)


@dataclass(frozen=True, eq=False)
class Terms:
    """Arrays with two rows hold the lower and the upper side."""

    settings: Settings
    periods: Periods
    max_duration: float = math.inf
    settings_at: Callable[[float], Settings] | None = None  # for a period, since holds and rates count ticks
    later_setpoints: Mapping[str, Sequence[float]] = field(default_factory=dict)  # by sensor
    ramps: Mapping[str, float] = field(default_factory=dict)  # the slowest of each sensor's, per second
    centre: Mapping[str, float] = field(default_factory=dict)  # by actuator
    amplitude: Mapping[str, float] = field(default_factory=dict)
    found: Sequence[float] | None = None  # the actuators' values at the start, if they need not be safe
    longest_dead_time: float = math.inf  # that the rig may have
    costless: bool = False  # whether nobody waits for its ticks, as for those of a simulated map

    def at(self, period: float) -> Settings:
        if not self.settings_at:
            return self.settings
        timed = self.settings_at(period)
        each = zip(self.settings.outputs, timed.outputs, strict=True)
        return replace(timed, outputs=[replace(ours, max_rate=theirs.max_rate) for ours, theirs in each])

    @cached_property
    def setpoints(self) -> Array:
        """The lowest and the highest of each sensor, within its limits. NaN if it has none."""
        each = [
            [np.nan if o.setpoint is None else o.setpoint, *self.later_setpoints.get(o.name, ())]
            for o in self.settings.outputs
        ]
        return np.array([(np.fmin.reduce(v), np.fmax.reduce(v)) for v in each], dtype=float).T.clip(
            *self.limits
        )

    @cached_property
    def limits(self) -> Array:
        return np.array([(o.min, o.max) for o in self.settings.outputs], dtype=float).T

    @cached_property
    def safe(self) -> Array:
        return np.array([i.safe_value for i in self.settings.inputs], dtype=float)

    @cached_property
    def rest(self) -> Array:
        """The values that the pulses leave, and come back to."""
        return self.safe if self.found is None else np.array(self.found, dtype=float)

    @cached_property
    def ranges(self) -> Array:
        return np.array([i.max - i.min for i in self.settings.inputs], dtype=float)

    @cached_property
    def allowed(self) -> Array:
        """The actuators' limits, or the user's `centre` ± `amplitude` and the way to it."""
        inputs = self.settings.inputs
        centre = np.array([self.centre.get(i.name, i.safe_value) for i in inputs], dtype=float)
        amplitude = np.array([self.amplitude.get(i.name, np.inf) for i in inputs], dtype=float)
        ends = np.array(around(np.array([centre - amplitude, centre + amplitude]), self.rest))
        return self.with_levels(ends.clip(*np.array([(i.min, i.max) for i in inputs], dtype=float).T))

    def with_levels(self, ends: Array) -> Array:
        """Widened to the levels between which a relay or a stepped actuator must switch for those means."""
        wide = ends.copy()
        for j, levels in enumerate(i.levels for i in self.settings.inputs):
            if levels is not None:
                wide[0, j] = max((v for v in levels if v <= ends[0, j]), default=levels[0])
                wide[1, j] = min((v for v in levels if v >= ends[1, j]), default=levels[-1])
        return wide

    def room(self, y: Array, spans: Array) -> Array:
        """From the readings to the limits. The span stands in for an open limit beside a set-point."""
        room = INWARDS * (y - self.limits)
        return np.where(np.isinf(room) & np.isfinite(self.setpoints), spans, room)

    def spans(self, start: Array, noise: Array) -> Array:
        """From the start through the set-points, and at least a good part of the way to the limits."""
        marks = np.vstack([start, self.setpoints, np.where(np.isfinite(self.limits), self.limits, np.nan)])
        used, whole = (np.nanmax(m, axis=0) - np.nanmin(m, axis=0) for m in (marks[:3], marks))
        least = np.where(np.isnan(self.setpoints[0]), whole, tuning.MOVE_SIZE * whole)
        spans = np.maximum(np.maximum(used, least), tuning.LEAST_SPAN * noise)
        return np.where(spans > 0, spans, np.maximum(tuning.MOVED * np.abs(start), 1e-9))
