from dataclasses import dataclass, replace

import numpy as np
import pytest

import nzpc
from benchmarks import reactor
from nzpc import Assumptions, Episode, Zonotope
from nzpc_sim.plants import cstr


def inside_polygon(zonotope, points):
    normals = np.array([-zonotope.generators[1], zonotope.generators[0]]).T
    reach = np.abs(normals @ zonotope.generators).sum(axis=1)
    return (np.abs((points - zonotope.centre) @ normals.T) <= reach * (1 + 1e-9)).all()


def test_10000_trajectories_of_the_open_loop_example_stay_inside():
    rng = np.random.default_rng(0)
    runs = reactor.open_loop_runs(rng, 5000, 5) + reactor.open_loop_runs(rng, 5000, 5, "extreme")
    outputs = np.array([run.y[1:] for run in runs])
    data_driven, model_based = reactor.open_loop_sets(rng, 5)
    for k in range(5):
        assert inside_polygon(data_driven[k], outputs[:, k])
        assert inside_polygon(model_based[k], outputs[:, k])
        assert inside_polygon(data_driven[k], model_based[k].vertices())


@dataclass
class System:
    """x⁺ = Ax + Bu + 0.05·sin(x) + w, which maps the cube ‖x‖∞ ≤ 1 into itself."""

    A: np.ndarray
    B: np.ndarray
    assumptions: Assumptions

    @classmethod
    def random(cls, rng, n_x, n_y):
        A = rng.normal(size=(n_x, n_x))
        A *= 0.5 / np.abs(A).sum(axis=1).max()
        process = Zonotope(rng.uniform(-0.05, 0.05, n_x), rng.uniform(-0.01, 0.01, (n_x, 2)))
        measurement = Zonotope(rng.uniform(-0.5, 0.5, n_y), rng.uniform(-0.01, 0.01, (n_y, 2)))
        H = np.linalg.qr(rng.normal(size=(n_x, n_x)))[0][:n_y] * rng.uniform(0.5, 2, n_x)
        return cls(
            A,
            rng.uniform(-0.3, 0.3, (n_x, 1)),
            Assumptions(process, measurement, H, eta=1, epsilon=np.zeros(n_y)),
        )

    def run(self, rng, x, inputs, extreme=False):
        states = [x]
        for u, w in zip(
            inputs, self.assumptions.process_noise.sample(rng, len(inputs), extreme=extreme), strict=True
        ):
            states.append(self.A @ states[-1] + self.B @ u + 0.05 * np.sin(states[-1]) + w)
        noise = self.assumptions.measurement_noise.sample(rng, len(states), extreme=extreme)
        return Episode(np.array(states) @ self.assumptions.output_matrix.T + noise, inputs)


SHAPES = pytest.mark.parametrize(("n_x", "n_y"), [(1, 1), (2, 2), (2, 1), (3, 2)])
SEEDS = pytest.mark.parametrize("seed", range(3))


@SHAPES
@SEEDS
def test_lemma_1_contains_the_state(n_x, n_y, seed):
    rng = np.random.default_rng(seed)
    known = System.random(rng, n_x, n_y).assumptions
    for x, v in zip(
        rng.choice([-1.0, 1.0], (8, n_x)), known.measurement_noise.sample(rng, 8, extreme=True), strict=True
    ):
        assert nzpc.consistent_states(known.output_matrix @ x + v, known).contains(x)


@SHAPES
@SEEDS
@pytest.mark.parametrize("rule", ["sound", "none"])
def test_random_systems_with_off_centre_noise_stay_inside(n_x, n_y, seed, rule):
    """With data over the whole cube, even Z_eps = 0 holds well inside it, which tests the centres."""
    rng = np.random.default_rng(seed)
    system = System.random(rng, n_x, n_y)
    points = rng.uniform(-1, 1, (400, n_x + 1))
    data = [system.run(rng, point[:-1], [point[-1:]]) for point in points]
    known = system.assumptions
    if rule == "sound":
        known = replace(
            known,
            epsilon=None,
            epsilon_rule="sound",
            lipschitz=np.linalg.norm(np.hstack([system.A, system.B]), axis=1) + 0.05,
            covering_radius=nzpc.estimate_covering_radius(points, -np.ones(n_x + 1), np.ones(n_x + 1)),
        )
    for _ in range(3):
        run = system.run(rng, rng.uniform(-0.5, 0.5, n_x), rng.uniform(-1, 1, (4, 1)), extreme=True)
        found = nzpc.reachable_sets(data, run.y[0], run.u, known)
        assert all(reached.contains(y) for reached, y in zip(found.sets, run.y[1:], strict=True))


@SHAPES
@SEEDS
def test_the_controller_runs_the_same_algorithm_on_its_sliding_window(n_x, n_y, seed):
    rng = np.random.default_rng(seed)
    system = System.random(rng, n_x, n_y)
    offline, live = (system.run(rng, np.zeros(n_x), rng.uniform(-1, 1, (n, 1))) for n in (60, 15))
    known = replace(system.assumptions, epsilon=rng.uniform(0, 0.1, n_y))
    outputs = [nzpc.Output(f"y{i}", setpoint=0.1) for i in range(n_y)]
    controller = nzpc.Controller(
        nzpc.Settings(outputs, [nzpc.Input("u", -1, 1)], 4, "paper", 40, assumptions=known), [offline]
    )
    for y, u in zip(live.y, live.u, strict=False):
        controller.observe(y)
        controller.applied(u)
    result = controller.step(live.y[-1])
    window = [Episode(offline.y[-26:], offline.u[-25:]), live]
    plain = nzpc.reachable_sets(window, live.y[-1], result.plan, known).sets
    assert result.tube.centre == pytest.approx(np.array([s.centre for s in plain]), abs=1e-7)
    assert result.tube.half_width == pytest.approx(np.array([s.half_width for s in plain]), abs=1e-7)


def test_the_printed_epsilon_is_half_the_radius_times_the_slope():
    data = reactor.offline_data(np.random.default_rng(0))
    printed = replace(reactor.PAPER.assumptions, epsilon=None, lipschitz=[1, 2], covering_radius=0.5)
    half_width = nzpc.epsilon_half_width(data, printed, reactor.INPUTS.interval())
    assert half_width == pytest.approx(np.abs(cstr.H) @ [1, 2] / 4)
    sound = nzpc.epsilon_half_width(data, replace(printed, epsilon_rule="sound"), reactor.INPUTS.interval())
    assert (sound > 2 * half_width).all()


def test_the_lipschitz_estimate_approaches_the_true_constant_from_below():
    rng = np.random.default_rng(0)
    system = System.random(rng, 2, 2)
    data = [system.run(rng, rng.uniform(-1, 1, 2), rng.uniform(-1, 1, (1, 1))) for _ in range(500)]
    true = np.linalg.norm(np.hstack([system.A + 0.05 * np.eye(2), system.B]), axis=1)
    ratio = nzpc.estimate_lipschitz(data, system.assumptions) / true
    assert ((ratio > 0.8) & (ratio < 1.05)).all()


def test_the_covering_radius_of_a_grid_is_half_a_cell_diagonal():
    grid = np.mgrid[0:5, 0:5].reshape(2, -1).T
    assert nzpc.estimate_covering_radius(grid, [0, 0], [4, 4]) == pytest.approx(0.5**0.5, rel=0.02)
