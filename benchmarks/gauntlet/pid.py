"""The baseline: a PID for each output, optimised on the true rig for this very scenario and loss.

As a command, it tunes them all again and prints what pid.json holds.
"""

import json
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from benchmarks.gauntlet.rig import Rig
from benchmarks.gauntlet.scenario import SCORED_PARTS, play, score
from benchmarks.gauntlet.textbook import RIGS
from nzpc.arrays import Array

TUNINGS = json.loads(Path(__file__).with_name("pid.json").read_text())


class Pid:
    """With a filter, set-point weighting and anti-windup. Two inputs to one output are split-range.

    For each output, `tuning` has the logarithms of Kp, Ti, Td and the filter's time, and the weight's logit.
    """

    def __init__(self, rig: Rig, tuning: ArrayLike) -> None:
        n, table = len(rig.outputs), np.reshape(tuning, (-1, 5))
        gain, self._ti, self._td, self._tf = np.exp(table[:, :4]).T
        self._weight, self._split = 1 / (1 + np.exp(-table[:, 4])), len(rig.inputs) > n
        self._low, self._high, self._rest = np.array(
            [(-100, 100, 0)] if self._split else rig.inputs, dtype=float
        ).T
        self._kp = gain * rig.signs[:n] * (self._high - self._low) / rig.spans
        self._state: tuple[Array, Array, Array] | None = None

    def __call__(self, y: Array, setpoint: Array) -> Array:
        smooth, smoother, integral = self._state or (y, y, self._rest - self._kp * (self._weight - 1) * y)
        smooth = smooth + (y - smooth) / (1 + self._tf)
        slope = (smooth - smoother) / (1 + self._tf)
        integral = integral + self._kp / self._ti * (setpoint - smooth)
        wanted = self._kp * (self._weight * setpoint - smooth - self._td * slope) + integral
        u = wanted.clip(self._low, self._high)
        self._state = smooth, smoother + slope, integral + (u - wanted) * np.minimum(1, 2 / self._ti)
        return np.maximum([u[0], -u[0]], 0) if self._split else u


def tune(rig: Rig) -> list[float]:
    """It knows no limits, so crossing one is priced into its tuning."""

    def cost(tuning: Array) -> float:
        scores = score(rig, play(rig, 77, Pid(rig, tuning), SCORED_PARTS))
        return np.nan_to_num(scores["loss"] + 0.5 * scores["over"], nan=1e9)

    n = len(rig.outputs)
    starts = [np.tile([*np.log([kp, ti, ti / 6]), 0, 0], n) for kp in (0.15, 0.6, 2.5, 10) for ti in (6, 25)]
    start = min(starts, key=cost)
    options = {"maxfev": 170 * n, "initial_simplex": np.vstack([start, start + 0.7 * np.eye(5 * n)])}
    return minimize(cost, start, method="Nelder-Mead", options=options).x.round(4).tolist()


if __name__ == "__main__":
    print(json.dumps({name: tune(rig) for name, rig in RIGS.items()}))
