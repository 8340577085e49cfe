"""The baseline: a PID for each set-point, optimised on the true rig for this very job and loss.

It has a filter, set-point weighting, anti-windup, and feed-forward from a measured disturbance. Two actuators
for one set-point are split-range, and a relay is taken as proportional. Crossing a limit is priced into the
tuning. `python -m benchmarks.jobs.pid [JOB...]` tunes anew, into pid.json.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.jobs.job import Job, Run
from benchmarks.jobs.lab import JOBS
from benchmarks.jobs.simulation import Simulation
from nzpc.arrays import Array

_FILE = Path(__file__).with_suffix(".json")
TUNINGS: dict[str, list[float]] = json.loads(_FILE.read_text())
# Of each loop: the logarithms of kp (in ranges per span), and of ti, td and the filter's lag (in `dt`); the
# set-point's weight; the feed-forward.
BOUNDS = [(-3, 5.5), (0.5, 7), (-3, 4.5), (-2, 3), (0, 1.5), (-1.5, 1.5)]
_CROSSING_PRICE = 0.5


def play(job: Job, tunings: Array, seed: int) -> Run:
    """Each column of `tunings` drives a rig of its own, which is the last axis of the run."""
    loops = [sensor for sensor in job.sensors.values() if sensor.profile]
    n, numbers = len(loops), np.reshape(tunings, (len(loops), len(BOUNDS), -1)).swapaxes(0, 1)
    split = len(job.actuators) > n
    low, high, rest = np.array([(-100, 100, 0)] if split else list(job.actuators.values()), float).T[
        ..., None
    ]
    span, noise = np.array([(sensor.span, sensor.noise) for sensor in loops]).T[..., None]
    (kp, ti, td, lag), weight, forward = np.exp(numbers[:4]), numbers[4], numbers[5] * (high - low)
    kp *= np.array(job.signs[:n])[:, None] * (high - low) / span

    rig = Simulation(job, job.world, seed, copies=numbers.shape[-1])
    times = job.dt * np.arange(round(job.seconds / job.dt))
    y = smoother = np.array(job.h(rig.x))[:n]
    integral = rest - kp * (weight - 1) * y
    for aim in np.array([sensor.aim(times) for sensor in loops]).T[..., None]:
        y = y + (np.array(job.h(rig.x))[:n] + noise * rig.rng.standard_normal((n, 1)) - y) / (1 + lag)
        slope = (y - smoother) / (1 + lag)
        smoother, integral = smoother + slope, integral + kp / ti * (aim - y)
        wanted = kp * (weight * aim - y - td * slope) + integral
        if job.measured:
            wanted += forward * (job.world(rig.t) / job.world(0) - 1)
        u = wanted.clip(low, high)
        integral += (u - wanted) * np.minimum(1, 2 / ti)
        rig.hold(np.maximum([u[0], -u[0]], 0) if split else u, job.dt)
    return rig.run()._replace(t=times + job.dt)  # summed periods may fall just short of a step


def baseline(name: str, seed: int) -> Run:
    t, y, u = play(JOBS[name], np.array(TUNINGS[name]), seed)
    return Run(t, y[..., 0], u[..., 0])


def tune(job: Job) -> list[float]:
    @np.errstate(all="ignore")
    def cost(tunings: Array) -> Array:
        run = play(job, tunings, seed=77)
        return np.nan_to_num(job.loss(*run) + _CROSSING_PRICE * job.over(run.y), nan=1e9)

    n = sum(bool(sensor.profile) for sensor in job.sensors.values())
    options = {"popsize": 50, "maxiter": 30 + 20 * n, "recombination": 0.9, "tol": 0.001, "polish": False}
    found = differential_evolution(cost, BOUNDS * n, vectorized=True, updating="deferred", seed=1, **options)
    return found.x.round(4).tolist()


if __name__ == "__main__":
    tuned = TUNINGS | {name: tune(JOBS[name]) for name in sys.argv[1:] or JOBS}
    _FILE.write_text("{\n" + ",\n".join(f' "{name}": {tuning}' for name, tuning in tuned.items()) + "\n}\n")
