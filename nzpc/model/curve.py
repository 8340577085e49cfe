"""The static nonlinearities of a Hammerstein-Wiener model: a rising curve on an input or on an output."""

from collections.abc import Mapping

import numpy as np

from nzpc.arrays import Array

_POINTS = 41  # in the table of a curve
_FAR = 1e6  # in scaled units; the table goes on straight to here


class Curve:
    """f(x) = ∫ exp(s(x)) dx, where s is linear between evenly spaced knots from `low` to `high`.

    It rises whatever its `log_slopes` are, so it has an inverse and can never flip a gain. Beyond the data
    it goes on straight.
    """

    def __init__(self, low: float, high: float, log_slopes: Array) -> None:
        self.low, self.high, self.log_slopes = low, high, log_slopes
        self._inner = np.linspace(low, high, _POINTS)
        middles = (self._inner[1:] + self._inner[:-1]) / 2
        shares = self.shares(np.r_[low, middles, high])
        self._x = np.r_[low - _FAR, self._inner, high + _FAR]
        self._slopes = np.exp(shares @ log_slopes)
        rises = self._slopes * np.diff(self._x)
        inner = low + np.r_[0.0, rises[1:-1].cumsum()]
        self._y = np.r_[low - rises[0], inner, inner[-1] + rises[-1]]
        self._by_knot = np.vstack([np.zeros(len(log_slopes)), (rises[:, None] * shares)[1:-1].cumsum(axis=0)])

    def __call__(self, x: Array) -> Array:
        return np.interp(x, self._x, self._y)

    def inverse(self, y: Array) -> Array:
        return np.interp(y, self._y, self._x)

    def slope(self, x: Array) -> Array:
        return np.exp(self.shares(x) @ self.log_slopes)

    def shares(self, x: Array) -> Array:
        """(len(x), knots): how much each knot adds to the log-slope at x."""
        knots = np.linspace(self.low, self.high, len(self.log_slopes))
        return np.column_stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))])

    def sensitivity(self, x: Array) -> Array:
        """(len(x), knots): the derivative of f(x) by each log-slope, for x within the data."""
        return np.column_stack([np.interp(x, self._inner, column) for column in self._by_knot.T])


class Curves:
    """The curves of some channels, by their index on the last axis. The other channels are straight."""

    def __init__(self, curves: Mapping[int, Curve] | None = None) -> None:
        self.of = dict(curves or {})

    def apply(self, values: Array) -> Array:
        """Without any curve, this and `undo` return `values` itself."""
        if self.of:
            values = values.copy()
            for i, curve in self.of.items():
                values[..., i] = curve(values[..., i])
        return values

    def undo(self, values: Array) -> Array:
        if self.of:
            values = values.copy()
            for i, curve in self.of.items():
                values[..., i] = curve.inverse(values[..., i])
        return values
