"""Keeps the outputs with a `max_rate` from changing faster than that."""

import numpy as np

from nzpc.arrays import INWARDS, Array
from nzpc.model import tuning
from nzpc.model.curve import Curves
from nzpc.model.scaling import Scale
from nzpc.mpc.qp import QuadraticProgram
from nzpc.mpc.solver import FAR
from nzpc.settings import Settings


class RateBounds:
    """The aim becomes a ramp, which the loop follows as calmly as any. The QP's rows stop it overshooting."""

    def __init__(self, settings: Settings, scale: Scale, qp: QuadraticProgram) -> None:
        self._qp = qp
        self._rate = np.minimum([o.max_rate or np.inf for o in settings.outputs] / scale.size, FAR)
        self._ramp = tuning.CRUISE * np.outer(qp.grid.points + 1, self._rate)

    def ramped(self, aim: Array, y: Array) -> Array:
        """As much of the way from `y` to the `aim` at each point as the rates allow."""
        return aim.reshape(self._ramp.shape).clip(y - self._ramp, y + self._ramp).ravel()

    def update(self, g: Curves, z: Array, free: Array) -> None:
        """Set the QP's bounds from the present outputs `z`, and from their course if the inputs are held."""
        qp, y = self._qp, g.undo(z)
        limits = np.tile(g.apply(y - INWARDS * tuning.CEILING * self._rate) - z, len(qp.grid.points))[
            :, qp.rated
        ]
        room = INWARDS * (qp.slopes @ (free - np.resize(z, len(free))) - limits)
        # A slope that is too steep already is undone only as fast as any error.
        share = np.where(room > 0, 1 / (1 + tuning.PLAN_GAIN_ERROR), 1 - qp.tolerated[qp.rated])
        bounds = -INWARDS * room * share
        qp.rate_bounds[:] = np.minimum(*bounds), np.maximum(*bounds)
