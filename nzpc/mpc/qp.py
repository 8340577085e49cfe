"""The optimal control problem, condensed to the planned inputs.

The tube's centre is free + gain·plan and its width is given, so "the whole tube inside the limits" is a pair
of tightened bounds on the centre.
"""

from enum import Enum, auto

import numpy as np

from nzpc.arrays import Array
from nzpc.mpc.cost import Cost
from nzpc.mpc.references import References
from nzpc.mpc.solver import FAR, Solver
from nzpc.result import Failure, NoPlanError

_VIOLATION_WEIGHT = 1e3  # against the largest tracking weight
_INWARDS = np.array([[1.0], [-1.0]])


def clearance(half_width: Array) -> Array:
    """How near to a limit the controller aims, given the tube's (N, n_y) half-widths.

    Aiming where the tube just touches would let noise switch the limit on and off, and shake the inputs.
    """
    return half_width[-1] + 0.5 * half_width[0]


class Form(Enum):
    """The last two forms have one more variable s for each predicted output."""

    NOMINAL = auto()  # the cost is on the centre
    PAPER = auto()  # the cost is on centre + s, the best point within the tube
    RELAXED = auto()  # as NOMINAL, but the limits hold for centre + s, and s costs dearly


class QuadraticProgram:
    """One form of the problem with its solver.

    The variables are the plan from its last entry to its first, then s. In that order the solver's change
    of variables keeps the constraints triangular.
    """

    def __init__(self, form: Form, cost: Cost, max_step: Array, horizon: int) -> None:
        self._form, self._cost = form, cost
        n_u = len(max_step)
        n_plan, n_tube = horizon * n_u, len(cost.Q)
        n_extra = 0 if form is Form.NOMINAL else n_tube
        self._hessian = np.zeros((n_plan + n_extra,) * 2, order="F")
        self._gradient = np.zeros(n_plan + n_extra)
        self._plan = slice(n_plan - 1, None, -1)
        self._extra = slice(n_plan, None)

        # Rows: the input limits, the step limits after the first, the output limits, and s within the tube.
        steps = np.tile(max_step, horizon)[n_u:]
        differences = (np.eye(n_plan) - np.eye(n_plan, k=-n_u))[n_u:][steps < FAR]
        first = n_plan + len(differences)
        outputs = slice(first, first + n_tube)
        self._matrix = np.zeros(
            (outputs.stop + n_tube * (form is Form.PAPER), len(self._gradient)), order="F"
        )
        self._bounds = np.zeros((2, len(self._matrix)))
        self._matrix[:first, self._plan] = np.vstack([np.eye(n_plan), differences])
        self._bounds[:, n_plan:first] = -_INWARDS * steps[steps < FAR]
        self._gain = self._matrix[outputs, self._plan]
        self._gain[:] = np.kron(np.tri(horizon), np.ones((n_tube // horizon, n_u)))
        self._input_bounds, self._output_bounds = self._bounds[:, :n_plan], self._bounds[:, outputs]
        self._extra_bounds = self._bounds[:, outputs.stop :]

        coupled = np.full(self._hessian.shape, form is Form.PAPER)
        coupled[:n_plan, :n_plan] = True
        np.fill_diagonal(coupled, True)
        if form is not Form.NOMINAL:
            self._matrix[-n_tube:, self._extra] = np.eye(n_tube)
            self._hessian[self._extra, self._extra] = (
                cost.Q if form is Form.PAPER else _VIOLATION_WEIGHT * np.eye(n_tube)
            )
        self.solver = Solver(coupled, self._matrix != 0, best_effort=form is Form.RELAXED)
        self._horizon, self._each_output = horizon, np.tile(np.arange(n_tube // horizon), horizon)
        self._tracked: Array | None = None
        self._Q = cost.Q

    def solve(
        self,
        free: Array,
        gain: Array,
        half_width: Array,
        references: References,
        u_limits: Array,
        last_u: Array,
        time_limit: float | None,
    ) -> Array:
        """The stacked plan (N·n_u,) within `u_limits` (2, N·n_u), or NoPlanError."""
        cost, plan, form = self._cost, self._plan, self._form
        if references.tracked is not self._tracked:
            self._tracked, self._Q = (
                references.tracked,
                cost.Q * np.outer(references.tracked, references.tracked),
            )
            if form is Form.PAPER:
                self._hessian[self._extra, self._extra] = self._Q + np.diag(1 - references.tracked)

        room = references.y_limits + _INWARDS * half_width
        low, high = room[0], room[1]
        if (low > high).any():
            if form is not Form.RELAXED:
                raise NoPlanError(Failure.INFEASIBLE)
            # Where the tube is wider than the limits, the middle is the best place for it.
            room[:] = np.where(low > high, (low + high) / 2, room)
        np.subtract(room, free, out=self._output_bounds)
        self._input_bounds[:] = u_limits
        self._gain[:] = gain

        weighted = self._Q.dot(gain)
        if form is Form.PAPER:
            error = free - references.setpoint
            self._hessian[self._extra, plan] = weighted  # the solver reads the lower triangle
            self._gradient[self._extra] = self._Q.dot(error)
            np.multiply(-_INWARDS, half_width, out=self._extra_bounds)
        else:
            aim = references.y_limits + _INWARDS * clearance(half_width.reshape(self._horizon, -1)).take(
                self._each_output
            )
            middle = (aim[0] + aim[1]) * 0.5
            error = free - np.minimum(
                np.maximum(references.setpoint, np.minimum(aim[0], middle)), np.maximum(aim[1], middle)
            )
        hessian, gradient = cost.of_inputs(gain, references.tracked, last_u)
        self._hessian[plan, plan] = weighted.T.dot(gain) + hessian
        self._gradient[plan] = error.dot(weighted) + gradient
        return self.solver.solve(self._hessian, self._gradient, self._matrix, self._bounds, time_limit)[plan]
