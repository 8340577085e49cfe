"""Which stretches of the data are predicted, and which are learned from."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from nzpc import Episode

FOLDS = 5
MOST_TICKS = 5_000  # predicted in one assessment, which gives a coverage of 99% to within 0.3%
_STRETCH = 500
_LEAST_HORIZON = 4


def steps(episodes: Sequence[Episode]) -> int:
    return sum(map(len, episodes))


def folds(episodes: Sequence[Episode]) -> Iterator[tuple[list[Episode], list[Episode]]]:
    """The rest of the data, and each block of time in turn. A cut moves to a nearby end of an episode."""
    ends = np.cumsum([0, *map(len, episodes)])
    total, cuts = int(ends[-1]), []
    for even in np.linspace(0, total, FOLDS + 1):
        nearest = ends[np.abs(ends - even).argmin()]
        cuts.append(int(nearest if abs(nearest - even) <= total / FOLDS / 3 else even))
    for start, stop in pairwise(cuts):
        rest = _between(episodes, 0, start) + _between(episodes, stop, total)
        yield rest, thinned(_between(episodes, start, stop), MOST_TICKS // FOLDS)


def scorable_horizon(episodes: Sequence[Episode], dead_time: int) -> int:
    """How far ahead a block can be predicted from a few of its ticks. Its first ones only fill the past."""
    return max((steps(episodes) // FOLDS - dead_time) * 2 // 3, _LEAST_HORIZON)


def thinned(episodes: Sequence[Episode], ticks: int) -> list[Episode]:
    """At most `ticks` steps, in stretches that are spread evenly over `episodes`."""
    if steps(episodes) <= ticks:
        return list(episodes)
    starts = np.linspace(0, steps(episodes) - _STRETCH, ticks // _STRETCH).astype(int).tolist()
    return [part for start in starts for part in _between(episodes, start, start + _STRETCH)]


def _between(episodes: Sequence[Episode], start: int, stop: int) -> list[Episode]:
    """Steps `start` to `stop`, counted through all the episodes."""
    parts, offset = [], 0
    for episode in episodes:
        first, last = max(start - offset, 0), min(stop - offset, len(episode))
        if first < last:
            parts.append(Episode(episode.y[first : last + 1], episode.u[first:last], episode.d[first:last]))
        offset += len(episode)
    return parts
