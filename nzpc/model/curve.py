"""The static nonlinearities of a Hammerstein-Wiener model: a rising curve on an input or on an output."""

from collections.abc import Mapping

import numpy as np

from nzpc.arrays import Array
from nzpc.model.tuning import CURVE_SLOPE

_PIECES = 40  # of a curve's table, within the data
_FAR = 1e6  # in scaled units; the table goes on straight to here


class Curve:
    """f(x) = ∫ exp(s(x)) dx, where s is linear between evenly spaced knots from `low` to `high`.

    It rises whatever its `log_slopes` are, so it has an inverse and can never flip a gain. A valve that
    flattens within the data does not stop doing so where the data ends. So with `trend`, s keeps that of its
    outer half for as far again, and only then does the curve go on straight.
    """

    def __init__(self, low: float, high: float, log_slopes: Array, *, trend: bool = True) -> None:
        self.low, self.high, self.log_slopes = low, high, log_slopes
        reach, outer = (high - low) / 2, _PIECES // 2
        x = np.linspace(low - reach, high + reach, 2 * _PIECES + 1)
        middles, within = (x[1:] + x[:-1]) / 2, slice(outer, -outer)
        ends = log_slopes[[0, -1]]
        if trend:
            ends = (2 * ends - log_slopes[len(log_slopes) // 2]).clip(-CURVE_SLOPE, CURVE_SLOPE)
        knots = np.r_[x[0], np.linspace(low, high, len(log_slopes)), x[-1]]
        rises = np.exp(np.interp(middles, knots, np.r_[ends[0], log_slopes, ends[1]])) * np.diff(x)
        y = np.r_[0.0, rises.cumsum()]
        y += low - y[outer]
        self._x, self._inner = np.r_[x[0] - _FAR, x, x[-1] + _FAR], x[within]
        self._y = np.r_[y[0] - _FAR * np.exp(ends[0]), y, y[-1] + _FAR * np.exp(ends[1])]
        by_knot = (rises[within, None] * self.shares(middles[within])).cumsum(axis=0)
        self._by_knot = np.vstack([np.zeros(len(log_slopes)), by_knot])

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

    def apply_rows(self, values: Array, channels: int) -> Array:
        """To rows of so many `channels`, laid end to end."""
        return self.apply(values.reshape(-1, channels)).reshape(values.shape) if self.of else values

    def undo_rows(self, values: Array, channels: int) -> Array:
        return self.undo(values.reshape(-1, channels)).reshape(values.shape) if self.of else values

    def undo(self, values: Array) -> Array:
        if self.of:
            values = values.copy()
            for i, curve in self.of.items():
                values[..., i] = curve.inverse(values[..., i])
        return values
