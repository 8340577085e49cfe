"""Chooses the order and the dead times of the model from the offline data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nzpc.arrays import Array
from nzpc.episode import DataError, Episode
from nzpc.model.arx import ArxStructure, Place
from nzpc.settings import Settings

LEAST_SAMPLES = 20
_HIGHEST_ORDER = 8
_LONGEST_DELAY = 30
_MOST_REGRESSORS = 64
_SAMPLES_PER_REGRESSOR = 6
_WORTH_A_LAG = 0.04  # a further lag must shrink the error by this share, however long the data
_WORTH_A_DELAY = 0.01  # the same for a tick of dead time, which a slow start would otherwise pass for
_SIGNIFICANT = 16.0  # in chi-squared: four standard errors


def choose_structure(settings: Settings, episodes: Sequence[Episode]) -> ArxStructure:
    """The structure whose one-step error has the best Bayesian information criterion."""
    n_y, n_u, n_drives = (
        len(settings.outputs),
        len(settings.inputs),
        len(settings.inputs) + len(settings.disturbances),
    )
    lags = _lags_to_try(settings, episodes)
    gram, count = _gram(episodes, lags)
    affordable = min(_MOST_REGRESSORS, count // _SAMPLES_PER_REGRESSOR) // (n_y + n_drives)
    orders = (
        [settings.order] if settings.order else range(1, max(min(_HIGHEST_ORDER, lags, affordable), 1) + 1)
    )
    penalty = max((n_y + n_drives) * math.log(count) / count, 2 * _WORTH_A_LAG)
    per_delay = max(1 / count, _WORTH_A_DELAY / n_drives)

    def error(structure: ArxStructure, *also: Place) -> float:
        """The mean logarithm of the outputs' error variances, with further regressors if there are any."""
        places = (*also, *structure.pair)
        columns = [channel * (lags + 1) + lags - 1 + tick for tick, channel in places]
        part, split = gram[np.ix_(columns, columns)], len(places) - n_y
        explained = part[split:, :split] @ np.linalg.solve(part[:split, :split], part[:split, split:])
        return float(np.log(np.maximum(np.diag(part[split:, split:] - explained), 1e-300)).mean())

    def score(structure: ArxStructure) -> float:
        return error(structure) + penalty * structure.order + per_delay * sum(structure.delays)

    def best_of(order: int) -> ArxStructure:
        delays = range(min(lags - order, _LONGEST_DELAY) + 1)
        best = min((ArxStructure(n_y, n_u, order, (delay,) * n_drives) for delay in delays), key=score)
        for i in range(n_drives):
            best = min((_with_delay(best, i, delay) for delay in delays), key=score)
        return best

    # A late start can win by its longer tail. Leaving out an early effect costs more than that gains, because
    # it shows in the largest errors, so each dead time is cut back for as long as the tick before it matters.
    best = min(map(best_of, orders), key=score)
    for i in range(n_drives):
        while delay := best.delays[i]:
            if count * n_y * (error(best) - error(best, (1 - delay, n_y + i))) < _SIGNIFICANT:
                break
            best = _with_delay(best, i, delay - 1)
    return best


def _with_delay(structure: ArxStructure, drive: int, delay: int) -> ArxStructure:
    return replace(structure, delays=(*structure.delays[:drive], delay, *structure.delays[drive + 1 :]))


def _lags_to_try(settings: Settings, episodes: Sequence[Episode]) -> int:
    """As far back as can be looked while keeping most of the samples."""
    lengths = np.array([len(episode) for episode in episodes])

    def samples(lags: int) -> int:
        return int(np.maximum(lengths - lags - settings.horizon + 2, 0).sum())

    least = settings.order or 1
    if samples(least) < LEAST_SAMPLES:
        raise DataError(
            f"the data is too short: it has {samples(least)} unbroken stretches of "
            f"{least + settings.horizon} samples (order + horizon), and {LEAST_SAMPLES} are needed. "
            "Record more, or shorten the horizon"
        )
    most = max(least, _HIGHEST_ORDER) + _LONGEST_DELAY
    enough = max(0.8 * samples(least), LEAST_SAMPLES)
    return max(lags for lags in range(least, most + 1) if samples(lags) >= enough)


def _gram(episodes: Sequence[Episode], lags: int) -> tuple[Array, int]:
    """The covariance of every channel over `lags` ticks and the next one, and the number of samples."""
    gram, total, count = np.zeros(()), np.zeros(()), 0
    for episode in episodes:
        if len(episode) >= lags:
            drives = np.hstack([episode.u, episode.d])
            signals = np.hstack([episode.y, np.vstack([drives, drives[-1]])])
            windows = sliding_window_view(signals, lags + 1, axis=0)
            for start in range(0, len(windows), 4096):
                rows = windows[start : start + 4096].reshape(-1, windows[0].size)
                gram, total, count = gram + rows.T @ rows, total + rows.sum(axis=0), count + len(rows)
    covariance = gram / count - np.outer(total, total) / count**2
    return covariance + 1e-9 * np.eye(len(covariance)), count
