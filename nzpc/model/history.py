"""The last few ticks of the running episode, from which samples are cut."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.model.arx import ArxStructure, Index, Place

_KEPT_WHILE_SETTLING = 0.7  # of the offline samples
_SLOWER_BASELINE = 4.0


@dataclass(frozen=True)
class Filters:
    """Two running means of the pairs, by their gain per tick. A gain of 0 turns them off."""

    trend: float = 0.0  # predictions start from this one, which removes a steady offset
    baseline: float = 0.0  # the fit sees pairs less this one, so a shift of the offset does not bend it
    settling: int = 0  # the pairs that they need before a sample counts

    @classmethod
    def suited_to(cls, episodes: Sequence[Episode], structure: ArxStructure, horizon: int) -> "Filters":
        """A trend that settles in about half a horizon, or as much of that as the episodes can spare."""
        ticks = (horizon + 4) / 2
        room = np.array([len(episode) for episode in episodes]) - structure.lags - horizon + 2
        kept = [np.maximum(room - settling, 0).sum() for settling in range(round(ticks) + 1)]
        settling = sum(count >= _KEPT_WHILE_SETTLING * kept[0] for count in kept) - 1
        return cls(1 / ticks, 1 / (_SLOWER_BASELINE * ticks), max(settling, 1))


class History:
    """A sample is [ change | trend | trace ]: the origin's pair less the baseline, its trend, and its trace.

    It is complete `span` ticks after its origin. Its future disturbances are held at the origin's, because
    that is all that a prediction knows.
    """

    def __init__(self, structure: ArxStructure, span: int, filters: Filters, u: Array) -> None:
        self._structure, self._span, self._filters = structure, span, filters
        n_y, n_u, n_channels, n_pair = structure.n_y, structure.n_u, structure.n_channels, len(structure.pair)
        self._lags = structure.lags
        # One row to a tick, the present last: y, u, d, the trend, and the change of the pair ending there.
        self._ticks = np.zeros((self._lags + span, n_channels + 2 * n_pair))
        self._flat = self._ticks.reshape(-1)
        self.y, self.u, self.d, self.trend, self._change = np.split(
            self._ticks[-1], [n_y, n_y + n_u, n_channels, n_channels + n_pair]
        )
        self.u[:] = u
        self.baseline = np.zeros(n_pair)
        self.unbroken = 0  # ticks in the running episode
        self._missed = 0  # ticks since the last measurement, apart from the one to come
        self.filtered = -1  # pairs that the filters have seen; −1 before the first tick

        trend = [(0, n_channels + i) for i in range(n_pair)]
        change = [(1, n_channels + n_pair + i) for i in range(n_pair)]
        held = [(min(tick, 0) if c >= n_y + n_u else tick, c) for tick, c in structure.trace(span)]
        self._pair = self._index(structure.pair, -1)
        self._sample = self._index([*change, *trend, *held], -span)

    def _index(self, places: Iterable[Place], origin: int) -> Index:
        rows, columns = self._ticks.shape
        return np.array([(rows - 1 + origin + tick) * columns + channel for tick, channel in places])

    def index_of_known(self, horizon: int) -> Index:
        """For `take`: [trend | past | future d] with the present as the origin."""
        structure = self._structure
        trend = [(0, structure.n_channels + i) for i in range(len(structure.pair))]
        trace = structure.trace(horizon)[: -horizon * (structure.n_y + structure.n_u)]
        return self._index([*trend, *((min(tick, 0), channel) for tick, channel in trace)], 0)

    def take(self, index: Index) -> Array:
        return self._flat.take(index)

    @property
    def settled(self) -> bool:
        """Whether the present has a real past and a settled trend behind it."""
        return self.unbroken >= self._lags and self.filtered >= self._filters.settling

    def push(self, y: Array, d: Array | None) -> Array | None:
        """Start a tick, holding the last input until `u` is set. Returns a sample if one is complete."""
        ticks, n_y = self._ticks, len(y)
        if self.filtered < 0:
            # With no past, take the rig to have been at rest.
            ticks[:, :n_y], ticks[:, n_y : n_y + len(self.u)] = y, self.u
            if d is not None:
                ticks[:, n_y + len(self.u) : self._structure.n_channels] = d
            self.filtered = 0
        elif self._missed:
            # Draw a straight line across the gap.
            share = 1 - np.arange(min(self._missed, len(ticks)), 0, -1) / (self._missed + 1)
            ticks[-len(share) :, :n_y] += np.outer(share, y - self.y)
        self._missed = 0
        ticks[:-1] = ticks[1:]
        self.y[:] = y
        if d is not None:
            self.d[:] = d
        self.unbroken += 1
        filters = self._filters
        if filters.trend and self.unbroken > self._lags:
            self.filtered += 1
            pair = self._flat.take(self._pair)
            np.subtract(pair, self.baseline, out=self._change)
            self.baseline += max(filters.baseline, 1 / self.filtered) * self._change
            pair -= self.trend
            pair *= max(filters.trend, 1 / self.filtered)
            self.trend += pair
        if self.unbroken < len(ticks) or (filters.trend and self.filtered < filters.settling + self._span):
            return None
        return self._flat.take(self._sample)

    def interrupt(self, missed: int = 0) -> None:
        """End the episode, so that no sample spans this point, and let `missed` ticks pass unmeasured."""
        self.unbroken = 0
        self._missed += missed
        for _ in range(min(missed, len(self._ticks))):
            self._ticks[:-1] = self._ticks[1:]

    def restart(self) -> None:
        """Forget the past altogether."""
        self.unbroken, self.filtered = 0, -1

    def state(self) -> dict[str, Array]:
        counts = np.array([self.unbroken, self.filtered, self._missed], dtype=float)
        return {"ticks": self._ticks.copy(), "baseline": self.baseline.copy(), "counts": counts}

    def restore(self, state: dict[str, Array]) -> None:
        self._ticks[:], self.baseline[:] = state["ticks"], state["baseline"]
        self.unbroken, self.filtered, self._missed = map(int, state["counts"])


def samples_of(
    episodes: Iterable[Episode], structure: ArxStructure, span: int, filters: Filters
) -> Iterator[Array]:
    """Every complete sample of some scaled episodes, in order."""
    for episode in episodes:
        if len(episode) < structure.lags + span - 1:
            continue
        history = History(structure, span, filters, episode.u[0])
        for k, y in enumerate(episode.y):
            last = min(k, len(episode) - 1)
            sample = history.push(y, episode.d[last])
            history.u[:] = episode.u[last]
            if sample is not None:
                yield sample
