"""Set-points and limits over the horizon, checked, scaled and stacked tick by tick."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array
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
        self._scaling = scaling
        outputs = [(np.nan if o.setpoint is None else o.setpoint, o.min, o.max) for o in settings.outputs]
        inputs = [(i.min, i.max) for i in settings.inputs]
        self._y, self._u = (
            np.repeat(np.array(rows, dtype=float).T[:, None], settings.horizon, axis=1)
            for rows in (outputs, inputs)
        )
        self._u_limits = scaling.u.apply(self._u).reshape(2, -1)
        self._tracked = np.ones(self._y[0].size)
        self._referenced = np.array([i.reference is not None for i in settings.inputs])
        self._u_reference = self._scaled_reference([i.reference or 0.0 for i in settings.inputs])

    def __call__(self, targets: Targets) -> References:
        """While the same outputs have set-points, each result has the same object as its `tracked`."""
        y = _table(self._y, setpoint=targets.setpoint, y_min=targets.y_min, y_max=targets.y_max)
        y = np.minimum(np.maximum(self._scaling.y.apply(y), -FAR), FAR).reshape(3, -1)
        setpoint, u, u_limits = y[0], self._u, self._u_limits
        tracked = setpoint == setpoint
        if (tracked != self._tracked).any():
            self._tracked = tracked.astype(float)
        setpoint[~tracked] = 0.0
        if np.abs(setpoint).max() == FAR:
            raise ValueError("a setpoint must be finite, or NaN for none")
        if targets.u_min is not None or targets.u_max is not None:
            u = _table(u, u_min=targets.u_min, u_max=targets.u_max).clip(*self._u)
            u_limits = self._scaling.u.apply(u).reshape(2, -1)
        reference = (
            self._u_reference if targets.reference is None else self._scaled_reference(targets.reference)
        )
        return References(setpoint, self._tracked, y[1:], u_limits, u[0], u[1], reference)

    def _scaled_reference(self, given: ArrayLike) -> Array:
        values = np.asarray(given, dtype=float)
        if values.shape != self._referenced.shape or not np.isfinite(values[self._referenced]).all():
            raise ValueError("reference must have one value for each input, finite where the input has one")
        return np.where(self._referenced, self._scaling.u.apply(values), 0.0)


def _table(defaults: Array, **given: ArrayLike | None) -> Array:
    """`defaults` (rows, N, channels) with the given rows in place. The last two are the limits."""
    table = defaults.copy()
    for row, (name, value) in zip(table, given.items(), strict=True):
        if value is not None:
            values = np.asarray(value, dtype=float)
            if values.shape not in (row.shape, row.shape[1:]):
                raise ValueError(f"{name} must be one row of {row.shape[1]}, or {len(row)} such rows")
            row[:] = values
    if not (table[-2] <= table[-1]).all():
        raise ValueError(
            "a lower limit must not be above its upper limit, and an open one is ±inf, never NaN"
        )
    return table
