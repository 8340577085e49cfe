"""The model's banded solves, against plain versions of the same mathematics."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from nzpc.model.arx import ArxModel, forced_response
from nzpc.model.curve import Curve, Curves
from nzpc.model.fit import Equation, Samples, cholesky, covariance, whiten
from nzpc.model.scoring import _undone_by_others, multi_step_score


@pytest.mark.parametrize(("n_y", "order", "lags", "n_v"), [(1, 1, 1, 1), (2, 3, 5, 3), (3, 2, 30, 2)])
def test_the_responses_add_up_to_a_simulation(n_y, order, lags, n_v):
    rng, steps = np.random.default_rng(0), 20
    A, B = rng.uniform(-1, 1, (n_y, order, n_y)) / n_y / order, rng.normal(size=(n_y, lags, n_v))
    model = ArxModel(A, B, np.zeros(n_y), np.ones((3, n_y)), Curves(), Curves())
    z, load, v = rng.normal(size=(order, n_y)), rng.normal(size=n_y), rng.normal(size=(lags, n_v))
    moves, known, plain = rng.normal(size=(steps, n_v)), np.r_[z.ravel(), load, v.ravel()], []
    for move in moves:
        v[0] += move
        plain.append(np.tensordot(A, z) + np.tensordot(B, v) + load)
        z, v = np.vstack([plain[-1], z[:-1]]), np.vstack([v[0], v[:-1]])
    forced = forced_response(model.step_response(steps), np.eye(steps)) @ moves.ravel()
    assert model.free_response(steps) @ known + forced == pytest.approx(np.array(plain))


def test_whitening_is_exact_and_stops_at_a_gap():
    rng, ages = np.random.default_rng(0), np.r_[:12, :9]
    samples = Samples(rng.normal(size=(len(ages), 1)), ages, 2)
    band, errors = covariance(np.array([1, -1.5, 0.56]), np.array([1, 0.2, 0.01])), rng.normal(size=15)
    plain = [toeplitz(np.pad(band, (0, len(part) - len(band)))) for part in np.split(errors, [9])]
    expected = [
        np.linalg.solve(np.linalg.cholesky(m), e) for m, e in zip(plain, np.split(errors, [9]), strict=True)
    ]
    assert whiten(cholesky(band, samples.run_left), errors) == pytest.approx(np.concatenate(expected))


def test_a_curve_rises_and_has_an_inverse():
    curve, x = Curve(-1, 1, np.array([-2, 1, 0, 2, -1.0])), np.linspace(-5, 5, 101)
    assert (np.diff(curve(x)) > 0).all() and curve.inverse(curve(x)) == pytest.approx(x, abs=1e-7)


def test_a_curve_keeps_its_trend_for_half_its_span_beyond_the_data():
    curve, x = Curve(0.0, 1.0, np.linspace(0, -1, 5)), np.linspace(-0.5, 1.5, 9)
    assert curve(x) == pytest.approx(1 - np.exp(-x), abs=1e-3)
    assert np.diff(curve(np.array([2.0, 3.0, 4.0]))) == pytest.approx([np.exp(-1.5)] * 2)


@pytest.mark.parametrize(
    ("pole", "usable"),
    [(1.012 + 0.064j, False), (0.8 + 0.61j, False), (0.98 + 0.064j, True), (1.001 + 0.002j, True)],
)
def test_a_fit_with_an_oscillation_that_grows_is_never_chosen(pole, usable):
    samples = Samples(np.random.default_rng(0).standard_normal((200, 2)), np.arange(200), 2)
    theta = np.array([2 * pole.real, -(abs(pole) ** 2), 1.0])
    equation = Equation(samples, 0, ((0, 0), (0, 1), (1, 0)), theta, (0.5, 0.02))
    assert np.isfinite(multi_step_score([equation])) == usable


@pytest.mark.parametrize(("direct", "undone"), [(0.46, 1), (0.0, 0), (-0.46, 0)])
def test_a_drive_whose_effect_another_output_takes_back_is_priced(direct, undone):
    samples = Samples(np.zeros((50, 3)), np.arange(50), 2)
    first = Equation(samples, 0, ((0, 0), (2, 0)), np.array([0.9, 0.2]), (0.5, 0.02))
    terms, theta = ((1, 0), (0, 0), (0, 1), (2, 1)), np.array([0.8, -2.0, 2.0, direct])
    assert _undone_by_others([first, Equation(samples, 1, terms, theta, (0.5, 0.02))]) == undone
