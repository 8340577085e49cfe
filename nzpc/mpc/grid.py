"""Where in the look-ahead a plan may bend, and where its outputs are judged. Both thin out with distance."""

import numpy as np

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.timing import Timing


class Grid:
    """A plan is straight between its `knots`, and then level. Tick k is u(t + k) or y(t + k + 1)."""

    def __init__(self, timing: Timing, horizon: int) -> None:
        self.horizon, self.steps, delay = horizon, timing.look_ahead, min(timing.delays)
        self.knots = _thinning((self.steps - max(timing.delays)) // 2, tuning.KNOT_RATIO)
        self.points = np.unique(
            np.r_[
                :horizon,
                max(delay - 1, 0),
                delay + _thinning(self.steps - 1 - delay, tuning.POINT_RATIO),
                self.steps - 1,
            ]
        )
        self.spans = np.diff(self.points, prepend=-1)  # the ticks that each point stands for
        ticks = np.arange(self.steps)
        self.shapes: Array = np.column_stack(
            [np.interp(ticks, self.knots, unit) for unit in np.eye(len(self.knots))]
        )
        self.moves: Array = np.diff(self.shapes, axis=0, prepend=0)

    def knot_limits(self, limits: Array) -> Array:
        """(2, knots, n_u), from (2, N·n_u). A knot keeps the limits of every tick that it bears on."""
        ticks, bears = np.minimum(np.arange(self.steps), self.horizon - 1), (self.shapes > 0)[..., None]
        low, high = limits.reshape(2, self.horizon, 1, -1)[:, ticks]
        low, high = np.where(bears, low, -np.inf).max(axis=0), np.where(bears, high, np.inf).min(axis=0)
        return np.array([np.minimum(low, high), high])


def _thinning(last: int, ratio: float) -> np.ndarray:
    ticks = [0]
    while (following := max(int(ticks[-1] * ratio + tuning.ROUNDED_UP), ticks[-1] + 1)) <= last:
        ticks.append(following)
    return np.array(ticks)
