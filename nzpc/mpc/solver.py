"""Turns a quadratic program into a projection.

The problem min ½xᵀHx + gᵀx, lower ≤ Ax ≤ upper reaches OSQP in the variable z = Lᵀ(x − x₀), where H = LLᵀ and
x₀ is the unconstrained optimum, with each constraint scaled to unit length. Its cost is then ½‖z‖² at every
tick, one tolerance suits every rig, and while no constraint is active the warm start z = 0 is the answer.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from nzpc.arrays import INWARDS, Array, largest, spread
from nzpc.mpc.projection import Projection, SeededProjection
from nzpc.result import Failure, NoPlanError

FAR = 1e9  # stands for an open limit, in scaled units
_SHORTEST_ROW = 1e-9


class Solver:
    """Solves problems of one fixed shape.

    `coupled` marks the entries of H that may be non-zero, which must form dense blocks on its diagonal, and
    `used` marks those of A.
    """

    _PROJECTION = Projection

    def __init__(self, coupled: NDArray[np.bool_], used: NDArray[np.bool_]) -> None:
        self._used = used.astype(float) @ np.triu(coupled) > 0
        self._whole = self._PROJECTION(self._used)

    def load(self, hessian: Array, matrix: Array) -> None:
        """Set H, of which the lower triangle is read, and A. Raises NoPlanError."""
        self._factor, rows, self._lengths = _factored(hessian, matrix)
        self._matrix = matrix
        self._whole.load(rows)

    def solve(self, gradient: Array, bounds: Array, time_limit: float | None) -> Array:
        """Return x, or raise NoPlanError. `bounds` is (2, rows), and lower must not be above upper."""
        return self._solve(gradient, bounds, time_limit)

    def reset(self) -> None:
        """Start the next solve cold."""
        self._whole.reset()

    def _solve(self, gradient: Array, bounds: Array, time_limit: float | None) -> Array:
        optimum = -dpotrs(self._factor, gradient, lower=1)[0]
        z = self._whole.solve(_scaled(bounds - self._matrix.dot(optimum), self._lengths), time_limit)
        return optimum + dtrsv(self._factor, z, lower=1, trans=1)


class SeededSolver(Solver):
    """For a problem that is loaded seldom. Its first rows are hard, and each further one has a slack.

    The gradient and the answer are those of H's first block, which has no slack. Bounds on the hard rows
    alone leave the others out, which is quicker. While no bound acts, there is nothing to solve.
    """

    _PROJECTION = SeededProjection

    def __init__(self, coupled: NDArray[np.bool_], used: NDArray[np.bool_]) -> None:
        super().__init__(coupled, used)
        self._n = int(coupled[0].sum())
        self._n_hard = len(used) - (len(coupled) - self._n)
        self._hard = SeededProjection(self._used[: self._n_hard, : self._n])

    def load(self, hessian: Array, matrix: Array) -> None:
        factor, rows, lengths = _factored(hessian, matrix)
        n, self._constraints = self._n, {}
        for projection, (count, columns) in ((self._hard, (self._n_hard, n)), (self._whole, rows.shape)):
            projection.load(rows[:count, :columns])
            both, inwards = spread(count, (2, count)), INWARDS * np.ones(count)
            self._constraints[2 * count] = matrix[:count, :n].copy(), both, inwards, lengths[both], projection
        self._back = dtrtri(factor[:n, :n], lower=1)[0].T
        self._descent = -self._back @ self._back.T

    def reset(self) -> None:
        super().reset()
        self._hard.reset()

    def _solve(self, gradient: Array, bounds: Array, time_limit: float | None) -> Array:
        matrix, both_sides, inwards, lengths, projection = self._constraints[bounds.size]
        optimum = self._descent.dot(gradient)
        limits = bounds - matrix.dot(optimum)[both_sides]
        if largest((limits * inwards).ravel()) <= _SHORTEST_ROW:
            return optimum
        return optimum + self._back.dot(projection.solve(_scaled(limits, lengths), time_limit)[: self._n])


def _scaled(limits: Array, lengths: Array) -> Array:
    if not largest(np.abs(limits).ravel()) < np.inf:  # one NaN would poison every later solve
        raise NoPlanError(Failure.MODEL)
    return np.ascontiguousarray(limits / lengths)


def _factored(hessian: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """L, the rows of A·L⁻ᵀ at unit length, and the lengths that they had."""
    factor, indefinite = dpotrf(hessian, lower=1)
    rows = dtrsm(1.0, factor, matrix, side=1, lower=1, trans_a=1)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows)) + _SHORTEST_ROW
    if indefinite or not largest(lengths) < np.inf:
        raise NoPlanError(Failure.MODEL)
    rows /= lengths[:, None]
    return factor, rows, lengths
