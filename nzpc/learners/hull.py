"""Lines 2 to 4 of Algorithm 1, applied to the k-step errors on the data for every k of the horizon."""

import numpy as np

from nzpc.arrays import Array, Singles
from nzpc.learners.memory import Memory
from nzpc.structure import Structure

_FADE = 3.0  # an error in the window has lost two thirds of its size after this fraction of the window
_BLOCK_ROWS = 40


class Hull:
    """The largest error of the present model at each step, with far and old samples discounted.

    This is most of the work of a large rig. It is done in single precision, and in blocks of steps: a block
    stays in the cache, and leaves out the inputs that come after it.
    """

    def __init__(self, memory: Memory, structure: Structure, horizon: int) -> None:
        self._memory = memory
        n_y, n_slots, first = structure.n_y, len(memory.trust), memory.n_anchors
        given, measured = np.split(memory.traces, [-horizon * n_y])
        self.errors = np.zeros((horizon * n_y, n_slots), dtype=np.float32)  # of each sample, in size
        self._hulls = np.zeros((horizon * n_y, 2), dtype=np.float32)  # of the anchors, and of the window
        self._parts = np.array([0, first])
        self._relevance = np.zeros(n_slots, dtype=np.float32)
        self._of_window = self._relevance[first:]
        ages = np.arange(memory.window, dtype=np.float32)[::-1]
        self._fade = np.tile(np.exp(-np.square(_FADE / memory.window * ages)), 2)

        steps = max(_BLOCK_ROWS // n_y, 1)
        scratch = np.zeros_like(self.errors[: steps * n_y])
        self._blocks = []
        for end in range(horizon, 0, -steps):
            rows = slice(max(end - steps, 0) * n_y, end * n_y)
            used, errors = len(given) - (horizon - end) * structure.n_u, self.errors[rows]
            views = given[:used], measured[rows], errors, errors[:, :first], memory.ceiling[rows]
            self._blocks.append(((rows, slice(used)), *views, scratch[: len(errors)], self._hulls[rows]))

    def __call__(self, prediction: Array, nearness: Array, typical: float) -> Array:
        """(N·n_y,). A sample that is at least of `typical` nearness counts in full."""
        relevance, window = self._relevance, self._memory.window
        relevance[:] = nearness
        np.minimum(relevance, typical, out=relevance)
        np.sqrt(np.sqrt(relevance, out=relevance), out=relevance)
        start = -self._memory.count % window
        self._of_window *= self._fade[start : start + window]
        single = prediction.astype(np.float32)
        for part, given, measured, errors, of_anchors, ceiling, scratch, hulls in self._blocks:
            np.dot(single[part], given, out=errors)
            errors -= measured
            np.abs(errors, out=errors)
            np.minimum(of_anchors, ceiling, out=of_anchors)
            np.maximum.reduceat(np.multiply(errors, relevance, out=scratch), self._parts, axis=1, out=hulls)
        self._hulls *= typical**-0.25
        return np.maximum(self._hulls[:, 0], self._hulls[:, 1])

    def of_anchors(self) -> Singles:
        """The last hull, without the window."""
        return self._hulls[:, 0]
