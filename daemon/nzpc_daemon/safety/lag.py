"""What the offline data says of each sensor, as the simplest model: a first-order lag with dead time.

It is the monitor's witness. The controller's own model cannot be, since its observer puts whatever a sensor
fails to do down to a load.
"""

from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np

from nzpc import Episode, Settings

_SAMPLES = 5000  # the most that are fitted


class Lag(NamedTuple):
    """y(t + 1) = y(t) + rate · (gains · (u, d)(t − delay) + constant − y(t))."""

    rate: float
    delay: int  # also stands in for further lags, and for an inverse response
    gains: list[float]
    constant: float
    error: float  # root mean square, of a free run through the data
    fits: bool  # whether that is under half of the sensor's standard deviation

    def level(self, drives: Sequence[float]) -> float:
        """Where the sensor settles under these inputs and measured disturbances."""
        return self.constant + float(sum(map(mul, self.gains, drives)))

    def effects(self, settings: Settings) -> list[float]:
        """The change that each actuator makes, from its min to its max."""
        return [gain * (i.max - i.min) for gain, i in zip(self.gains, settings.inputs, strict=False)]


def fit_lags(episodes: Sequence[Episode]) -> list[Lag]:
    """One for each sensor, or none without data. Gains by least squares, over a grid of rates and delays."""
    if not any(len(e) for e in episodes):
        return []
    y = np.concatenate([e.y[:-1] for e in episodes])[-_SAMPLES:]
    drive = np.concatenate([np.hstack([e.u, e.d]) for e in episodes])[-_SAMPLES:]
    age = np.concatenate([np.arange(len(e)) for e in episodes])[-_SAMPLES:]
    now = np.arange(len(y))
    start = np.maximum(now - age, 0)  # of each sample's episode
    size = np.where(np.ptp(drive, axis=0) > 0, np.ptp(drive, axis=0), np.inf)
    middle, usual = y.mean(axis=0), drive.mean(axis=0)
    y, drive = y - middle, np.hstack([(drive - usual) / size, np.ones((len(y), 1))])

    rates = np.geomspace(1.0, 1 / len(y), 24)
    moves = drive - drive[start]
    filtered = np.zeros((len(y), len(rates), drive.shape[1]))
    for k in np.flatnonzero(now > start).tolist():
        filtered[k] = filtered[k - 1] + rates[:, None] * (moves[k - 1] - filtered[k - 1])
    delays = np.unique(np.geomspace(1, 1 + len(y) / 8, 16).round().astype(int) - 1).tolist()

    lags: dict[int, Lag] = {}
    for rate, responses in zip(rates.tolist(), filtered.swapaxes(0, 1), strict=True):
        left = (1 - rate) ** (now - start)[:, None]  # of an episode's first reading
        forced, held = y - left * y[start], (1 - left) * drive[start]
        for delay in delays:
            columns = held + responses[np.maximum(now - delay, start)]
            gains = np.linalg.lstsq(columns.T @ columns, columns.T @ forced, rcond=None)[0]
            errors = np.sqrt(np.mean((forced - columns @ gains) ** 2, axis=0))
            for i, error in enumerate(errors.tolist()):
                if i not in lags or error < lags[i].error:
                    gain = gains[:-1, i] / size
                    constant = float(middle[i] + gains[-1, i] - gain @ usual)
                    fits = bool(error < y[:, i].std() / 2)
                    lags[i] = Lag(rate, delay, gain.tolist(), constant, error, fits)
    return list(lags.values())
