"""The samples of the adaptive method: a sliding window, and anchors that idle time cannot erase."""

from collections.abc import Iterable

import numpy as np

from nzpc.arrays import Array
from nzpc.structure import Structure

_LEAST_ANCHORS = 500
_ANCHORS_PER_REGRESSOR = 10
_LEAST_SPACING = 0.05**2  # squared, in scaled units: a sample this close to an anchor adds nothing to it
_LEAST_TRUST = 1e-3
_EMPTY = 1e12


class Memory:
    """One sample to a column: the anchors first, then the window.

    Anchors are spread out over where the outputs were and how the inputs moved. A sample becomes one only if
    it is further from them all than the most crowded anchor is from its neighbour, which it then replaces.
    A rig at rest repeats one point, so however long it rests it displaces next to nothing.
    """

    def __init__(self, structure: Structure, n_features: int, window: int, samples: Iterable[Array]) -> None:
        n_pair = len(structure.pair)
        self.n_anchors = max(_LEAST_ANCHORS, _ANCHORS_PER_REGRESSOR * structure.n_regressors)
        self.window = window
        slots = self.n_anchors + window
        self.changes = np.zeros((n_pair, slots))  # what the fit sees
        self.traces = np.zeros((n_features - n_pair, slots), dtype=np.float32)  # [trend | trace], for the hull
        self.places = np.zeros((structure.n_y + 2, slots))  # y, ‖y‖² and 1 at the origin, for distances
        self.places[-1] = 1.0
        self.trust = np.zeros(slots)  # 0 for an empty slot, and under 1 once the plant has changed
        self.count = 0  # samples that have entered the window
        self._level = slice(2 * n_pair, 2 * n_pair + structure.n_y)
        self._key = np.r_[self._level, structure.drives]
        self._keys = np.zeros((len(self._key), self.n_anchors))
        self._spacing = np.zeros(self.n_anchors)  # each anchor's squared distance to its nearest
        for sample in samples:
            self.add(sample)
            self.offer(sample, fill=True)

    @property
    def newest(self) -> int:
        """The column of the last sample."""
        return self.n_anchors + (self.count - 1) % self.window

    def add(self, sample: Array) -> None:
        """Slide the window on."""
        self.count += 1
        self._store(self.newest, sample)

    def offer(self, sample: Array, *, fill: bool = False) -> None:
        """Make `sample` an anchor if it is new enough. With `fill`, any sample may take an empty slot."""
        key, trust = sample.take(self._key), self.trust[: self.n_anchors]
        apart = self._distances(key)
        # A stale anchor does not stand in a new sample's way, and is the first to go among equals.
        novelty = (apart + _EMPTY * (trust < 0.5)).min()
        worth = self._spacing * np.sqrt(trust)
        slot = int(worth.argmin())
        if not fill and novelty < _LEAST_SPACING:
            return
        if trust[slot] and novelty <= self._spacing[slot]:
            return
        orphans = np.flatnonzero(self._distances(self._keys[:, slot]) <= self._spacing) if trust[slot] else ()
        self._store(slot, sample)
        self._keys[:, slot], apart[slot] = key, _EMPTY
        np.minimum(self._spacing, apart + 1e-12, out=self._spacing)
        self._spacing[slot] = apart.min() + 1e-12
        for orphan in orphans[:4]:
            self._spacing[orphan] = np.partition(self._distances(self._keys[:, orphan]), 1)[1] + 1e-12

    def sample(self, age: int) -> Array:
        """The window's sample from `age` samples ago."""
        column = self.n_anchors + (self.count - 1 - age) % self.window
        return np.concatenate([self.changes[:, column], self.traces[:, column]])

    def retire(self, factor: Array, spared: int) -> None:
        """Multiply each sample's trust by its `factor`, apart from the newest `spared` of the window."""
        factor[self.n_anchors + (self.count - 1 - np.arange(spared)) % self.window] = 1.0
        self.trust[:] = np.where(self.trust > 0, np.maximum(self.trust * factor, _LEAST_TRUST), 0.0)

    def _distances(self, key: Array) -> Array:
        offsets = self._keys - key[:, None]
        return np.einsum("ij,ij->j", offsets, offsets) + _EMPTY * (self.trust[: self.n_anchors] == 0)

    def _store(self, column: int, sample: Array) -> None:
        n_pair, y = len(self.changes), sample[self._level]
        self.changes[:, column], self.traces[:, column] = sample[:n_pair], sample[n_pair:]
        self.places[:-2, column], self.places[-2, column] = y, y.dot(y)
        self.trust[column] = 1.0

    def state(self) -> dict[str, Array]:
        arrays = {name: array.copy() for name, array in self._arrays().items()}
        return {**arrays, "count": np.array(float(self.count))}

    def restore(self, state: dict[str, Array]) -> None:
        for name, array in self._arrays().items():
            array[:] = state[name]
        self.count = int(state["count"])

    def _arrays(self) -> dict[str, Array]:
        return {
            "window": self.changes,
            "traces": self.traces,  # type: ignore[dict-item]
            "places": self.places,
            "trust": self.trust,
            "keys": self._keys,
            "spacing": self._spacing,
        }
