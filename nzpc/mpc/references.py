"""Set-points and limits over the horizon, checked, scaled and stacked tick by tick."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, Index, largest, spread
from nzpc.model.scaling import Scaling
from nzpc.mpc.solver import FAR
from nzpc.result import Targets
from nzpc.settings import Settings


class References(NamedTuple):
    setpoint: Array  # (N·n_y,), 0 where there is none
    tracked: Array  # (N·n_y,), 1 where there is a set-point
    y_limits: Array  # (2, N·n_y)
    u_limits: Array  # (2, N·n_u)
    u_min: Array  # (N, n_u), in the rig's units
    u_max: Array
    u_reference: Array  # (n_u,), scaled, and 0 for an input without a reference


class ReferenceMaker:
    """A ramp brings new targets at every tick, so what does not change is worked out once."""

    def __init__(self, settings: Settings, scaling: Scaling) -> None:
        self._scaling, self._y_scale = scaling, scaling.y.tiled(settings.horizon)
        outputs = [(np.nan if o.setpoint is None else o.setpoint, o.min, o.max) for o in settings.outputs]
        inputs = [(i.min, i.max) for i in settings.inputs]
        y, self._u = (
            np.repeat(np.array(rows, dtype=float).T[:, None], settings.horizon, axis=1)
            for rows in (outputs, inputs)
        )
        self._setpoint, self._y = y[0], y[1:]
        self._y_limits = self._scaled_limits(self._y)
        self._u_limits = scaling.u.apply(self._u).reshape(2, -1)
        self._tracked = self._all_tracked = np.ones(self._setpoint.size)
        self._referenced = np.array([i.reference is not None for i in settings.inputs])
        self._u_reference = self._scaled_reference([i.reference or 0.0 for i in settings.inputs])

    def __call__(self, targets: Targets) -> References:
        """While the same outputs have set-points, each result has the same object as its `tracked`.

        So it is with the settings' own limits.
        """
        setpoint = self._y_scale.apply(_rows("setpoint", targets.setpoint, self._setpoint)).ravel()
        tracked, y_limits, u, u_limits = self._all_tracked, self._y_limits, self._u, self._u_limits
        if not largest(np.abs(setpoint)) < FAR:
            tracked, setpoint = 1.0 - np.isnan(setpoint), np.where(np.isnan(setpoint), 0.0, setpoint)
            if largest(np.abs(setpoint)) >= FAR:
                raise ValueError("a setpoint must be finite, or NaN for none")
        if tracked is not self._tracked and (tracked != self._tracked).any():
            self._tracked = tracked
        if targets.y_min is not None or targets.y_max is not None:
            y_limits = self._scaled_limits(_limits("y", targets.y_min, targets.y_max, self._y))
        if targets.u_min is not None or targets.u_max is not None:
            u = _limits("u", targets.u_min, targets.u_max, u).clip(*self._u)
            u_limits = self._scaling.u.apply(u).reshape(2, -1)
        reference = (
            self._u_reference if targets.reference is None else self._scaled_reference(targets.reference)
        )
        return References(setpoint, self._tracked, y_limits, u_limits, u[0], u[1], reference)

    def _scaled_limits(self, limits: Array) -> Array:
        return np.minimum(np.maximum(self._y_scale.apply(limits), -FAR), FAR).reshape(2, -1)

    def _scaled_reference(self, given: ArrayLike) -> Array:
        values = np.asarray(given, dtype=float)
        if values.shape != self._referenced.shape or not np.isfinite(values[self._referenced]).all():
            raise ValueError("reference must have one value for each input, finite where the input has one")
        return np.where(self._referenced, self._scaling.u.apply(values), 0.0)


def _rows(name: str, given: ArrayLike | None, default: Array) -> Array:
    """(N, channels), as `default` is."""
    if given is None:
        return default
    values = np.array(given, dtype=float)
    if values.shape == default.shape[1:]:
        return values[_each_row(default.shape)]
    if values.shape != default.shape:
        raise ValueError(f"{name} must be one row of {default.shape[1]}, or {len(default)} such rows")
    return values


@cache
def _each_row(shape: tuple[int, ...]) -> Index:
    return spread(shape[1], shape)


def _limits(name: str, low: ArrayLike | None, high: ArrayLike | None, default: Array) -> Array:
    """(2, N, channels), as `default` is."""
    limits = np.array([_rows(f"{name}_min", low, default[0]), _rows(f"{name}_max", high, default[1])])
    if not (limits[0] <= limits[1]).all():
        raise ValueError(
            "a lower limit must not be above its upper limit, and an open one is ±inf, never NaN"
        )
    return limits
