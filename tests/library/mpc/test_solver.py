import numpy as np
import pytest
from scipy.optimize import lsq_linear

from nzpc.mpc.solver import SeededSolver


def test_many_nearly_parallel_active_limits_still_give_the_exact_optimum():
    rng, n = np.random.default_rng(0), 16
    solver = SeededSolver(np.full((n, n), True), np.eye(n, dtype=bool))
    for _ in range(10):  # one solver throughout, so that a stale matrix would show
        effects = np.vstack([np.tri(40, n) * rng.uniform(0.5, 1.5, n), 0.03 * np.eye(n)])
        wanted = np.r_[rng.normal(size=40).cumsum() * 3, np.zeros(n)]
        solver.load(effects.T @ effects, np.eye(n))
        found = solver.solve(-effects.T @ wanted, np.array([[-1.0] * n, [1.0] * n]), None)
        assert found == pytest.approx(lsq_linear(effects, wanted, (-1, 1), method="bvls").x, abs=1e-3)
