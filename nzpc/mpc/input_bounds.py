"""How far from the present inputs a plan may go: their limits, their step limits, and the data's reach."""

import numpy as np

from nzpc.arrays import INWARDS, Array, around
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.model import tuning
from nzpc.model.scaling import Scale
from nzpc.mpc.plan import INPUT_TOLERANCE
from nzpc.mpc.qp import QuadraticProgram
from nzpc.mpc.solver import FAR
from nzpc.settings import Settings

_OUTWARDS = -INWARDS


class InputBounds:
    """Sets the QP's bounds on the inputs, knot by knot. Two rows are the lower and the upper side."""

    def __init__(
        self, settings: Settings, scale: Scale, learner: AdaptiveLearner, qp: QuadraticProgram
    ) -> None:
        self._qp, self._f, self._n_u = qp, learner.model.f, len(settings.inputs)
        f, n_u, knots = self._f, self._n_u, qp.grid.knots
        self.each_input = np.tile(np.arange(n_u), len(knots))
        self._reach = np.full((2, len(self.each_input)), FAR)  # how far each knot may lie below and above

        # To ask for more than an actuator's slew rate gains nothing. Past the first tick, a step limit is
        # kept where its input's curve is flattest.
        fastest = [learner.slew_rates.get(i, FAR) for i in range(n_u)]
        self._max_step = np.minimum([i.max_step or FAR for i in settings.inputs] / scale.size, fastest)
        rate = self._max_step * [np.exp(f.of[i].log_slopes.min()) if i in f.of else 1.0 for i in range(n_u)]
        qp.step_bounds[:] = _OUTWARDS * np.outer(np.diff(knots), rate).ravel()[qp.stepped]
        self._later_reach = INWARDS * np.outer(knots, rate).ravel() if qp.stepped.any() else None

        # A plan counts on several inputs' effects to cancel, which far beyond the data they need not. So an
        # input only goes there slowly. The way to the safe values, where it starts, is free.
        familiar = learner.tried - INWARDS * tuning.FAMILIAR * np.ptp(learner.tried, axis=0)
        familiar = np.array(around(familiar, learner.u))
        self._has_untried = n_u > 1 and bool((np.abs(familiar) < 1).any())
        self._familiar = f.apply(familiar).take(self.each_input, axis=1)
        self._untried_rate = np.repeat(knots + 1, n_u) * tuning.UNTRIED_RATE / learner.timing.stretches.min()

    def limit(self, u_limits: Array) -> None:
        """Take the scaled limits over the horizon."""
        self._v_limits = self._f.apply(self._qp.grid.knot_limits(u_limits)).reshape(2, -1)
        self._inside = (self._v_limits[:, : self._n_u] + INWARDS * INPUT_TOLERANCE).tolist()

    def count_free(self, plan: Array) -> int:
        """How many inputs a plan's first move leaves within their limits."""
        return sum([low < v < high for low, high, v in zip(*self._inside, plan.tolist(), strict=False)])

    def update(self, present: Array, largest_moves: Array) -> None:
        """`present` has the inputs at each knot. The hard limits come before any other bound."""
        bounds, reach, n_u = self._qp.input_bounds, self._reach, self._n_u
        np.subtract(self._v_limits, present, out=bounds)
        reach[:, :n_u] = largest_moves
        if self._has_untried:
            reach = np.minimum(
                reach, np.maximum(INWARDS * (present - self._familiar), 0.0) + self._untried_rate
            )
        bounds[:] = np.minimum(np.maximum(reach * _OUTWARDS, bounds[0]), bounds[1])
        if self._later_reach is not None:
            v = present[:n_u]
            first = self._f.apply(self._f.undo(v) - INWARDS * self._max_step) - v
            bounds.clip(*(first.take(self.each_input, axis=1) - self._later_reach), out=bounds)
