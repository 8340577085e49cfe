"""What every controller is put through, and how it is scored. Errors are in % of each output's span."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.gauntlet.rig import Rig, Simulation
from nzpc.arrays import Array

Step = Callable[[Array, Array], Array]  # from the readings and the set-points to the inputs

PARTS = 6
SCORED_PARTS = 5  # the PID knows no limits, so it is spared the last
MOVE_PRICE = 0.25  # of moving an input by 1% of its range in a tick, against 1% of error


class Trace(NamedTuple):
    y: Array  # true, without noise
    u: Array
    setpoint: Array


def play(rig: Rig, seed: int, step: Step, parts: int = PARTS) -> Trace:
    """Start-up, a step, a load, a set-point near the limit, a step down, and a set-point beyond the limit."""
    first, second, near = np.array(rig.setpoints, dtype=float)
    beyond = np.r_[rig.outputs[0][1] + 0.05 * rig.spans[0], near[1:]]
    plant, rows = Simulation(rig, seed + 1000), []
    for part, setpoint in enumerate([first, second, second, near, first, beyond][:parts]):
        plant.load = rig.load if part >= 2 else 0.0
        for _ in range(rig.length):
            u = step(plant.measure(), setpoint)
            plant.advance(u)
            rows.append((plant.true(), u, setpoint))
    return Trace(*map(np.array, zip(*rows, strict=True)))


def beyond_limits(rig: Rig, y: Array) -> float:
    low, high, span = np.array(rig.outputs).T
    return 100 * max(0.0, float((np.maximum(y - high, low - y) / span).max()))


def score(rig: Rig, trace: Trace) -> dict[str, float]:
    n, ranges = rig.length, np.ptp(np.array(rig.inputs)[:, :2], axis=1)
    error = (100 * (trace.y - trace.setpoint) / rig.spans).reshape(-1, n, len(rig.spans))
    settled = np.abs(error[:, 2 * n // 3 :].mean(axis=1))
    moves = 100 * np.abs(np.diff(trace.u[: SCORED_PARTS * n], axis=0) / ranges).mean()
    return {
        "loss": np.abs(error[:SCORED_PARTS]).mean() + MOVE_PRICE * moves,
        "kick": np.abs(error[2]).max(),
        "over": beyond_limits(rig, trace.y),
        "steady": settled[[0, 1, 2, 4]].max(),
        "near": settled[3, 0],
        "gap": 100 * (rig.outputs[0][1] - trace.y[-n // 3 :, 0].mean()) / rig.spans[0],
    }
