"""min ½‖z‖², lower ≤ rows·z ≤ upper, by OSQP, which is set up once and then updated in place."""

import signal
import time

import daqp
import numpy as np
import osqp
from numpy.typing import NDArray
from scipy import sparse

from nzpc.arrays import Array
from nzpc.result import Failure, NoPlanError

_RHO = 1.0
_TOLERANCE = 1e-6
_NO_TIME_LIMIT = 1e10
# With its own `sing_tol`, DAQP takes an unstable model's nearly parallel limits for a contradiction.
_DAQP_SETTINGS = {"primal_tol": _TOLERANCE / 10, "sing_tol": 1e-14, "eq_reduction": daqp.EQ_REDUCTION_OFF}
_ANSWERED = {int(osqp.SolverStatus.OSQP_SOLVED), int(osqp.SolverStatus.OSQP_SOLVED_INACCURATE)}
_INTERRUPTED = int(osqp.SolverStatus.OSQP_SIGINT)
_FAILURES = {
    int(osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE): Failure.INFEASIBLE,
    int(osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE_INACCURATE): Failure.INFEASIBLE,
    int(osqp.SolverStatus.OSQP_TIME_LIMIT_REACHED): Failure.LATE,
}


class Projection:
    """`used` marks the entries of the rows that may be non-zero. Each solve starts from the last answer."""

    _CHECK_EVERY = 5  # iterations

    def __init__(self, used: NDArray[np.bool_]) -> None:
        (rows, columns), pattern = used.shape, sparse.csc_matrix(used.astype(float))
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
        self._info, self._solution = self._osqp.info, self._osqp.solution  # each solve fills them in
        self._settings = wrapper.settings
        self._time_limit: float | None = None
        self._cold = np.zeros(columns), np.zeros(rows)

    def load(self, rows: Array) -> None:
        # After a refused update OSQP would solve the old problem, and call it solved.
        if self._osqp.update_data_mat(None, None, rows.ravel("F").take(self._entries), None):
            raise NoPlanError(Failure.SOLVER)

    def solve(self, limits: Array, time_limit: float | None) -> Array:
        """z, or raise NoPlanError. `limits` is (2, rows), finite, and in C's order: any other is misread."""
        if time_limit != self._time_limit:
            self._time_limit = time_limit
            self._settings.time_limit = time_limit or _NO_TIME_LIMIT
            self._osqp.update_settings(self._settings)
        if self._osqp.update_data_vec(None, limits[0], limits[1]):
            raise NoPlanError(Failure.SOLVER)
        self._osqp.solve()
        status = self._info.status_val
        if status in _ANSWERED:
            return self._solution.x
        self.reset()
        if status == _INTERRUPTED:
            signal.raise_signal(signal.SIGINT)  # OSQP took the signal that was meant for the program
        raise NoPlanError(_FAILURES.get(status, Failure.SOLVER))

    def reset(self) -> None:
        """Start the next solve cold: the iterate and step size of a failure cause further failures."""
        self._osqp.warm_start(*self._cold)
        self._osqp.update_rho(_RHO)


class SeededProjection(Projection):
    """OSQP is slow to settle nearly parallel rows, as when an input is saturated over a long look-ahead.

    So it starts from the answer of DAQP, an active-set method that goes on from its last set, and mostly ends
    after one iteration.
    """

    _CHECK_EVERY = 1

    def load(self, rows: Array) -> None:
        super().load(rows)
        (count, columns), self._daqp = rows.shape, daqp.Model()
        self._daqp.settings = _DAQP_SETTINGS
        self._inactive, self._daqp_limit = np.zeros(count, dtype=np.intc), 0.0
        problem = np.eye(columns), None, np.ascontiguousarray(rows)
        if self._daqp.setup(*problem, np.ones(count), -np.ones(count))[0] < 0:
            raise NoPlanError(Failure.SOLVER)

    def reset(self) -> None:
        super().reset()
        self._daqp.update(sense=self._inactive.copy())

    def solve(self, limits: Array, time_limit: float | None) -> Array:
        began = time.perf_counter()
        if (time_limit or 0.0) != self._daqp_limit:
            self._daqp_limit = time_limit or 0.0
            self._daqp.settings = {"time_limit": self._daqp_limit}
        refused = self._daqp.update(bupper=limits[1], blower=limits[0])
        z, _, status, found = self._daqp.solve()
        if refused or status < 0:  # OSQP decides alone, from its last answer
            self._daqp.update(sense=self._inactive.copy())
        else:
            self._osqp.warm_start(z, found["lam"])
        return super().solve(limits, time_left(time_limit, began))


def time_left(time_limit: float | None, began: float) -> float | None:
    """Since `began`, by `time.perf_counter`. Raises NoPlanError if there is none."""
    if time_limit and (time_limit := time_limit - (time.perf_counter() - began)) <= 0:
        raise NoPlanError(Failure.LATE)
    return time_limit
