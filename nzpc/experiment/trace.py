"""What one run of the experiment saw. Its ticks need not be evenly spaced."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nzpc import Episode
from nzpc.arrays import Array
from nzpc.experiment import tuning


@dataclass(frozen=True, eq=False)
class Trace:
    """The drives of a row hold from its time until the next row's. There is no NaN."""

    time: Array  # (n,) seconds
    y: Array  # (n, n_y)
    drives: Array  # (n, n_u + n_d): the actuators, and then the measured disturbances

    @classmethod
    def of(cls, rows: Array, n_y: int) -> Self:
        """From rows of the time, the sensors and the drives."""
        return cls(rows[:, 0], _without_glitches(rows[:, 1 : 1 + n_y]), rows[:, 1 + n_y :])

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    def grid(self, period: float) -> Array:
        """Even times that end with the last row."""
        return self.time[-1] - period * np.arange(int(self.duration / period + 1e-6), -1, -1)

    def mean_drives(self, grid: Array) -> Array:
        """Between each time and the next."""
        areas = np.cumsum(np.diff(self.time)[:, None] * (self.drives[:-1] - self.drives[0]), axis=0)
        until = _interpolated(grid, self.time, np.vstack([np.zeros_like(self.drives[0]), areas]))
        means = self.drives[0] + np.diff(until, axis=0) / np.diff(grid)[:, None]
        held = self.drives[self._nearest(grid[:-1])]
        return np.where(np.abs(means - held) <= 1e-9 * np.ptp(self.drives, axis=0), held, means)

    def readings(self, grid: Array) -> Array:
        return self.y[self._nearest(grid)]

    def mean_readings(self, grid: Array) -> Array:
        """Around each time, which takes out much of the noise."""
        half = 0.499 * (grid[1] - grid[0])
        half = np.minimum(half, np.minimum(grid - self.time[0], self.time[-1] - grid) + 1e-6 * half)
        first, last = np.searchsorted(self.time, grid - half), np.searchsorted(self.time, grid + half)
        sums = np.vstack([np.zeros_like(self.y[0]), np.cumsum(self.y - self.y[0], axis=0)])
        count = (last - first)[:, None]
        means = self.y[0] + (sums[last] - sums[first]) / np.maximum(count, 1)
        return np.where(count > 1, means, _interpolated(grid, self.time, self.y))

    def episodes(self, period: float, n_u: int) -> list[Episode]:
        """As a loop at this period would have seen it: single readings, with all their noise."""
        grid = self.grid(period)
        if len(grid) < 2:
            return []
        rows = self._nearest(grid)
        y, u, d = self.y[rows], self.mean_drives(grid)[:, :n_u], self.drives[rows, n_u:]
        missed = np.abs(self.time[rows] - grid) > tuning.NEAR * period
        y[missed] = _interpolated(grid[missed], self.time, self.y)
        most, side = tuning.BRIDGED
        nearby = np.convolve(missed, np.ones(2 * side + 1))[side:-side]
        seen = np.flatnonzero(~missed | (nearby <= most))
        stretches = np.split(seen, np.flatnonzero(np.diff(seen) > 1) + 1)
        return [Episode(y[k], u[k[:-1]], d[k[:-1]]) for k in stretches if len(k) > 2]

    def _nearest(self, times: Array) -> np.ndarray:
        return np.rint(np.interp(times, self.time, np.arange(len(self.time)))).astype(int)


def _without_glitches(y: Array) -> Array:
    """A lone reading far from both its neighbours is replaced by their mean."""
    changes, clean = np.diff(y, axis=0), y.copy()
    sizes = np.abs(changes)
    usual = np.maximum(
        np.quantile(sizes, tuning.USUAL_CHANGE, axis=0), np.where(sizes > 0, sizes, np.inf).min(axis=0)
    )
    far = np.maximum(usual, np.abs(y[2:] - y[:-2])) * tuning.GLITCH
    lone = (changes[:-1] * changes[1:] < 0) & (np.minimum(sizes[:-1], sizes[1:]) > far)
    clean[1:-1][lone] = ((y[2:] + y[:-2]) / 2)[lone]
    return clean


def _interpolated(at: Array, times: Array, values: Array) -> Array:
    return np.column_stack([np.interp(at, times, column) for column in values.T])
