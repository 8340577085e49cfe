import numpy as np
import pytest
from scipy.optimize import lsq_linear

from nzpc.mpc.solver import SeededSolver
from nzpc.result import Failure, NoPlanError


def test_many_nearly_parallel_active_limits_still_give_the_exact_optimum():
    rng, n = np.random.default_rng(0), 16
    solver = SeededSolver(np.full((n, n), True), np.eye(n, dtype=bool))
    for _ in range(10):  # one solver throughout, so that a stale matrix would show
        effects = np.vstack([np.tri(40, n) * rng.uniform(0.5, 1.5, n), 0.03 * np.eye(n)])
        wanted = np.r_[rng.normal(size=40).cumsum() * 3, np.zeros(n)]
        solver.load(effects.T @ effects, np.eye(n))
        found = solver.solve(-effects.T @ wanted, np.array([[-1.0] * n, [1.0] * n]), None)
        assert found == pytest.approx(lsq_linear(effects, wanted, (-1, 1), method="bvls").x, abs=1e-3)


def test_limits_that_met_may_part_again_and_an_impossible_problem_leaves_no_trace():
    solver, matrix = SeededSolver(np.eye(1, dtype=bool), np.ones((2, 1), dtype=bool)), np.ones((2, 1))
    solver.load(np.eye(1), matrix)

    def nearest_to_zero(*limits):
        return solver.solve(np.zeros(1), np.array(limits, dtype=float).T, None)[0]

    assert nearest_to_zero((2, 2), (-9, 9)) == pytest.approx(2)
    assert nearest_to_zero((1, 3), (-9, 9)) == pytest.approx(1)
    with pytest.raises(NoPlanError) as raised:
        nearest_to_zero((1, 3), (-3, -1))
    assert raised.value.failure is Failure.INFEASIBLE
    assert nearest_to_zero((-3, 3), (-3, -1)) == pytest.approx(-1)
