"""A job is a rig's physics, what its owner asks of it, and what happens meanwhile. Times are in seconds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nzpc.arrays import Array

MOVE_PRICE = 0.25  # of moving an actuator by 1% in each `dt`, against an error of 1%

Corners = Sequence[tuple[float, float]]  # (time, value), joined by lines; two at one time are a step
World = Callable[[float], float]  # the load w at a time


@dataclass(frozen=True)
class Sensor:
    span: float  # scores are in % of this
    noise: float  # its standard deviation
    profile: Corners = ()  # of the set-point, if it has one
    min: float = -math.inf
    max: float = math.inf

    def aim(self, t: Array) -> Array:
        return np.interp(t, *zip(*self.profile, strict=True)) if self.profile else t * np.nan


class Actuator(NamedTuple):
    min: float
    max: float
    safe: float


class Run(NamedTuple):
    """At the end of each tick: the time, the true outputs, and the inputs that were held."""

    t: Array
    y: Array
    u: Array


@dataclass(frozen=True)
class Job:
    f: Callable[[Array, Array, float], Sequence[Array]]  # dx/dt of (x, u, w), also for columns of many rigs
    h: Callable[[Array], Sequence[Array]]  # the sensors' true values
    x0: Sequence[float]
    sensors: Mapping[str, Sensor]  # those with a set-point first, in the order of their actuators
    actuators: Mapping[str, Actuator]
    seconds: float
    dt: float  # the PID's period
    patience: float  # how long commissioning may take
    world: World = lambda t: 0.0  # during the job
    before: World | None = None  # during commissioning; by default as at the job's start
    measured: bool = False  # whether w is a measured disturbance
    substeps: int = 1  # of the integration, in one `dt`
    signs: Sequence[int] = (1, 1, 1)  # of the gain from each actuator to its sensor
    surprise: float = 0.0  # by how many % more a load that nothing foretells may take it past a limit
    dead_time: float = 0.0  # of every actuator
    relays: Mapping[str, float] = field(default_factory=dict)  # on-off actuators, with their least holds
    kind: str = ""  # of a generated rig, in words

    def world_before(self, t: float) -> float:
        return self.before(t) if self.before else self.world(0.0)

    def over(self, y: Array) -> Array:
        """The furthest beyond a limit, in %. `y` is (ticks, sensors, ...)."""
        each = [
            np.maximum(y[:, i] - s.max, s.min - y[:, i]).max(axis=0) / s.span
            for i, s in enumerate(self.sensors.values())
        ]
        return 100 * np.maximum(np.max(each, axis=0), 0)

    def errors(self, t: Array, y: Array) -> Array:
        """(set-points, ..., ticks), in %."""
        sensors = enumerate(self.sensors.values())
        return np.array([100 * np.abs(y[:, i].T - s.aim(t)) / s.span for i, s in sensors if s.profile])

    def loss(self, t: Array, y: Array, u: Array) -> Array:
        """The mean error, plus a price on the actuators' travel that is the same at any period."""
        travel = [
            100 * np.abs(np.diff(u[:, i], axis=0)).sum(axis=0) / (a.max - a.min)
            for i, a in enumerate(self.actuators.values())
        ]
        moving = MOVE_PRICE * np.mean(travel, axis=0) * self.dt / self.seconds
        return self.errors(t, y).mean(axis=(0, -1)) + moving


def steps(first: float, *changes: tuple[float, float]) -> Corners:
    """Holds `first`, and jumps at each (time, value)."""
    corners = [(0.0, first)]
    for time, value in changes:
        corners += [(time, corners[-1][1]), (time, value)]
    return corners


def following(corners: Corners) -> World:
    times, values = np.array(corners, dtype=float).T.copy()
    return lambda t: float(np.interp(t, times, values))


def spells(*spans: tuple[float, float]) -> World:
    """1 during each (start, length), and otherwise 0."""
    return lambda t: float(any(start <= t < start + length for start, length in spans))
