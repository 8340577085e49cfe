"""Limits that several inputs share, as heaters share a circuit: weights·u ≤ most, in the rig's units."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import nnls

from nzpc.arrays import Array
from nzpc.settings import Input, SharedLimit

_ROUNDING = 1e-12  # the share of a row's range that the arithmetic may be off by
_MOST_SUMS = 100_000  # of levels, that are worth listing


class SharedLimits:
    """Each `min` and each `max` is a row, scaled so that the inputs' ranges move it by 1."""

    def __init__(self, limits: Sequence[SharedLimit], inputs: Sequence[Input]) -> None:
        self._inputs, self._span = inputs, np.array([i.max - i.min for i in inputs], dtype=float)
        rows = [
            [side * limit.weights.get(i.name, 0.0) for i in inputs] + [side * bound]
            for limit in limits
            for side, bound in ((1, limit.max), (-1, limit.min))
            if np.isfinite(bound)
        ]
        table = np.array(rows, dtype=float).reshape(len(rows), len(inputs) + 1)
        table /= (np.abs(table[:, :-1]) @ self._span)[:, None]
        self.weights, self.most = table[:, :-1], table[:, -1]
        self.safe = np.array([i.safe_value for i in inputs], dtype=float)

    def kept_by(self, u: Array) -> bool:
        return bool((self.weights @ u <= self.most + _ROUNDING).all())

    def nearest(
        self, wanted: Array, low: Array, high: Array, levels: Mapping[int, Sequence[float]] | None = None
    ) -> Array | None:
        """Inputs near `wanted` that keep the limits and lie within `low` to `high`, or None if none is found.

        Those with `levels` take one of these. The others give way first, and then the one that minds least.
        """
        levels, low, high = levels or {}, low.copy(), high.copy()
        for k, options in levels.items():
            low[k] = high[k] = min(options, key=lambda level: abs(level - wanted[k]))
        # What each row is over by, even with all the help that the inputs without levels can give.
        over = np.minimum(self.weights * low, self.weights * high).sum(axis=1) - self.most
        while (excess := over.clip(0).sum()) > _ROUNDING:
            moves = [
                (((level - wanted[k]) ** 2 - (low[k] - wanted[k]) ** 2) / self._span[k] ** 2, k, level)
                for k, options in levels.items()
                for level in options
                if (over + self.weights[:, k] * (level - low[k])).clip(0).sum() < excess - _ROUNDING
            ]
            if not moves:
                return None
            _, k, level = min(moves)
            over += self.weights[:, k] * (level - low[k])
            low[k] = high[k] = level
        u = wanted.clip(low, high)
        if not self.kept_by(u):
            u = self._projected(u, low, high)
        return u if self.kept_by(u) else None

    def _projected(self, u: Array, low: Array, high: Array) -> Array:
        """min ‖x‖ with G·x ≤ h, where x is the change over each range (Lawson and Hanson, chapter 23)."""
        span, unit = self._span * (high > low), np.eye(len(u))
        G = np.vstack([self.weights * span, unit, -unit])
        h = np.r_[self.most - self.weights @ u, (high - u) / self._span, (u - low) / self._span]
        system, target = -np.vstack([G.T, h + _ROUNDING / 8]), np.eye(len(u) + 1)[-1]
        residual = system @ nnls(system, target)[0] - target
        return (u - span * residual[:-1] / residual[-1]).clip(low, high) if residual[-1] < -1e-9 else u

    def on_average(self) -> tuple[Array, Array]:
        """Tighter weights and bounds, for the mean of switched inputs.

        Two relays of 100 under a limit of 120 can only take turns, so their means add up to 100 at most. This
        is the bound and coefficient reduction of integer programming. It excludes no allowed set of levels.
        """
        weights, most = self.weights.copy(), self.most.copy()
        ends = np.array([(i.levels[0], i.levels[-1]) if i.levels else (i.min, i.max) for i in self._inputs]).T
        for r, row in enumerate(weights):
            used = {k: self._inputs[k].levels or () for k in np.flatnonzero(row).tolist()}
            if 0 < np.prod([float(len(levels)) for levels in used.values()]) <= _MOST_SUMS:
                sums = np.zeros(1)
                for k, levels in used.items():
                    sums = np.add.outer(sums, row[k] * np.array(levels)).ravel()
                most[r] = max(sums[sums <= most[r] + _ROUNDING], default=most[r])
            for k in (k for k, levels in used.items() if len(levels) == 2):
                light, heavy = ends[:, k] if row[k] > 0 else ends[::-1, k]
                excess = (row * ends).max(axis=0).sum() - most[r]
                # At its light level the others cannot fill the row, so that room is of no use.
                if 0 < excess < row[k] * (heavy - light):
                    reduced = excess / (heavy - light)
                    most[r] -= (row[k] - reduced) * heavy
                    row[k] = reduced
        return weights, most
