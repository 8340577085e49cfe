"""Notices actuators that are logged a row late: they show in the readings of their own row."""

from collections.abc import Sequence

import numpy as np

from nzpc import Episode
from nzpc.arrays import Array

_LAGS = 4
_MOST_ROWS = 20_000
_SIGNIFICANT = 5.0  # standard errors
_LEAST_SHARE = 0.03  # of a sensor's unexplained variance


def late_shares(episodes: Sequence[Episode]) -> Array:
    """(n_y, n_u): the share of a sensor's surprise that an actuator's value in the same row explains, or 0.

    A controller also ties an actuator to the readings of its row. But it pushes against them, whereas an
    actuator that is logged late has pushed them the way that it goes on pushing.

    The episodes must be as they were logged. A reading shows when in the last period an actuator moved, and
    so foretells its next average.
    """
    if not episodes:
        return np.zeros((0, 0))
    n_y, n_u = episodes[0].y.shape[1], episodes[0].u.shape[1]
    shares, windows, count = np.zeros((n_y, n_u)), [], 0
    for episode in episodes:
        if len(episode) > _LAGS and count < _MOST_ROWS:
            rows = np.hstack([episode.y[:-1], episode.u, episode.d])[: _MOST_ROWS + _LAGS]
            windows.append(
                np.stack([rows[_LAGS - lag : len(rows) - lag] for lag in range(_LAGS + 1)], axis=1)
            )
            count += len(windows[-1])
    if not windows or count < 5 * windows[0][0].size:
        return shares
    signals = np.concatenate(windows)  # (rows, lags, channels)
    sizes = signals.std(axis=(0, 1))
    signals = (signals - signals.mean(axis=0)) / np.where(sizes > 0, sizes, 1)
    flat = signals.reshape(count, -1)
    regressors, outputs = flat[:, n_y:], flat[:, :n_y]
    inverse = np.linalg.inv(regressors.T @ regressors + 1e-9 * count * np.eye(regressors.shape[1]))
    theta = inverse @ regressors.T @ outputs
    residual = np.square(outputs - regressors @ theta).sum(axis=0) + 1e-12 * count
    explained = (np.square(theta[:n_u]) / np.diag(inverse)[:n_u, None]).T
    shares = explained / (explained + residual[:, None])

    # (lags, channels, n_y), in which a sensor does not explain itself at lag 0
    model = np.vstack([np.zeros((n_y, n_y)), theta]).reshape(_LAGS + 1, -1, n_y)
    pulse: list[Array] = []  # (n_u, n_y) for each lag
    for lag in range(_LAGS + 1):
        pulse.append(
            model[lag, n_y : n_y + n_u] + sum(pulse[lag - k] @ model[k, :n_y] for k in range(1, lag + 1))
        )
    # Under feedback alone the fit is the controller's inverse, so its input must also move of its own accord.
    onward = (pulse[0] * sum(pulse[1:]) > -0.1 * pulse[0] ** 2).T
    significant = explained / residual[:, None] * (count - len(theta)) > _SIGNIFICANT**2
    return np.where(significant & onward & (shares > _LEAST_SHARE), shares, 0.0)
