"""OSQP, set up once and then updated in place.

The problem min ½xᵀHx + gᵀx, lower ≤ Ax ≤ upper reaches OSQP in the variable z = Lᵀ(x − x₀), where H = LLᵀ and
x₀ is the unconstrained optimum, with each constraint scaled to unit length. Its cost is then ½‖z‖² at every
tick, one tolerance suits every rig, and while no constraint is active the warm start z = 0 is the answer.
"""

import signal
import time

import daqp
import numpy as np
import osqp
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from nzpc.arrays import INWARDS, Array
from nzpc.result import Failure, NoPlanError

FAR = 1e9  # stands for an open limit, in scaled units
_RHO = 1.0
_TOLERANCE = 1e-6
_NO_TIME_LIMIT = 1e10
_SHORTEST_ROW = 1e-9
# With its own `sing_tol`, DAQP takes an unstable model's nearly parallel limits for a contradiction.
_DAQP_SETTINGS = {"primal_tol": _TOLERANCE / 10, "sing_tol": 1e-14, "eq_reduction": daqp.EQ_REDUCTION_OFF}
_ANSWERED = {int(osqp.SolverStatus.OSQP_SOLVED), int(osqp.SolverStatus.OSQP_SOLVED_INACCURATE)}
_INTERRUPTED = int(osqp.SolverStatus.OSQP_SIGINT)
_FAILURES = {
    int(osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE): Failure.INFEASIBLE,
    int(osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE_INACCURATE): Failure.INFEASIBLE,
    int(osqp.SolverStatus.OSQP_TIME_LIMIT_REACHED): Failure.LATE,
}


class Solver:
    """Solves problems of one fixed shape.

    `coupled` marks the entries of H that may be non-zero, which must form dense blocks on its diagonal, and
    `used` marks those of A. Each solve starts from the last answer.
    """

    _CHECK_EVERY = 5  # iterations

    def __init__(self, coupled: NDArray[np.bool_], used: NDArray[np.bool_]) -> None:
        rows, columns = used.shape
        pattern = sparse.csc_matrix((used.astype(float) @ np.triu(coupled) > 0).astype(float))
        self._entries = pattern.indices + rows * np.repeat(np.arange(columns), np.diff(pattern.indptr))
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
            eps_abs=_TOLERANCE,
            eps_rel=_TOLERANCE / 10,
            check_dualgap=False,
            check_termination=self._CHECK_EVERY,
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
        # After a refused update OSQP would solve the old problem, and call it solved.
        if self._osqp.update_data_mat(None, None, rows.ravel("F").take(self._entries), None):
            raise NoPlanError(Failure.SOLVER)

    def solve(self, gradient: Array, bounds: Array, time_limit: float | None) -> Array:
        """Return x, or raise NoPlanError. `bounds` is (2, rows), and lower must not be above upper."""
        descent = self._descent(gradient)
        limits = np.add(bounds, self._matrix.dot(descent), order="C")  # both solvers misread other orders
        limits /= self._lengths
        if not abs(np.add.reduce(limits, axis=None)) < np.inf:  # one NaN would poison every later solve
            raise NoPlanError(Failure.MODEL)
        return self._from_optimum(limits, time_limit) - descent

    def _descent(self, gradient: Array) -> Array:
        """−x₀."""
        return dpotrs(self._factor, gradient, lower=1)[0]

    def _from_optimum(self, limits: Array, time_limit: float | None) -> Array | float:
        """x − x₀."""
        return dtrsv(self._factor, self._shortest(limits, time_limit), lower=1, trans=1)

    def _shortest(self, limits: Array, time_limit: float | None) -> Array:
        if time_limit != self._time_limit:
            self._time_limit = time_limit
            self._settings.time_limit = time_limit or _NO_TIME_LIMIT
            self._osqp.update_settings(self._settings)
        if self._osqp.update_data_vec(None, limits[0], limits[1]):
            raise NoPlanError(Failure.SOLVER)
        self._osqp.solve()
        status = self._osqp.info.status_val
        if status in _ANSWERED:
            return self._osqp.solution.x
        self.reset()
        if status == _INTERRUPTED:
            signal.raise_signal(signal.SIGINT)  # OSQP took the signal that was meant for the program
        raise NoPlanError(_FAILURES.get(status, Failure.SOLVER))

    def reset(self) -> None:
        """Start the next solve cold: the iterate and step size of a failure cause further failures."""
        self._osqp.warm_start(*self._cold)
        self._osqp.update_rho(_RHO)


class SeededSolver(Solver):
    """For a problem that is loaded seldom, and has many nearly parallel constraints.

    OSQP is slow to settle those, as when an input is saturated over a long look-ahead. So it starts from the
    answer of DAQP, an active-set method that goes on from its last set, and mostly ends after one iteration.
    While no limit acts, neither is needed.

    The gradient and the answer are those of H's first block. Any further variables are slacks.
    """

    _CHECK_EVERY = 1

    def __init__(self, coupled: NDArray[np.bool_], used: NDArray[np.bool_]) -> None:
        super().__init__(coupled, used)
        self._n = int(coupled[0].sum())

    def load(self, hessian: Array, matrix: Array) -> None:
        super().load(hessian, matrix)
        self._matrix = matrix[:, : self._n]
        self._back = dtrtri(self._factor[: self._n, : self._n], lower=1)[0].T
        self._inverse = self._back @ self._back.T
        (rows, columns), self._daqp = matrix.shape, daqp.Model()
        self._daqp.settings = _DAQP_SETTINGS
        self._inactive = np.zeros(rows, dtype=np.intc)
        problem = np.eye(columns), np.zeros(columns), np.ascontiguousarray(self._rows)
        if self._daqp.setup(*problem, np.ones(rows), -np.ones(rows))[0] < 0:
            raise NoPlanError(Failure.SOLVER)

    def reset(self) -> None:
        super().reset()
        self._daqp.update(sense=self._inactive.copy())

    def _descent(self, gradient: Array) -> Array:
        return self._inverse.dot(gradient)

    def _from_optimum(self, limits: Array, time_limit: float | None) -> Array | float:
        if np.maximum.reduce(limits * INWARDS, axis=None) <= _SHORTEST_ROW:
            return 0.0
        return self._back.dot(self._shortest(limits, time_limit)[: self._n])

    def _shortest(self, limits: Array, time_limit: float | None) -> Array:
        began = time.perf_counter()
        self._daqp.settings = {"time_limit": time_limit or 0.0}
        refused = self._daqp.update(bupper=limits[1], blower=limits[0])
        z, _, status, found = self._daqp.solve()
        if refused or status < 0:  # OSQP decides alone, from its last answer
            self._daqp.update(sense=self._inactive.copy())
        else:
            self._osqp.warm_start(z, found["lam"])
        if time_limit and (time_limit := time_limit - (time.perf_counter() - began)) <= 0:
            raise NoPlanError(Failure.LATE)
        return super()._shortest(limits, time_limit)
