"""Lines 2 to 4 of Algorithm 1, applied to the k-step errors on the data for every k of the horizon."""

import numpy as np

from nzpc.arrays import Array
from nzpc.learners.memory import Memory

_FADE = 3.0  # an error in the window has lost two thirds of its size after this fraction of the window


class Hull:
    """The largest error of the present model at each step, with far and old samples discounted."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        n_tube, n_features = len(memory.ceiling), len(memory.traces)
        self._to_errors = np.zeros((n_tube, n_features), dtype=np.float32)
        self._to_errors[:, -n_tube:] = -np.eye(n_tube)
        self._prediction = self._to_errors[:, :-n_tube]
        self.errors = np.zeros((n_tube, len(memory.trust)), dtype=np.float32)  # of each sample, in size
        self._of_anchors = self.errors[:, : memory.n_anchors]
        self._discounted = np.zeros_like(self.errors)
        self._relevance = np.zeros(len(memory.trust), dtype=np.float32)
        ages = np.arange(memory.window, dtype=np.float32)[::-1]
        self._fade = np.tile(np.exp(-np.square(_FADE / memory.window * ages)), 2)

    def __call__(self, prediction: Array, nearness: Array, typical: float) -> Array:
        """(N·n_y,). A sample that is at least of `typical` nearness counts in full."""
        memory, errors, relevance = self._memory, self.errors, self._relevance
        self._prediction[:] = prediction
        np.abs(np.dot(self._to_errors, memory.traces, out=errors), out=errors)
        np.minimum(self._of_anchors, memory.ceiling, out=self._of_anchors)
        np.multiply(nearness, 1 / typical, out=relevance, casting="same_kind")
        np.sqrt(np.sqrt(np.minimum(relevance, 1, out=relevance), out=relevance), out=relevance)
        start = -memory.count % memory.window
        relevance[memory.n_anchors :] *= self._fade[start : start + memory.window]
        return np.multiply(errors, relevance, out=self._discounted).max(axis=1)

    def of_anchors(self) -> Array:
        """The last hull, without the window."""
        return self._discounted[:, : self._memory.n_anchors].max(axis=1)
