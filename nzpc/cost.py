"""The weights of the cost, in scaled units."""

from dataclasses import dataclass

import numpy as np

from nzpc.arrays import Array
from nzpc.scaling import Scaling
from nzpc.settings import Settings

# A move costs this share of the squared tracking error that it would undo over the horizon.
_MOVE_SUPPRESSION = 0.05
_LEAST_EFFECT = 1e-3  # keeps an input that seems to do nothing from being free to move


@dataclass(frozen=True, eq=False)
class Cost:
    """Σ ‖y − r‖²_Q + ‖e‖²_R, where an input's e is its distance from its reference, or else its move.

    The input part is ½·uᵀ·hessian·u + uᵀ·(gradient + from_last·u(t − 1)) over the stacked plan.
    """

    Q: Array  # (N·n_y, N·n_y), with a largest entry of 1
    hessian: Array
    gradient: Array
    from_last: Array

    @classmethod
    def of(cls, settings: Settings, scaling: Scaling, gain: Array) -> "Cost":
        horizon, n_u = settings.horizon, len(settings.inputs)
        if settings.Q is None or settings.R is None:
            Q = np.diag([output.weight for output in settings.outputs])
            step_response = gain.reshape(horizon, len(Q), horizon, n_u).sum(axis=2)
            effect = np.square(step_response).sum(axis=(0, 1))
            effect = np.maximum(effect, _LEAST_EFFECT * (effect.max() or 1.0))
            R = np.diag(_MOVE_SUPPRESSION * effect * [i.weight for i in settings.inputs])
        else:
            Q = np.asarray(settings.Q, dtype=float) * np.outer(scaling.y.size, scaling.y.size)
            R = np.asarray(settings.R, dtype=float) * np.outer(scaling.u.size, scaling.u.size)

        moves = np.array([float(i.reference is None) for i in settings.inputs])
        reference = (1 - moves) * scaling.u.apply(np.array([i.reference or 0.0 for i in settings.inputs]))
        effort = np.eye(horizon * n_u) - np.kron(np.eye(horizon, k=-1), np.diag(moves))
        weighted = effort.T @ np.kron(np.eye(horizon), R / Q.max())
        return cls(
            Q=np.kron(np.eye(horizon), Q / Q.max()),
            hessian=weighted @ effort,
            gradient=-weighted @ np.tile(reference, horizon),
            from_last=-weighted[:, :n_u] * moves,
        )
