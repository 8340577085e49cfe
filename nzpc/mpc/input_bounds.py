"""How far from the present inputs a plan may go: their limits, their step limits, and the data's reach."""

import numpy as np

from nzpc.arrays import INWARDS, ZERO, Array, around
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.model import tuning
from nzpc.model.scaling import Scale
from nzpc.mpc.plan import INPUT_TOLERANCE
from nzpc.mpc.qp import QuadraticProgram
from nzpc.mpc.solver import FAR
from nzpc.settings import Settings


class InputBounds:
    """Sets the QP's bounds on the inputs, knot by knot. Two rows are the lower and the upper side."""

    def __init__(
        self, settings: Settings, scale: Scale, learner: AdaptiveLearner, qp: QuadraticProgram
    ) -> None:
        self._qp, self._f, self._n_u = qp, learner.model.f, len(settings.inputs)
        f, n_u, knots = self._f, self._n_u, qp.grid.knots
        self.each_input = np.tile(np.arange(n_u), len(knots))
        self._each_bound = np.array([learner.model.n_states + self.each_input] * 2)  # in `known`
        self._outwards = -INWARDS * np.ones(len(self.each_input))
        self._each_move = np.array([self.each_input, n_u + self.each_input])
        self._past_first = np.tile(FAR * (np.repeat(knots, n_u) > 0), (2, 1))

        # To ask for more than an actuator's slew rate gains nothing. Past the first tick, a step limit is
        # kept where its input's curve is flattest.
        fastest = [learner.slew_rates.get(i, FAR) for i in range(n_u)]
        self._max_step = np.minimum([i.max_step or FAR for i in settings.inputs] / scale.size, fastest)
        rate = self._max_step * [np.exp(f.of[i].log_slopes.min()) if i in f.of else 1.0 for i in range(n_u)]
        qp.step_bounds[:] = -INWARDS * np.outer(np.diff(knots), rate).ravel()[qp.stepped]
        self._later_reach = INWARDS * np.outer(knots, rate).ravel() if qp.stepped.any() else None

        # A plan counts on several inputs' effects to cancel, which far beyond the data they need not. So an
        # input only goes there slowly. The way to the safe values, where it starts, is free.
        familiar = learner.tried - INWARDS * tuning.FAMILIAR * np.ptp(learner.tried, axis=0)
        familiar = np.array(around(familiar, learner.u))
        self._has_untried = n_u > 1 and bool((np.abs(familiar) < 1).any())
        self._familiar = f.apply(familiar).take(self.each_input, axis=1)
        ticks = np.tile(np.repeat(knots + 1, n_u), (2, 1))
        self._untried_rate = ticks * tuning.UNTRIED_RATE / learner.timing.stretches.min()

    def limit(self, u_limits: Array) -> None:
        """Take the scaled limits over the horizon."""
        limits = self._f.apply(self._qp.grid.knot_limits(u_limits)).reshape(2, -1)
        self._lowest, self._highest = limits[[0, 0]], limits[[1, 1]]
        inside = (limits[:, : self._n_u] + INWARDS * INPUT_TOLERANCE).T.tolist()
        self._inside = [(i, low, high) for i, (low, high) in enumerate(inside)]

    def count_free(self, plan: Array) -> int:
        """How many inputs a plan's first move leaves within their limits."""
        free = 0
        for i, low, high in self._inside:
            free += low < plan.item(i) < high
        return free

    def update(self, known: Array, largest_moves: Array) -> None:
        """From the present inputs. The hard limits come before any other bound."""
        present = known[self._each_bound]
        # How far each knot may lie below and above.
        reach = np.maximum(largest_moves[self._each_move], self._past_first)
        if self._has_untried:
            familiar = np.maximum(self._outwards * (self._familiar - present), ZERO)
            reach = np.minimum(reach, familiar + self._untried_rate)
        bounds = (
            np.minimum(np.maximum(present + reach * self._outwards, self._lowest), self._highest) - present
        )
        if self._later_reach is not None:
            v = present[0, : self._n_u]
            first = self._f.apply(self._f.undo(v) - INWARDS * self._max_step) - v
            bounds.clip(*(first.take(self.each_input, axis=1) - self._later_reach), out=bounds)
        self._qp.input_bounds[...] = bounds
