"""The tuned routines of the adaptive method, against plain versions of the same mathematics."""

import numpy as np
import pytest
from nzpc.learners.adaptive.hull import Hull
from nzpc.learners.adaptive.memory import Memory
from nzpc.model.history import Filters, samples_of
from nzpc.model.rollout import Rollout
from nzpc.mpc.cost import Cost
from scipy.optimize import minimize

from nzpc import Episode, Input, Output, Settings, Targets
from nzpc.model.arx import ArxStructure
from nzpc.model.scaling import Scale, Scaling
from nzpc.mpc.qp import Form, QuadraticProgram
from nzpc.mpc.references import ReferenceMaker


def plain_errors(run, structure, theta, horizon, filters):
    """For each origin, the k-step errors of a simulation that carries the mean one-step error forward."""
    drives, n_u = np.hstack([run.u, run.d]), structure.n_u

    def step(y, v, t):
        lags = range(structure.order)
        delayed = [v[t - delay - lag, i] for i, delay in enumerate(structure.delays) for lag in lags]
        return theta @ np.r_[*(y[t - lag] for lag in lags), delayed]

    offset = 0.0
    for seen, t in enumerate(range(structure.lags, len(run) - horizon + 1), start=1):
        offset += max(filters.trend, 1 / seen) * (run.y[t] - step(run.y, drives, t - 1) - offset)
        y, v = run.y.copy(), drives.copy()
        v[t:, n_u:] = v[t, n_u:]
        for k in range(t, t + horizon):
            y[k + 1] = step(y, v, k) + offset
        if seen >= filters.settling:
            yield np.abs(y - run.y)[t + 1 : t + horizon + 1].ravel()


@pytest.mark.parametrize(
    ("structure", "horizon"),
    [
        (ArxStructure(1, 1, 1, (0,)), 1),
        (ArxStructure(2, 1, 3, (2, 0)), 5),
        (ArxStructure(3, 2, 2, (0, 4, 1)), 30),
    ],
)
def test_the_hull_is_the_largest_k_step_error_on_the_data(structure, horizon):
    rng, filters = np.random.default_rng(0), Filters(0.2, 0.05, 3)
    sizes = structure.n_y, structure.n_u, len(structure.delays) - structure.n_u
    run = Episode(*(rng.normal(size=(120, size)) for size in sizes))
    theta = rng.uniform(-1, 1, (structure.n_y, structure.n_regressors)) / structure.n_regressors
    memory = Memory(structure, horizon, 50, samples_of([run], structure, horizon, filters))
    hull = Hull(memory, structure, horizon)
    found = hull(Rollout(structure, horizon)(theta), np.ones(len(memory.trust)), 1.0, 100.0)
    plain = np.array(list(plain_errors(run, structure, theta, horizon, filters)))
    assert pytest.approx(plain, abs=1e-5) == hull.errors[:, : len(plain)].T
    assert found == pytest.approx(plain.max(axis=0), abs=1e-5)


@pytest.mark.parametrize("form", [Form.NOMINAL, Form.RELAXED])
def test_the_condensed_problem_has_the_optimum_of_the_plain_one(form):
    rng, horizon, step = np.random.default_rng(0), 4, np.array([0.4, 9.0])
    Q, R = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.2, 0.05], [0.05, 0.1]])
    inputs = [Input("a", -1, 1, max_step=step[0]), Input("b", -1, 1, reference=0.3)]
    settings = Settings(
        [Output("p", -1, 1, 0.5), Output("q", max=0.6, setpoint=-0.2)], inputs, horizon, Q=Q, R=R
    )
    same = Scale(np.zeros(2), np.ones(2))
    scaling = Scaling(same, same, same)
    references = ReferenceMaker(settings, scaling)(Targets())
    problem = QuadraticProgram(form, Cost(settings, scaling, np.eye(8), np.zeros(2)), step, horizon)

    for _ in range(8):  # one solver throughout, so that a stale matrix would show
        gain = np.tril(rng.uniform(-0.2, 0.2, (8, 8))) + np.eye(8)
        free = rng.uniform(-1, 1, 8) * (2.5 if form is Form.RELAXED else 1)
        width, last = rng.uniform(0.05, 0.2, 8), rng.uniform(-0.3, 0.3, 2)

        def excess(u, gain=gain, free=free, width=width):
            y = free + gain @ u
            return np.r_[y + width - np.tile([1, 0.6], horizon), (-1 - y + width)[::2]]

        def moves(u, last=last):
            return np.diff(np.r_[last[0], u[::2]])

        def cost(u, gain=gain, free=free, excess=excess, moves=moves):
            errors, efforts = (free + gain @ u).reshape(-1, 2) - [0.5, -0.2], np.c_[moves(u), u[1::2] - 0.3]
            penalty = 1e3 * np.square(excess(u).clip(0)).sum() * (form is Form.RELAXED)
            return (np.sum(errors @ Q * errors) + np.sum(efforts @ R * efforts) + penalty) / 100

        limits = [lambda u, moves=moves: step[0] - moves(u), lambda u, moves=moves: step[0] + moves(u)]
        limits += [lambda u, excess=excess: -excess(u)] * (form is Form.NOMINAL)
        constraints = [{"type": "ineq", "fun": limit} for limit in limits]
        plain = minimize(cost, np.zeros(8), bounds=[(-1, 1)] * 8, constraints=constraints, tol=1e-13)
        u_limits = references.u_limits.copy()
        u_limits[:, 0] = last[0] - step[0], last[0] + step[0]
        assert problem.solve(free, gain, width, references, u_limits, last, None) == pytest.approx(
            plain.x, abs=2e-3
        )
