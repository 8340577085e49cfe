"""The experiment by itself, on rigs that are a few lines each."""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from nzpc import Input, Output, Settings
from nzpc.experiment.experiment import Experiment
from nzpc.experiment.pilot import at_once
from nzpc.experiment.terms import Periods, Terms

HEATER = Input("heater", 0, 100, 0)
OVEN = Output("oven", max=80, setpoint=60)


class Linear:
    """x′ = a·x + b·u(t − dead time), and the readings are 20 plus the last states."""

    def __init__(self, a, b, *, sensors=1, dead_time=0.0, start=0.0, noise=0.05, updates=0.0, felt=None):
        a, b = np.atleast_2d(a), np.atleast_2d(b)
        self.rates = np.vstack([np.hstack([a, b]), np.zeros((b.shape[1], len(a) + b.shape[1]))])
        self.x, self.u, self.pipe, self.time = (
            np.full(len(a), float(start)),
            np.zeros(b.shape[1]),
            deque(),
            0.0,
        )
        self.sensors, self.dead_time, self.noise, self.updates = sensors, dead_time, noise, updates
        self.felt, self.rng, self.read_at, self.history = felt or np.array, np.random.default_rng(1), None, []

    def read(self):
        true = 20 + self.x[-self.sensors :]
        self.history.append(true)
        slot = (self.time + 1e-9) // self.updates if self.updates else self.time
        if slot != self.read_at:
            self.read_at, self.reading = slot, true + self.noise * self.rng.standard_normal(self.sensors)
        return self.reading.tolist()

    def hold(self, u, seconds):
        end = self.time + seconds
        self.pipe.append((self.time + self.dead_time, self.felt(np.array(u))))
        while self.time < end:
            while self.pipe and self.pipe[0][0] <= self.time:
                self.u = self.pipe.popleft()[1]
            until = min(self.pipe[0][0], end) if self.pipe else end
            self.x = (expm(self.rates * (until - self.time)) @ np.r_[self.x, self.u])[: len(self.x)]
            self.time = until


def lag(seconds, gain=1.0, **options):
    return Linear(-1 / seconds, gain / seconds, **options)


def tried(
    rig,
    outputs=(OVEN,),
    inputs=(HEATER,),
    periods=None,
    max_duration=86_400.0,
    min_hold=0.0,
    submit=at_once,
    **terms,
):
    """The experiment once it has ended, and the time and inputs of each tick."""

    def settings_at(period):
        return Settings(
            outputs, [replace(i, min_hold=max(int(np.ceil(min_hold / period)), 1)) for i in inputs]
        )

    terms = Terms(Settings(outputs, inputs), periods or Periods(1 / 16), max_duration, settings_at, **terms)
    experiment, held, ticks = (
        Experiment(terms, np.random.default_rng(0), submit=submit),
        [i.safe_value for i in inputs],
        [],
    )
    while not experiment.ended:
        y = rig.read()
        held = experiment.inputs(rig.time, y, (), held)
        experiment.record(rig.time, y, held)
        ticks.append((rig.time, *held))
        rig.hold(held, experiment.period)
    return experiment, np.array(ticks)
