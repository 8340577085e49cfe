from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import loop
from nzpc import Episode
from nzpc.learners.adaptive.refit import Refit, acceptable
from nzpc.model.arx import ArxModel
from nzpc.model.curve import Curves
from tests.library.support import commission, linear

COLUMN = ArxModel(
    0.9 * np.eye(2)[:, None],
    np.array([[[0.88, -0.86]], [[1.08, -1.1]]]),
    np.zeros(2),
    np.ones((3, 2)),
    Curves(),
    Curves(),
)


@pytest.mark.parametrize(
    ("poles", "gains", "verdict"),
    [
        (0.95, 0.6, True),
        (1.15, 1.0, False),  # unstable
        (1.0, -1.0, False),
        (1.0, 0.1, False),
        (1.0, [[[0.9, 1.0]], [[1.0, 1.0]]], False),  # each gain keeps its sign, but the determinant does not
    ],
)
def test_a_refit_must_be_stable_and_keep_its_gains_signs(poles, gains, verdict):
    assert acceptable(replace(COLUMN, A=COLUMN.A * poles, B=COLUMN.B * gains), COLUMN, 60) is verdict


# The second output's terms in the first, and in the first input, all but cancel.
BALANCED = replace(
    COLUMN,
    A=np.array([[[0.9, 0.0], [0.0, 0.0]], [[-2.0, 0.8], [2.0, 0.0]]]),
    B=np.array([[[0.2, 0.0], [0.0, 0.0]], [[0.0, 0.1], [0.46, 0.0]]]),
)


def test_a_refit_must_not_flip_a_gain_by_way_of_another_output():
    slower = BALANCED.A.copy()
    slower[1, 0, 0] -= 0.3
    assert acceptable(replace(BALANCED, B=1.4 * BALANCED.B), BALANCED, 60)
    assert not acceptable(replace(BALANCED, A=slower), BALANCED, 60)


def test_outputs_that_drive_each_other_are_refitted_together():
    rng = np.random.default_rng(0)

    def episode(gain):
        u, y = np.repeat(rng.uniform(-1, 1, (60, 2)), 5, axis=0), np.zeros((302, 2))
        for t, drives in enumerate(np.stack([u, np.vstack([[0, 0], u[:-1]])], axis=1), 2):
            y[t] = (BALANCED.A * y[[t - 1, t - 2]] + gain * BALANCED.B * drives).sum(axis=(1, 2))
        return Episode(y[1:] + 0.002 * rng.normal(size=(301, 2)), u)

    refit, models = Refit(BALANCED, [episode(1)], 500, 1.0), []
    for z, drives in refit._ticks_of(episode(0.6)):
        refit.add(z, drives, deliberate=True)
        models.append(refit.model)
    first = next(model for model in models if model is not BALANCED)
    assert (first.B != BALANCED.B).any(axis=(1, 2)).all()
    assert refit.model.step_response(5) == pytest.approx(0.6 * BALANCED.step_response(5), abs=0.03)


def gain_in_use(controller):
    return 1 + controller.snapshot()["refit_used"][0, 0]


def test_loads_are_not_taken_for_a_change_of_gain_even_with_set_point_steps():
    (controller, plant), rng = commission(), np.random.default_rng(5)
    for leg in range(30):
        loop.run(controller, plant, int(rng.integers(1, 15)), [0.3 * (-1) ** leg])
        plant.load[:] = rng.uniform(-0.2, 0.2)
        loop.run(controller, plant, 70, [0.3 * (-1) ** leg])
        assert gain_in_use(controller) == pytest.approx(1, abs=0.25)


def test_a_reversed_actuator_is_not_learned():
    controller, plant = commission()
    plant.gain[:] = -1
    for leg in range(6):
        loop.run(controller, plant, 60, [0.3 * (-1) ** leg])
        assert gain_in_use(controller) > 0.25


def test_the_landing_after_a_long_approach_is_learned_from():
    controller, plant = commission(linear([1.2], [900, 155, 1]))
    loop.run(controller, plant, 400, [-0.6])
    approach = loop.run(controller, plant, 250, [0.6])
    taught = np.count_nonzero(
        controller.snapshot()["window"].any(axis=(1, 2))[[*range(450, 500), *range(140)]]
    )
    assert approach.y[100, 0] < 0.5 and taught > 50


def test_a_weak_path_that_the_fit_would_flip_does_not_hold_up_the_others():
    rng, gains = np.random.default_rng(0), np.array([0.2, 0.02])
    base = ArxModel(
        np.full((1, 1, 1), 0.9), gains[None, None], np.zeros(1), np.ones((3, 1)), Curves(), Curves()
    )

    def episode(change):
        u = np.repeat(rng.uniform(-1, 1, (60, 2)), 5, axis=0)
        y = lfilter([0, 1], [1, -0.9], np.append(u @ (gains * change), 0)) + 0.002 * rng.normal(size=301)
        return Episode(y[:, None], u)

    refit = Refit(base, [episode([1, 1])], 500, 1.0)
    for change in (1.5, 0.6):
        refit.learn(episode([change, -1]))
        strong, weak = refit.model.B[0, 0] / gains
        assert strong == pytest.approx(change, rel=0.15) and weak > 0.25


def test_only_an_output_that_its_model_misses_is_solved_for(monkeypatch):
    rng, apart = np.random.default_rng(0), replace(COLUMN, B=0.1 * np.eye(2)[:, None])

    def episode(gains):
        u = np.repeat(rng.uniform(-1, 1, (60, 2)), 5, axis=0)
        y = lfilter([0, 0.1], [1, -0.9], np.vstack([u * gains, [0, 0]]), axis=0)
        return Episode(y + rng.uniform(-0.002, 0.002, y.shape), u)

    refit, solved, solve = Refit(apart, [episode([1, 1])], 500, 1.0), set(), Refit._solve
    monkeypatch.setattr(Refit, "_solve", lambda self, i: (solved.add(i), solve(self, i)))
    refit.learn(episode([1, 1.5]))
    assert solved == {1}
    assert refit.model.steady_gain() == pytest.approx(np.diag([1, 1.5]), abs=0.03)
