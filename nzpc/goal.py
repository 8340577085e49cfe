"""Set-points and limits over the horizon, checked, scaled and stacked tick by tick."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array
from nzpc.result import Targets
from nzpc.scaling import Scaling
from nzpc.settings import Settings
from nzpc.solver import FAR


@dataclass(frozen=True, eq=False)
class Goal:
    setpoint: Array  # (N·n_y,), 0 where there is none
    tracked: Array  # (N·n_y,), 1 where there is a set-point
    y_limits: Array  # (2, N·n_y)
    u_limits: Array  # (2, N·n_u)
    u_min: Array  # (N, n_u), in the rig's units
    u_max: Array

    @classmethod
    def of(cls, targets: Targets, settings: Settings, scaling: Scaling) -> "Goal":
        def table(name: str, value: ArrayLike | None, default: list[float]) -> Array:
            rows = np.array(default if value is None else value, dtype=float)
            if rows.shape not in ((len(default),), (settings.horizon, len(default))):
                raise ValueError(f"{name} must be one row of {len(default)}, or {settings.horizon} such rows")
            if name != "setpoint" and np.isnan(rows).any():
                raise ValueError(f"{name} must not hold NaN: an open limit is an infinity")
            return np.broadcast_to(rows, (settings.horizon, len(default)))

        outputs, inputs = settings.outputs, settings.inputs
        setpoint = table(
            "setpoint", targets.setpoint, [np.nan if o.setpoint is None else o.setpoint for o in outputs]
        )
        y_min = table("y_min", targets.y_min, [o.min for o in outputs])
        y_max = table("y_max", targets.y_max, [o.max for o in outputs])
        lowest, highest = [i.min for i in inputs], [i.max for i in inputs]
        u_min = table("u_min", targets.u_min, lowest).clip(lowest, highest)
        u_max = table("u_max", targets.u_max, highest).clip(lowest, highest)
        if np.isinf(setpoint).any():
            raise ValueError("a setpoint must be finite, or NaN for none")
        if (y_min > y_max).any() or (u_min > u_max).any():
            raise ValueError("a lower limit must not be above its upper limit")
        return cls(
            setpoint=np.nan_to_num(scaling.y.apply(setpoint)).ravel(),
            tracked=1.0 - np.isnan(setpoint).ravel(),
            y_limits=scaling.y.apply(np.array([y_min, y_max])).clip(-FAR, FAR).reshape(2, -1),
            u_limits=scaling.u.apply(np.array([u_min, u_max])).reshape(2, -1),
            u_min=u_min,
            u_max=u_max,
        )
