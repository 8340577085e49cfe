"""Seeded jobs on physical rigs. Each rig is sound, and its job can be done within its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq

from benchmarks.jobs.job import Corners, Job, Sensor, World
from benchmarks.jobs.processes import PROCESSES, SINGLE, Process
from nzpc.arrays import Array

WIDEST_RATIO = 1000  # between a rig's slowest lag and its quickest
_PHASES = 4  # a job's length, in the times that its slowest move takes
_LOADS = "step", "ramp", "cycle", "pulse"


@dataclass(frozen=True)
class _Loop:
    """Actuator, its lag, the process, and the sensor's lag: three states. Times are in seconds."""

    process: Process
    pace: float  # the process's unit of time, per second
    lags: tuple[float, float]  # of the actuator and the sensor
    dead_zone: float
    rest: float
    setpoints: Sequence[float]  # as levels of the process
    load: float = 0.0  # its largest w

    @property
    def ends(self) -> tuple[float, float]:
        """Of v."""
        return 1.0 - len(self.process.actuators), 1.0

    def effect(self, u: Array) -> Array:
        each = zip(u, self.process.actuators.values(), strict=False)
        shares = [(command - a.min) / (a.max - a.min) for command, a in each]
        if self.dead_zone:
            shares = [np.maximum(share - self.dead_zone, 0) / (1 - self.dead_zone) for share in shares]
        return shares[0] - sum(shares[1:])

    def slopes(self, x: Array, u: Array, load: Array) -> list[Array]:
        moving = self.pace * self.process.slope(x[1], x[0], self.load * load)
        return [(self.effect(u) - x[0]) / self.lags[0], moving, (x[1] - x[2]) / self.lags[1]]

    def speeds(self, y: Array, v: Array, w: float) -> Array:
        """Of the reading, per second."""
        reading, step = self.process.reading, 1e-6
        return self.pace * self.process.slope(y, v, w) * (reading(y + step) - reading(y)) / step

    def longest_move(self) -> float:
        """From rest to the first set-point, or between the two, with the actuator at an end."""
        times = []
        for start, end in ((self.rest, self.setpoints[0]), self.setpoints):
            y = np.linspace(start, end, 50)[:, None]
            quickest = (self.process.slope(y, np.array(self.ends), 0.0) / (end - start)).max(axis=1)
            times.append((1 / quickest).mean() / self.pace)
        return max(times)


def physical_job(seed: int) -> Job:
    rng = np.random.default_rng([seed, 20])
    slowest = _spread(rng, 10, 10_000)
    quickest = slowest / _spread(rng, 8, WIDEST_RATIO)
    makers = list(rng.choice(SINGLE, 2)) if rng.random() < 0.2 else [rng.choice(PROCESSES)]
    main_lags = slowest, _spread(rng, 8 * quickest, slowest)
    loops = [_loop(rng, make(rng), lag, quickest) for make, lag in zip(makers, main_lags, strict=False)]
    small = min(sum(loop.lags) for loop in loops)
    dead_time = rng.uniform(0.3, 1.5) * small * (rng.random() < 0.3)
    answers = [sum(loop.lags) + dead_time for loop in loops]  # what feedback has to wait for
    phase = max(1.3 * max(loop.longest_move() for loop in loops), 20 * max(answers))
    words = [" and ".join(make.__name__.replace("_", " ") for make in makers)]
    words += [f"lags {slowest / quickest:.0f} apart", *["dead time"] * (dead_time > 0)]

    sensors, actuators, relays, x0, signs = {}, {}, {}, [], []
    for i, (loop, answer) in enumerate(zip(loops, answers, strict=True)):
        process, label = loop.process, str(i + 1) * (len(loops) > 1)
        sensor, room = _sensor(rng, loop, phase)
        sensors[process.sensor + label] = sensor
        actuators |= {name + label: actuator for name, actuator in process.actuators.items()}
        loops[i] = replace(loop, load=_bearable_load(loop, room, answer))
        swings = np.diff(loop.speeds(np.array(loop.setpoints)[:, None], np.array(loop.ends), 0.0))
        signs.append(int(np.sign(swings[0, 0])))
        # A relay is fitted only where its ripple takes a small part of the room to the limit.
        hold = rng.uniform(0.1, 0.3) * room / np.abs(swings).max()
        if process.switchable and hold > answer / 4 and rng.random() < 0.6:
            relays[next(iter(process.actuators)) + label] = float(f"{min(hold, 2 * answer):.2g}")
        hot = rng.uniform(0.5, 1) * (rng.random() < 0.2)
        start = loop.rest + hot * (loop.setpoints[0] - loop.rest)
        x0 += [loop.effect([a.safe for a in process.actuators.values()]), start, start]
        words += ["dead zone"] * (loop.dead_zone > 0) + ["hot start"] * (hot > 0)

    kinds, measured = rng.choice(_LOADS, 2).tolist(), bool(rng.random() < 0.15)
    words += ["relay"] * bool(relays) + [f"{'measured ' * measured}{' and '.join(kinds)}"]
    coupling, (first, *_) = rng.uniform(0.2, 0.5), loops
    reach = max(abs(y - first.rest) for y in first.setpoints)

    def f(x: Array, u: Array, w: float) -> list[Array]:
        slopes = first.slopes(x, u, w - 1)
        for second in loops[1:]:  # the first's level is part of its load
            load = (1 - coupling) * (w - 1) + coupling * (x[1] - first.rest) / reach
            slopes += second.slopes(x[3:], u[1:], load)
        return slopes

    def h(x: Array) -> list[Array]:
        return [loop.process.reading(x[3 * i + 2]) for i, loop in enumerate(loops)]

    def varied(t: float) -> float:
        return 1 + 0.7 * np.sin(t / answers[0] / 3) * np.cos(t / answers[0] / 8.3)

    dt = min(answers) / 4
    return Job(
        *(f, h, x0, sensors, actuators, _PHASES * phase, dt),
        patience=max(8 * slowest, 6 * phase, 200 * max(answers)),
        world=_world(rng, kinds, phase),
        before=varied if measured else None,
        measured=measured,
        substeps=int(np.ceil(2 * dt / quickest)),
        signs=signs,
        dead_time=dead_time,
        relays=relays,
        kind=", ".join(dict.fromkeys(words)),
    )


def _spread(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _loop(rng: Generator, process: Process, lag: float, quickest: float) -> _Loop:
    """`lag` is the process's own, at the set-point where that is shorter."""
    first = next(iter(process.actuators.values()))
    safe = (first.safe - first.min) / (first.max - first.min)
    shares = [rng.uniform(*span) for span in rng.permutation(process.shares)]
    rest, *setpoints = [brentq(process.slope, *process.levels, args=(v, 0.0)) for v in (safe, *shares)]
    rate = max(-process.slope(y + 1e-4, v, 0.0) / 1e-4 for y, v in zip(setpoints, shares, strict=True))
    lags = rng.permutation([quickest, _spread(rng, quickest, min(lag / 4, 10 * quickest))]).tolist()
    dead_zone = rng.uniform(0.05, 0.3) * (safe == 0 and rng.random() < 0.2)
    return _Loop(process, 1 / (rate * lag), tuple(lags), dead_zone, rest, setpoints)


def _sensor(rng: Generator, loop: _Loop, phase: float) -> tuple[Sensor, float]:
    """With the room between its furthest set-point and the limit beyond that."""
    rest, first, second = levels = loop.process.reading(np.array([loop.rest, *loop.setpoints])).tolist()
    span = max(levels) - min(levels)
    room = _spread(rng, 0.03, 0.2) * span
    low = min(levels) - room if min(first, second) < rest else -np.inf
    high = max(levels) + room if max(first, second) > rest else np.inf
    change = 2.2 * phase
    profile: Corners = [(0, first), (change, first), (change + phase * rng.choice([0, 0.9]), second)]
    return Sensor(span, min(_spread(rng, 1e-4, 3e-3) * span, room / 30), profile, low, high), room


def _bearable_load(loop: _Loop, room: float, answer: float) -> float:
    """It leaves the actuator a reserve, and uses only part of the room before feedback can answer."""
    y, (low, high) = np.array(loop.setpoints)[:, None], loop.ends
    reserved = np.array([low + 0.06 * (high - low), high - 0.1 * (high - low)])

    def bearable(w: float) -> bool:
        speeds = loop.speeds(y, reserved, w)
        pushed = np.abs(speeds - loop.speeds(y, reserved, 0.0)).max()
        return bool((speeds.prod(axis=1) < 0).all() and pushed * answer < 0.3 * room)

    return next((w for w in 0.6 * 0.85 ** np.arange(40) if bearable(w) and bearable(-w)), 0.0)


def _world(rng: Generator, kinds: Sequence[str], phase: float) -> World:
    """Between 0 and 2, and 1 without a load. One comes at each set-point, and the first of them ends."""
    sizes = (rng.choice([-1, 1], 2) * rng.uniform(0.6, 1, 2)).tolist()
    starts, length, turns = (1.1 * phase, 3.1 * phase), 0.8 * phase, rng.integers(1, 3)
    shapes = {
        "step": lambda age: 1.0,
        "ramp": lambda age: min(age, 1.0),
        "cycle": lambda age: np.sin(2 * np.pi * turns * min(age, 1.0)),
        "pulse": lambda age: float(age < 0.4),
    }

    def world(t: float) -> float:
        i = int(t > 2.8 * phase)
        return 1 + sizes[i] * shapes[kinds[i]]((t - starts[i]) / length) if t > starts[i] else 1.0

    return world
