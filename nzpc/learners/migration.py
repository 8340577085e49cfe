"""Reads a snapshot of version 1, as release 0.1.0 wrote it.

Its `ticks` ends with the present row [y | u | d | …]. For `adaptive`, each column of `traces` is one
sample, the anchors first and then the window. It ends with N rows of d, held at the first, N of u, and the N
of y that followed, and y at its origin comes right after one pair of `order` lags.
"""

from collections.abc import Iterator, Mapping
from itertools import islice, product

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import DataError, Episode
from nzpc.model.scaling import Scaling
from nzpc.settings import Settings
from nzpc.snapshot import digest, rounded

_MOST_GUESSES = 1_000_000


def present_of(stored: Mapping[str, Array], settings: Settings, scaling: Scaling) -> Array:
    """[ticks in the running episode | y | u]. Raises DataError unless the snapshot is from these settings."""
    n_y, n_channels, horizon = len(settings.outputs), len(settings.channel_names), settings.horizon
    if not all(np.isfinite(array).all() for array in stored.values()):
        raise ValueError("not finite")
    order, longest, total = 1, 0, 0
    if settings.method == "adaptive":
        order = (len(stored["window"]) - n_y) // n_channels
        longest = len(stored["ticks"]) - horizon - order
        total = len(stored["traces"]) - len(stored["window"]) - (order + horizon - 1) * n_channels - n_y
    # The dead times are in the fingerprint, but only their largest and their sum can be read off.
    head = [*settings.channel_names, settings.method, horizon, settings.window, order]
    tail = rounded(scaling.y, scaling.u, scaling.d)
    guesses = islice(_splits(total, n_channels - n_y, longest), _MOST_GUESSES)
    if not any(np.array_equal(digest(*head, *delays, *tail), stored["fingerprint"]) for delays in guesses):
        raise DataError("the learned state is from other channels, input limits, settings or offline data")
    return np.r_[stored["counts"][0], stored["ticks"][-1, : n_y + len(settings.inputs)]]


def _splits(total: int, parts: int, most: int) -> Iterator[tuple[int, ...]]:
    if not parts:
        yield from product()
        return
    for first in range(max(total - most * (parts - 1), 0), min(most, total) + 1):
        yield from ((first, *rest) for rest in _splits(total - first, parts - 1, most))


def episodes_of(stored: Mapping[str, Array], settings: Settings) -> list[Episode]:
    """The samples of `adaptive` that were still trusted, joined again where one follows another. Scaled."""
    n_y, n_u, n_d, horizon = (
        len(settings.outputs),
        len(settings.inputs),
        len(settings.disturbances),
        settings.horizon,
    )
    first = len(stored["trust"]) - settings.window
    oldest_first = np.r_[:first, first + np.roll(np.arange(settings.window), -int(stored["memory"][0]))]
    samples = {}  # a sample may be both an anchor and in the window
    for trace in stored["traces"].T[oldest_first[stored["trust"][oldest_first] > 0.5]]:
        d, u, y = np.split(trace[-horizon * (n_d + n_u + n_y) :], [horizon * n_d, horizon * (n_d + n_u)])
        rows = np.r_[trace[len(stored["window"]) :][:n_y], y].reshape(-1, n_y)
        samples[trace.tobytes()] = rows, u.reshape(-1, n_u), d.reshape(horizon, n_d)

    def overlap(y: Array, u: Array) -> bytes:
        return y.tobytes() + u.tobytes()

    starting = {overlap(y[:-1], u[:-1]): key for key, (y, u, _) in samples.items()}
    following = {key: starting.get(overlap(y[1:], u[1:])) for key, (y, u, _) in samples.items()}
    followers, episodes = set(following.values()), []
    for head in sorted(samples, key=followers.__contains__):
        run, key = [], head
        while key in samples:
            run.append(samples.pop(key))
            key = following[key] or b""
        if run:
            episodes.append(
                Episode(*(np.vstack([*(s[i][:1] for s in run[:-1]), run[-1][i]]) for i in range(3)))
            )
    return episodes
