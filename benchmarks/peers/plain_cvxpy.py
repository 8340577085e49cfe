"""The paper's method as one would first write it: a least-squares fit in numpy, and its problem in CVXPY.

All that changes between ticks is a parameter, so CVXPY compiles the problem once. Clarabel solves it,
being faster here than OSQP through CVXPY. It shares no code with the controller, and must give the inputs of
`method = "paper"`. H must be square.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from benchmarks import reactor
from nzpc import Episode, Failure, Result, Settings, Status, Targets
from nzpc.arrays import Array
from nzpc.episode import pairs


class PlainCvxpy:
    def __init__(self, settings: Settings, episodes: Sequence[Episode]) -> None:
        assert settings.assumptions is not None
        self._known, self._horizon = settings.assumptions, settings.horizon
        self._window = np.hstack(pairs(episodes))[-settings.window :]  # rows [y, u, y⁺]
        self._last: Array | None = None

        horizon, n_y, n_u = settings.horizon, len(settings.outputs), len(settings.inputs)
        self._A, self._B = cp.Parameter((n_y, n_y)), cp.Parameter((n_y, n_u))
        self._offset, self._now = cp.Parameter(n_y), cp.Parameter(n_y)
        self._half_width = cp.Parameter((horizon, n_y))
        self._u, y, centre = (cp.Variable(s) for s in ((horizon, n_u), (horizon, n_y), (horizon + 1, n_y)))
        y_min, y_max = np.array([(o.min, o.max) for o in settings.outputs]).T
        u_min, u_max = np.array([(i.min, i.max) for i in settings.inputs]).T
        cost, constraints = cp.Constant(0), [centre[0] == self._now]
        for k in range(horizon):
            u, low, high = (
                self._u[k],
                centre[k + 1] - self._half_width[k],
                centre[k + 1] + self._half_width[k],
            )
            cost += cp.quad_form(y[k], reactor.Q) + cp.quad_form(u - reactor.U_REFERENCE, reactor.R)
            constraints += [centre[k + 1] == self._A @ centre[k] + self._B @ u + self._offset]
            constraints += [u_min <= u, u <= u_max, y_min <= low, low <= y[k], y[k] <= high, high <= y_max]
        self._problem = cp.Problem(cp.Minimize(cost), constraints)
        self._problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)

    def step(self, y: Array, *, targets: Targets | None = None) -> Result:
        if self._last is not None:
            self._window = np.vstack([self._window[1:], np.r_[self._last, y]])
        self._now.value = y
        self._learn(len(y))
        self._problem.solve(cp.CLARABEL)
        if self._problem.status == cp.OPTIMAL:
            result = Result(self._u.value[0], Status.OPTIMAL)
        else:
            result = Result(reactor.U_REFERENCE, Status.SAFE, Failure.SOLVER)
        self._last = np.r_[y, result.u]
        return result

    def _learn(self, n_y: int) -> None:
        """Algorithm 1. The noise enters twice: within Z_L, and again in the recursion."""
        regressors, after = np.hsplit(self._window, [-n_y])
        model = np.linalg.lstsq(np.c_[regressors, np.ones(len(after))], after)[0][:-1].T
        residuals = after - regressors @ model.T
        low, high = residuals.min(axis=0), residuals.max(axis=0)
        A, B = np.hsplit(model, [n_y])
        v = self._known.measurement_noise.generators
        w = self._known.output_matrix @ self._known.process_noise.generators
        added = np.hstack([np.diag((high - low) / 2 + self._known.epsilon), 2 * A @ v, 2 * v, 2 * w])
        generators, half_width = np.empty((n_y, 0)), []
        for _ in range(self._horizon):
            generators = np.hstack([A @ generators, added])
            half_width.append(np.abs(generators).sum(axis=1))
        self._A.value, self._B.value, self._offset.value = A, B, (low + high) / 2
        self._half_width.value = np.array(half_width)
