"""The samples of the adaptive method: a sliding window, and anchors that idle time cannot erase."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nzpc.arrays import Array, Singles
from nzpc.model.arx import ArxStructure

_LEAST_ANCHORS = 500
_ANCHORS_PER_REGRESSOR = 10
_LEAST_SPACING = 0.05**2  # squared, in scaled units: a sample this close to an anchor adds nothing to it
_STALE = 0.01  # the weight of a sample from before the plant changed
_ABSURD = 1e6  # a sample of this squared size would leave the fit no digits for the others
_HUGE = 1e12


class Memory:
    """One sample to a column: the anchors first, then the window.

    Anchors are spread out over where the outputs were and how the inputs moved. A sample becomes one only if
    it is further from them all than the most crowded anchor is from its neighbour, which it then replaces.
    A rig at rest repeats one point, so however long it rests it displaces next to nothing.
    """

    def __init__(self, structure: ArxStructure, horizon: int, window: int, samples: Iterable[Array]) -> None:
        n_y, n_pair = structure.n_y, len(structure.pair)
        self.n_anchors = max(_LEAST_ANCHORS, _ANCHORS_PER_REGRESSOR * structure.n_regressors)
        self.window = window
        slots = self.n_anchors + window
        self.changes = np.zeros((n_pair, slots))  # what the fit sees
        self.traces = np.zeros((n_pair + len(structure.trace(horizon)), slots), dtype=np.float32)  # the hull
        self.trust = np.zeros(slots)  # 1, or _STALE, or 0 for an empty slot
        # The most that each anchor's errors count for. Those of a stale one are no news about today's plant.
        self.ceiling = np.full((horizon * n_y, self.n_anchors), _HUGE, dtype=np.float32)
        self._has_stale = False
        self.count = 0  # samples that have entered the window

        # Rows y and 1 + ‖y‖²/n_y, and a row of ones, give every distance in one product.
        self._places = np.vstack([np.zeros((n_y, slots)), np.full(slots, _HUGE), np.ones(slots)])
        self._query = np.ones(n_y + 2)
        self._level = slice(2 * n_pair, 2 * n_pair + n_y)
        self._key = np.r_[self._level, structure.drives]
        self._keys = np.full((len(self._key), self.n_anchors), _HUGE**0.5)
        self._spacing = np.zeros(self.n_anchors)  # each anchor's squared distance to its nearest
        for sample in samples:
            self.add(sample)
            self.offer(sample, _HUGE, fill=True)

    @property
    def newest(self) -> int:
        """The column of the last sample."""
        return self.n_anchors + (self.count - 1) % self.window

    def nearness(self, y: Array) -> Array:
        """1/(1 + r²)² for each sample, where r is the root mean square distance of its outputs from `y`."""
        np.multiply(y, -2 / len(y), out=self._query[:-2])
        self._query[-1] = y.dot(y) / len(y)
        apart = self._query.dot(self._places)
        apart *= apart
        return np.reciprocal(apart, out=apart)

    def add(self, sample: Array) -> None:
        """Slide the window on."""
        self.count += 1
        self._store(self.newest, sample)
        change = sample[: len(self.changes)]
        if (size := change.dot(change)) > _ABSURD:
            self.trust[self.newest] = 1 / size

    def sample(self, age: int) -> Array:
        """The window's sample from `age` samples ago."""
        column = self.n_anchors + (self.count - 1 - age) % self.window
        return np.concatenate([self.changes[:, column], self.traces[:, column]])

    def offer(self, sample: Array, ceiling: Array | float, *, fill: bool = False) -> None:
        """Make `sample` an anchor if it is new enough. With `fill`, any sample may take an empty slot."""
        key, trust, spacing = sample[self._key], self.trust[: self.n_anchors], self._spacing
        apart = self._distances(key)
        # A stale anchor does not stand in a new sample's way, and is the first to go among equals.
        novelty = apart.min(where=trust == 1, initial=_HUGE) if self._has_stale else apart.min()
        slot = int((spacing * np.sqrt(trust) if self._has_stale else spacing).argmin())
        if (novelty < _LEAST_SPACING and not fill) or (trust[slot] and novelty <= spacing[slot]):
            return
        orphans = np.flatnonzero(self._distances(self._keys[:, slot]) < spacing) if trust[slot] else ()
        self._store(slot, sample)
        self.ceiling[:, slot] = ceiling
        self._keys[:, slot], apart[slot] = key, _HUGE
        apart += 1e-12  # only an empty slot has no spacing at all
        np.minimum(spacing, apart, out=spacing)
        spacing[slot] = apart.min()
        for orphan in orphans[:4]:
            spacing[orphan] = np.partition(self._distances(self._keys[:, orphan]), 1)[1] + 1e-12

    def retire(self, errors: Singles, spared: int) -> None:
        """Make every sample stale but the newest `spared`, and hold the anchors to these `errors`."""
        np.minimum(self.trust, _STALE, out=self.trust)
        self.trust[self.n_anchors + (self.count - 1 - np.arange(spared)) % self.window] = 1.0
        self.ceiling[:], self._has_stale = errors, True

    def _distances(self, key: Array) -> Array:
        offsets = self._keys - key[:, None]
        offsets *= offsets
        return offsets.sum(axis=0)

    def _store(self, column: int, sample: Array) -> None:
        n_pair, y = len(self.changes), sample[self._level]
        self.changes[:, column], self.traces[:, column] = sample[:n_pair], sample[n_pair:]
        self._places[:-2, column], self._places[-2, column] = y, 1 + y.dot(y) / len(y)
        self.trust[column] = 1.0

    def state(self) -> dict[str, Array]:
        arrays = {name: array.copy() for name, array in self._arrays().items()}
        return {**arrays, "memory": np.array([self.count, self._has_stale], dtype=float)}

    def restore(self, state: dict[str, Array]) -> None:
        for name, array in self._arrays().items():
            array[:] = state[name]
        self.count, self._has_stale = int(state["memory"][0]), bool(state["memory"][1])

    def _arrays(self) -> dict[str, NDArray[Any]]:
        return {
            "window": self.changes,
            "traces": self.traces,
            "trust": self.trust,
            "ceiling": self.ceiling,
            "places": self._places,
            "keys": self._keys,
            "spacing": self._spacing,
        }
