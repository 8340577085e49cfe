"""Lines 2 to 4 of Algorithm 1, applied to the k-step errors on the data for every k of the horizon."""

import numpy as np

from nzpc.arrays import Array, Singles
from nzpc.learners.adaptive.memory import Memory
from nzpc.model.arx import ArxStructure

_FADE = 3.0  # an error in the window has lost two thirds of its size after this fraction of the window
_PLENTY = 600.0  # samples, at which relevance would fall as fast as nearness
_STEEPEST = 0.6
_OUTLYING = 10.0  # medians: nearly seven standard deviations of normal noise
_WILD = 2 * _OUTLYING
_MEDIAN_STEP = 1.05
_BLOCK_ROWS = 40


class Hull:
    """The largest error of the present model at each step, with far and old samples discounted.

    This is most of the work of a large rig. It is done in single precision, and in blocks of steps: a block
    stays in the cache, and leaves out the inputs that come after it.
    """

    def __init__(self, memory: Memory, structure: ArxStructure, horizon: int) -> None:
        self._memory, self._n_y = memory, structure.n_y
        n_y, n_slots, first = structure.n_y, len(memory.trust), memory.n_anchors
        given, measured = np.split(memory.traces, [-horizon * n_y])
        self.errors = np.zeros((horizon * n_y, n_slots), dtype=np.float32)  # of each sample, in size
        self._hulls = np.zeros((horizon * n_y, 2), dtype=np.float32)  # of the anchors, and of the window
        self._parts = np.array([0, first])
        self._relevance = np.zeros(n_slots, dtype=np.float32)
        self._of_window = self._relevance[first:]
        ages = np.arange(memory.window, dtype=np.float32)[::-1]
        self._fade = np.tile(np.exp(-np.square(_FADE / memory.window * ages)), 2)

        # A glitch or a knock must not hold the tube open for a whole window. Errors far above the running
        # median of the recent ones therefore count only for about a horizon.
        self._latest, self._median = np.zeros((2, horizon * n_y))
        self._lingering = 1 - 1 / (horizon + 2)

        steps = max(_BLOCK_ROWS // n_y, 1)
        scratch = np.zeros_like(self.errors[: steps * n_y])
        self._blocks = []
        for end in range(horizon, 0, -steps):
            rows = slice(max(end - steps, 0) * n_y, end * n_y)
            used, errors = len(given) - (horizon - end) * structure.n_u, self.errors[rows]
            views = given[:used], measured[rows], errors, errors[:, :first], memory.ceiling[rows]
            self._blocks.append(((rows, slice(used)), *views, scratch[: len(errors)], self._hulls[rows]))

    def __call__(self, prediction: Array, nearness: Array, typical: float, count: float) -> Array:
        """(N·n_y,). A sample that is at least of `typical` nearness counts in full.

        The more samples the fit rests on, `count`, the less the far ones are needed.
        """
        power = min(max(count / _PLENTY, 0.25), _STEEPEST)
        relevance, window = self._relevance, self._memory.window
        relevance[:] = nearness
        np.minimum(relevance, typical, out=relevance)
        np.power(relevance, power, out=relevance)
        start = -self._memory.count % window
        self._of_window *= self._fade[start : start + window]
        single = prediction.astype(np.float32)
        for part, given, measured, errors, of_anchors, ceiling, scratch, hulls in self._blocks:
            np.dot(single[part], given, out=errors)
            errors -= measured
            np.abs(errors, out=errors)
            np.minimum(of_anchors, ceiling, out=of_anchors)
            np.maximum.reduceat(np.multiply(errors, relevance, out=scratch), self._parts, axis=1, out=hulls)
        self._hulls *= typical**-power
        of_window = np.minimum(self._hulls[:, 1], _OUTLYING * self._median)
        return np.maximum(np.maximum(self._hulls[:, 0], of_window), self._latest)

    def note_newest(self) -> None:
        """Take in the errors of the sample that has just entered the window. A wild one is distrusted."""
        memory, n_y = self._memory, self._n_y
        errors = self.errors[:, memory.newest]
        self._latest = np.maximum(self._latest * self._lingering, errors)
        moved = self._median * np.where(errors > self._median, _MEDIAN_STEP, 1 / _MEDIAN_STEP)
        # A quantised sensor at rest has a median of next to nothing, and its steps are no outliers.
        self._median = np.maximum(moved, self.errors[:, : memory.n_anchors].max(axis=1) * (2 / _OUTLYING))
        wildness = max((errors[:n_y] / (_WILD * self._median[:n_y] + 1e-6)).tolist())
        if wildness > 1:
            memory.trust[memory.newest] *= wildness**-2

    def of_anchors(self) -> Singles:
        """The last hull, without the window."""
        return self._hulls[:, 0]

    def state(self) -> dict[str, Array]:
        return {"recent_errors": np.array([self._latest, self._median])}

    def restore(self, state: dict[str, Array]) -> None:
        self._latest, self._median = state["recent_errors"].copy()
