"""Keeps a plan within the limits that its inputs share."""

import numpy as np

from nzpc.arrays import Array
from nzpc.model.curve import Curves
from nzpc.model.scaling import Scale
from nzpc.mpc.qp import QuadraticProgram
from nzpc.mpc.shared_limits import SharedLimits
from nzpc.settings import Settings

_SLOPE_STEP = 0.05  # a curve's log-slope is rounded to this, since each new value reloads the solver


class SharedBounds:
    """The QP's rows are tangents at the present inputs, because it plans on the far side of their curves."""

    def __init__(self, settings: Settings, scale: Scale, f: Curves, qp: QuadraticProgram) -> None:
        self._scale, self._f, self._qp = scale, f, qp
        self._shared = SharedLimits(settings.shared_limits, settings.inputs)
        self._weights, self._most = self._shared.on_average()
        self._own = np.array([(i.min, i.max) for i in settings.inputs], dtype=float).T
        self._max_step = np.array([i.max_step or np.inf for i in settings.inputs])
        self._rows = np.zeros(0)

    def update(self, v: Array) -> None:
        """Set the QP's rows from the present inputs `v`, after the bounds on each input alone."""
        qp, scaled = self._qp, self._f.undo(v)
        rows = self._weights * self._scale.size
        for i, curve in self._f.of.items():
            if i < len(v):
                slope = (curve(scaled[i] + 1e-3) - curve(scaled[i] - 1e-3)) / 2e-3
                rows[:, i] /= np.exp(_SLOPE_STEP * np.round(np.log(slope) / _SLOPE_STEP))
        if not np.array_equal(rows, self._rows):
            qp.load_shared(rows)
            self._rows = rows
        # The least moves that the other bounds leave are always allowed, so that the QP has an answer.
        forced = np.clip(0.0, *qp.input_bounds).reshape(-1, len(v))
        room = self._most - self._weights @ self._scale.undo(scaled)
        qp.shared_bounds[1] = np.maximum(room, forced @ rows.T).ravel()

    def enforce(self, plan: Array, before: Array, u_min: Array, u_max: Array) -> Array:
        """The plan that follows the inputs `before`, in the rig's units, moved to keep the limits exactly.

        Where not all can hold, `u_min` and `u_max` give way first, and then the step limits.
        """
        shared = self._shared
        for k, row in enumerate(plan):
            reach = np.clip([before - self._max_step, before + self._max_step], *self._own)
            boxes = np.clip([u_min[k], u_max[k]], *reach), reach, self._own
            found = (shared.nearest(row, *box) for box in boxes)
            before = plan[k] = next((u for u in found if u is not None), shared.safe)
        return plan
