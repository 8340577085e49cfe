"""The paper's optimal control problem, condensed to the planned inputs.

    min Σ ‖centre + s − r‖²_Q + ‖e‖²_R       with |s| ≤ half-width, and the whole tube inside the limits

centre + s is the best point within the tube. e is an input's distance from its reference, or else its move.
"""

from itertools import pairwise

import numpy as np

from nzpc.arrays import INWARDS, Array
from nzpc.learners.recursion import RecursiveLearner
from nzpc.model.scaling import Scaling
from nzpc.mpc.plan import INPUT_TOLERANCE, Plan, fits
from nzpc.mpc.references import References
from nzpc.mpc.solver import FAR, Solver
from nzpc.result import Failure, NoPlanError, Status
from nzpc.settings import Settings

_MOVE_SUPPRESSION = 0.05  # without R, a move costs this share of the squared error that it would undo
# An input that seems to do little must not be free to move: the least effect that it is charged for.
_LEAST_OF_ITS_OWN = 0.1  # of its effect over all the data
_LEAST_OF_THE_STRONGEST = 1e-3  # of the strongest input's


class PaperPlanner:
    """The variables are the plan from its last entry to its first, then s. In that order the solver's change
    of variables keeps the constraints triangular.
    """

    def __init__(self, settings: Settings, scaling: Scaling, learner: RecursiveLearner) -> None:
        self._learner, self._cost = learner, _Cost(settings, scaling, learner.typical_gain())
        self._scale = scaling.u
        horizon, n_u, n_y = settings.horizon, len(settings.inputs), len(settings.outputs)
        self._max_step = np.minimum([i.max_step or np.inf for i in settings.inputs] / scaling.u.size, FAR)
        self._stepped = bool((self._max_step < FAR).any())
        self._reach = np.outer(np.arange(1, horizon + 1), self._max_step).ravel()
        n_plan, n_tube = horizon * n_u, horizon * n_y
        self._hessian = np.zeros((n_plan + n_tube,) * 2, order="F")
        self._gradient = np.zeros(n_plan + n_tube)
        self._plan, self._extra = slice(n_plan - 1, None, -1), slice(n_plan, None)

        # Rows: the input limits, the step limits after the first, the output limits, and s within the tube.
        steps = np.tile(self._max_step, horizon)[n_u:]
        differences = (np.eye(n_plan) - np.eye(n_plan, k=-n_u))[n_u:][steps < FAR]
        first = n_plan + len(differences)
        self._matrix = np.zeros((first + 2 * n_tube, len(self._gradient)), order="F")
        self._bounds = np.zeros((2, len(self._matrix)))
        self._matrix[:first, self._plan] = np.vstack([np.eye(n_plan), differences])
        self._matrix[-n_tube:, self._extra] = np.eye(n_tube)
        self._bounds[:, n_plan:first] = -INWARDS * steps[steps < FAR]
        self._gain = self._matrix[first:-n_tube, self._plan]
        self._gain[:] = np.kron(np.tri(horizon), np.ones((n_y, n_u)))
        self._input_bounds, self._output_bounds = self._bounds[:, :n_plan], self._bounds[:, first:-n_tube]
        self._extra_bounds = self._bounds[:, -n_tube:]
        self._solver = Solver(np.full(self._hessian.shape, True), self._matrix != 0)
        self._tracked: Array | None = None
        self._Q = self._cost.Q

    def plan(self, references: References, time_limit: float | None) -> Plan:
        free, gain, half_width = self._learner.learn()
        limits = references.u_limits
        if self._stepped:  # as far as the step limits let the plan get there
            last = np.resize(self._learner.u, len(self._reach))
            limits = np.minimum(np.maximum(limits, last - self._reach), last + self._reach)
        self._input_bounds[:] = limits
        raw = self._solve(free, gain, half_width, references, time_limit)
        inputs = np.minimum(np.maximum(raw, limits[0]), limits[1])
        if self._stepped:
            self._keep_steps(inputs.reshape(-1, len(self._max_step)))
        centre = free + gain.dot(inputs)
        # Written so that a NaN fails.
        if not (
            np.abs(raw - inputs).max() <= INPUT_TOLERANCE and fits(centre, half_width, references.y_limits)
        ):
            self.reset()
            raise NoPlanError(Failure.SOLVER)
        rows = inputs.reshape(references.u_min.shape)
        unscaled = np.minimum(np.maximum(self._scale.undo(rows), references.u_min), references.u_max)
        return Plan(unscaled, rows[0], centre, half_width, Status.OPTIMAL)

    def _solve(
        self, free: Array, gain: Array, half_width: Array, references: References, time_limit: float | None
    ) -> Array:
        plan, extra, tracked = self._plan, self._extra, references.tracked
        if tracked is not self._tracked:
            self._tracked, self._Q = tracked, self._cost.Q * np.outer(tracked, tracked)
            self._hessian[extra, extra] = self._Q + np.diag(1 - tracked)
        room = references.y_limits + INWARDS * half_width
        if (room[0] > room[1]).any():
            raise NoPlanError(Failure.INFEASIBLE)
        np.subtract(room, free, out=self._output_bounds)
        np.multiply(-INWARDS, half_width, out=self._extra_bounds)
        self._gain[:] = gain

        weighted, error = self._Q.dot(gain), free - references.setpoint
        hessian, gradient = self._cost.of_inputs(gain, references, self._learner.u)
        self._hessian[plan, plan], self._hessian[extra, plan] = weighted.T.dot(gain) + hessian, weighted
        self._gradient[plan], self._gradient[extra] = error.dot(weighted) + gradient, self._Q.dot(error)
        self._solver.load(self._hessian, self._matrix)
        return self._solver.solve(self._gradient, self._bounds, time_limit)[plan]

    def _keep_steps(self, rows: Array) -> None:
        """The first step is already exact. Later ones may be over by the solver's error."""
        if (np.abs(rows[1:] - rows[:-1]) > self._max_step + INPUT_TOLERANCE).any():
            for before, row in pairwise(rows):
                row.clip(before - self._max_step, before + self._max_step, out=row)

    def advance(self, u: Array) -> None:
        """Each plan starts from the learner's present alone."""

    def drop_plan(self, *, restart: bool = False) -> None:
        """No plan is kept."""

    def reset(self) -> None:
        self._solver.reset()

    def state(self) -> dict[str, Array]:
        return {}

    def restore(self, state: dict[str, Array]) -> None:
        """There is nothing to take back."""


class _Cost:
    """Unless Q and R are given, R follows the gain of the present model."""

    def __init__(self, settings: Settings, scaling: Scaling, typical_gain: Array) -> None:
        horizon, n_u = settings.horizon, len(settings.inputs)
        self._follows_gain = settings.Q is None
        self._step = np.tile(np.eye(n_u), (horizon, 1))
        self._each_input = np.tile(np.arange(n_u), horizon)
        effect = np.square(typical_gain @ self._step).sum(axis=0)
        self._least = np.maximum(_LEAST_OF_ITS_OWN * effect, _LEAST_OF_THE_STRONGEST * (effect.max() or 1.0))
        if self._follows_gain:
            Q = np.diag([output.weight for output in settings.outputs])
            R = np.diag([_MOVE_SUPPRESSION * i.weight for i in settings.inputs])
        else:
            Q = np.asarray(settings.Q, dtype=float) * np.outer(scaling.y.size, scaling.y.size)
            R = np.asarray(settings.R, dtype=float) * np.outer(scaling.u.size, scaling.u.size)
        self.Q = np.kron(np.eye(horizon), Q / Q.max())  # (N·n_y, N·n_y), with a largest entry of 1

        moves = np.array([float(i.reference is None) for i in settings.inputs])
        effort = np.eye(horizon * n_u) - np.kron(np.eye(horizon, k=-1), np.diag(moves))
        weighted = effort.T @ np.kron(np.eye(horizon), R / Q.max())
        self._hessian = weighted @ effort
        self._from_reference = -weighted @ self._step
        self._from_last = -weighted[:, :n_u] * moves

    def of_inputs(self, gain: Array, references: References, last_u: Array) -> tuple[Array, Array]:
        """The Hessian and the gradient of the input part, over the stacked plan."""
        gradient = self._from_last.dot(last_u) + self._from_reference.dot(references.u_reference)
        if not self._follows_gain:
            return self._hessian, gradient
        response = gain.dot(self._step)
        effect = np.maximum(references.tracked.dot(response * response), self._least).take(self._each_input)
        return self._hessian * effect, gradient * effect
