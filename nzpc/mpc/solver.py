"""OSQP, set up once and then updated in place.

The problem min ½xᵀHx + gᵀx, lower ≤ Ax ≤ upper reaches OSQP in the variable z = Lᵀ(x − x₀), where H = LLᵀ and
x₀ is the unconstrained optimum, with each constraint scaled to unit length. Its cost is then ½‖z‖² at every
tick, one tolerance suits every rig, and while no constraint is active the warm start z = 0 is the answer.
"""

import signal

import numpy as np
import osqp
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri
from scipy.optimize import nnls

from nzpc.arrays import Array
from nzpc.result import Failure, NoPlanError

FAR = 1e9  # stands for an open limit, in scaled units
_RHO = 1.0
_NO_TIME_LIMIT = 1e10
_SHORTEST_ROW = 1e-9
_PATIENCE = 20  # iterations, after which an active set is quicker
_SOLVED = int(osqp.SolverStatus.OSQP_SOLVED)
_ANSWERED = {_SOLVED, int(osqp.SolverStatus.OSQP_SOLVED_INACCURATE)}
_TOO_LATE = int(osqp.SolverStatus.OSQP_TIME_LIMIT_REACHED)
_INTERRUPTED = int(osqp.SolverStatus.OSQP_SIGINT)
_FAILURES = {
    int(osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE): Failure.INFEASIBLE,
    int(osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE_INACCURATE): Failure.INFEASIBLE,
    _TOO_LATE: Failure.LATE,
}


class Solver:
    """Solves problems of one fixed shape.

    `coupled` marks the entries of H that may be non-zero, which must form dense blocks on its diagonal, and
    `used` marks those of A. OSQP is slow to settle many nearly parallel constraints, as when an input is
    saturated over a long look-ahead. With `seeded` it is then restarted from an active-set estimate.
    Such a problem is loaded seldom, so H is inverted once, which makes each solve quicker.
    """

    def __init__(self, coupled: NDArray[np.bool_], used: NDArray[np.bool_], *, seeded: bool = False) -> None:
        rows, columns = used.shape
        pattern = sparse.csc_matrix((used.astype(float) @ np.triu(coupled) > 0).astype(float))
        self._entries = pattern.indices + rows * np.repeat(np.arange(columns), np.diff(pattern.indptr))
        self._seeded = seeded
        wrapper = osqp.OSQP(algebra="builtin")
        wrapper.setup(
            sparse.identity(columns, format="csc"),
            np.zeros(columns),
            pattern,
            -np.ones(rows),
            np.ones(rows),
            verbose=False,
            polishing=False,  # it prints, whatever `verbose` says
            scaling=0,  # OSQP would keep the scaling of the placeholder values
            rho=_RHO,
            rho_is_vec=False,
            eps_abs=1e-6,
            eps_rel=1e-7,
            check_dualgap=False,
            max_iter=_PATIENCE if seeded else 4000,
            check_termination=5,
            adaptive_rho_interval=25,  # by count and never by time, so that a run repeats
        )
        # The wrapper's update hides errors, and with its solve costs more than a small problem does.
        self._osqp = wrapper._solver
        self._settings = wrapper.settings
        self._time_limit: float | None = None
        self._ones = np.ones(columns)
        self._cold = np.zeros(columns), np.zeros(rows)

    def load(self, hessian: Array, matrix: Array) -> None:
        """Set H, of which the lower triangle is read, and A. Raises NoPlanError."""
        self._factor, indefinite = dpotrf(hessian, lower=1)
        rows = dtrsm(1.0, self._factor, matrix, side=1, lower=1, trans_a=1)
        self._matrix, self._lengths = matrix, np.sqrt((rows * rows).dot(self._ones)) + _SHORTEST_ROW
        if indefinite or not self._lengths.sum() < np.inf:
            raise NoPlanError(Failure.MODEL)
        rows /= self._lengths[:, None]
        self._rows = rows
        if self._seeded:
            self._back = dtrtri(self._factor, lower=1)[0].T
            self._inverse = self._back @ self._back.T
        # After a refused update OSQP would solve the old problem, and call it solved.
        if self._osqp.update_data_mat(None, None, rows.ravel("F").take(self._entries), None):
            raise NoPlanError(Failure.SOLVER)

    def solve(self, gradient: Array, bounds: Array, time_limit: float | None) -> Array:
        """Return x, or raise NoPlanError. `bounds` is (2, rows), and lower must not be above upper."""
        descent = self._inverse.dot(gradient) if self._seeded else dpotrs(self._factor, gradient, lower=1)[0]
        limits = bounds + self._matrix.dot(descent)
        limits /= self._lengths
        if not abs(np.add.reduce(limits, axis=None)) < np.inf:  # one NaN would poison every later solve
            raise NoPlanError(Failure.MODEL)
        if time_limit != self._time_limit:
            self._time_limit = time_limit
            self._settings.time_limit = time_limit or _NO_TIME_LIMIT
            self._osqp.update_settings(self._settings)
        if self._osqp.update_data_vec(None, limits[0], limits[1]):
            raise NoPlanError(Failure.SOLVER)
        self._osqp.solve()
        status = self._osqp.info.status_val
        if self._seeded and status not in (_SOLVED, _TOO_LATE, _INTERRUPTED):
            self._osqp.warm_start(*_least_distance(self._rows, limits))
            self._osqp.solve()
            status = self._osqp.info.status_val
        if status in _ANSWERED:
            z = self._osqp.solution.x
            return (self._back.dot(z) if self._seeded else dtrsv(self._factor, z, lower=1, trans=1)) - descent
        self.reset()
        if status == _INTERRUPTED:
            signal.raise_signal(signal.SIGINT)  # OSQP took the signal that was meant for the program
        raise NoPlanError(_FAILURES.get(status, Failure.SOLVER))

    def reset(self) -> None:
        """Start the next solve cold: the iterate and step size of a failure cause further failures."""
        self._osqp.warm_start(*self._cold)
        self._osqp.update_rho(_RHO)


def _least_distance(rows: Array, limits: Array) -> tuple[Array, Array]:
    """The shortest z with rows·z within `limits`, and its multipliers (Lawson and Hanson, chapter 23)."""
    sides = np.concatenate([limits[0], -limits[1]])
    scale = max(sides.max(), _SHORTEST_ROW)
    near = np.flatnonzero(sides > -FAR / 1e3)
    sign, row = np.where(near < len(rows), 1.0, -1.0), near % len(rows)
    system, target = np.vstack([rows[row].T * sign, sides[near] / scale]), np.zeros(rows.shape[1] + 1)
    target[-1] = 1.0
    try:
        weights = nnls(system, target)[0]
    except RuntimeError:  # out of iterations
        raise NoPlanError(Failure.SOLVER) from None
    weights *= scale / max(1 - system[-1].dot(weights), 1e-14)
    return system[:-1].dot(weights), np.bincount(row, -sign * weights, len(rows)).astype(float)
