"""A job's rig in motion: in this process, or as the plant of the `sim` driver."""

import math
from collections import deque
from pathlib import Path

import numpy as np

from benchmarks.jobs.job import Job, Run, World
from nzpc import Controller, Input, Output, Settings, Targets
from nzpc.arrays import Array
from nzpc_sim.plant import Model, Signal

LOAD = "w"  # the name of a measured disturbance
_LOAD_NOISE = 0.002


class Simulation:
    """With `copies`, each state and input has a column for each of so many rigs."""

    def __init__(self, job: Job, world: World, seed: int = 0, copies: int | None = None) -> None:
        self.job, self.world, self.rng = job, world, np.random.default_rng(seed)
        ones = np.ones(copies or ())
        self.t, self.x = 0.0, np.multiply.outer(job.x0, ones)
        self._felt = np.multiply.outer([a.safe for a in job.actuators.values()], ones)
        self._in_transit: deque[tuple[float, Array]] = deque()  # (when it arrives, u)
        self._noise = np.array([s.noise for s in job.sensors.values()])
        self.rows: list[tuple[float, Array, Array]] = []

    def read(self) -> tuple[Array, list[float] | None]:
        """The sensors, and the measured disturbance if there is one."""
        y = self.job.h(self.x) + self._noise * self.rng.standard_normal(len(self._noise))
        return y, [self.world(self.t)] if self.job.measured else None

    def hold(self, u: Array, seconds: float) -> None:
        end = self.t + seconds
        self._in_transit.append((self.t + self.job.dead_time, np.array(u, dtype=float)))
        while self._in_transit and self._in_transit[0][0] < end:
            arrival, next_felt = self._in_transit.popleft()
            self._integrate(arrival)
            self._felt = next_felt
        self._integrate(end)
        self.rows.append((end, np.array(self.job.h(self.x)), np.array(u)))

    def run(self) -> Run:
        return Run(*map(np.array, zip(*self.rows, strict=True)))

    def _integrate(self, end: float) -> None:
        """By the midpoint rule."""
        f, x, u = self.job.f, self.x, self._felt
        count = math.ceil((end - self.t) / self.job.dt * self.job.substeps - 1e-9)
        h = (end - self.t) / max(count, 1)
        for k in range(count):
            w = self.world(self.t + (k + 0.5) * h)
            x = x + h * np.array(f(x + h / 2 * np.array(f(x, u, w)), u, w))
        self.x, self.t = x, end


def plant(job: Job, world: World, truth: Path) -> Model:
    """Its state ends with the time. Each tick adds a row of its `Run` to the file `truth`."""
    rig, file = Simulation(job, world), truth.open("a", buffering=1)

    def step(x: Array, u: Array, parameters: object, seconds: float) -> Array:
        rig.x, rig.t = x[:-1], float(x[-1])
        rig.hold(u, seconds)
        print(*np.hstack(rig.rows.pop()).tolist(), file=file)
        return np.append(rig.x, rig.t)

    def output(x: Array, parameters: object) -> Array:
        return np.array([*job.h(x[:-1]), *[world(x[-1])] * job.measured])

    inputs = tuple(Signal(name, "", a.min, a.max) for name, a in job.actuators.items())
    outputs = tuple(Signal(name, "", -1e6, 1e6) for name in [*job.sensors, *[LOAD] * job.measured])
    noise = np.diag([s.noise for s in job.sensors.values()] + [_LOAD_NOISE] * job.measured)
    # The sum of three uniform draws within ±σ has the standard deviation σ.
    return Model(step, output, [*job.x0, 0.0], inputs, outputs, job.dt, measurement_noise=np.tile(noise, 3))


def settings(job: Job, period: float, horizon: int = 30) -> Settings:
    """What the job's config says, for the library."""
    outputs = [
        Output(name, s.min, s.max, s.profile[0][1] if s.profile else None) for name, s in job.sensors.items()
    ]
    inputs = [
        Input(name, *a, levels=(a.min, a.max), min_hold=max(math.ceil(job.relays[name] / period), 1))
        if name in job.relays
        else Input(name, *a)
        for name, a in job.actuators.items()
    ]
    return Settings(outputs, inputs, horizon, disturbances=[LOAD] * job.measured)


def work(job: Job, controller: Controller, period: float, seed: int) -> Run:
    """The job itself, on the library alone, so without the daemon's trips."""
    rig, ahead = Simulation(job, job.world, seed), period * np.arange(1, controller.settings.horizon + 1)
    while rig.t < job.seconds:
        aims = np.column_stack([s.aim(rig.t + ahead) for s in job.sensors.values()])
        rig.hold(controller.step(*rig.read(), targets=Targets(setpoint=aims)).u, period)
    return rig.run()
