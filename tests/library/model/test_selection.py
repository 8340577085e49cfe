import numpy as np
import pytest
from scipy.signal import lfilter

from nzpc import Episode, Input, Output, Settings, fit_progress
from nzpc.model.fit import SENSOR_NOISE, Equation, Samples
from nzpc.model.selection import identify
from nzpc.model.timing import Timing

SETTINGS = Settings([Output("y")], [Input("u", -1, 1)])


def levels(rng, inputs=1):
    u = np.repeat(rng.uniform(-1, 1, (60, inputs)), 10, axis=0)
    u[:10] = 0
    return u


def lagged(u, pole=0.9):
    return lfilter([0, 1 - pole], [1, -pole], np.append(u, 0))


@pytest.mark.parametrize(
    ("bow", "noise", "curved"), [(0.02, 0.002, True), (0, 0.002, False), (0, 0.1, False)]
)
def test_a_slight_curve_is_found_in_clean_data_and_none_is_made_up(bow, noise, curved):
    rng = np.random.default_rng(0)
    u = levels(rng)
    z = 3 * lagged(u)
    y = z + bow / 2 * z**2 + noise * rng.normal(size=len(z))
    model = identify(SETTINGS, [Episode(y[:, None], u)]).model
    assert bool(model.g.of) is curved and not model.f.of


def test_the_way_in_from_a_far_start_does_not_bend_the_model():
    rng = np.random.default_rng(0)
    u, y = levels(rng), [-12.0]
    for value in u[:, 0]:
        rate = 0.3 if y[-1] < -6 else 0.03 if y[-1] < -3 else 0.1
        y.append(y[-1] + rate * (3 * value - y[-1]))
    model = identify(SETTINGS, [Episode((y + 0.01 * rng.normal(size=len(y)))[:, None], u)]).model
    assert not model.g.of and model.step_response(30)[:, 0, 0] == pytest.approx(
        3 * lagged(np.ones(30))[1:], rel=0.02
    )


@pytest.mark.parametrize("start", [0.0, -2.0], ids=["from rest", "not from rest"])
def test_the_one_step_of_a_step_test_is_never_left_out(start):
    u = np.r_[np.zeros(25), np.ones(575)]
    y = 3 * lagged(u, 0.8) + start * 0.8 ** np.arange(601) + 0.01 * np.random.default_rng(1).normal(size=601)
    model = identify(SETTINGS, [Episode(y[:, None], u[:, None])]).model
    assert model.steady_gain()[0, 0] == pytest.approx(3, rel=0.05)


def test_feedback_does_not_count_on_a_weak_input():
    rng, settings = np.random.default_rng(0), Settings(SETTINGS.outputs, [Input(n, -1, 1) for n in "ab"])
    u = levels(rng, 2)
    y = 0.2 * lagged(u[:, 0]) + 3 * lagged(np.r_[np.zeros(6), u[:-6, 1]]) + 0.002 * rng.normal(size=601)
    episodes = [Episode(y[:, None], u)]
    timing = Timing.of(identify(settings, episodes).model, settings, episodes)
    assert (timing.delays, timing.firm_delays) == ((0,), (6,))


def test_a_fit_tells_its_stages_only_while_it_is_listened_to():
    u, stages = levels(np.random.default_rng(0))[:150], []
    episodes = [Episode(lagged(u)[:, None], u)]
    with fit_progress(stages.append):
        identify(SETTINGS, episodes)
    assert stages[:3] == ["the order and dead times of y", "slow actuators", "curves"]
    stages.clear()
    identify(SETTINGS, episodes)
    assert not stages


@pytest.mark.parametrize(("gain", "delay"), [(1, 0), (1.6, 0), (1, 2)])
def test_a_stretch_in_which_the_rig_differs_shows_in_the_spreads(gain, delay):
    rng = np.random.default_rng(0)
    u = levels(rng)
    felt = np.r_[u[:450], gain * u[450 - delay : 600 - delay]]
    y = 3 * lagged(lagged(felt, 0.7)[:-1]) + 0.02 * rng.normal(size=601)
    model = identify(SETTINGS, [Episode(y[:, None], u)]).model
    assert (model.gain_spread[0] > 0.25, model.delay_spread[0] > 0.5) == (gain > 1, delay > 0)


@pytest.mark.parametrize("slow", [0.0, 0.5], ids=["quick alone", "with a slow part"])
def test_a_quick_input_beside_a_slow_one_has_only_the_tail_that_the_data_shows(slow):
    settings, tails = Settings(SETTINGS.outputs, [Input(n, -1, 1) for n in "ab"]), []
    for rng in map(np.random.default_rng, range(4)):
        u = levels(rng, 2)
        felt = lagged(8 * u[:, 0] + slow * u[:, 1], 0.98)[:-1] + 0.1 * u[:, 1] + 0.03 * rng.normal(size=600)
        y = lagged(felt, 0.7) + 0.002 * rng.normal(size=601)
        steps = identify(settings, [Episode(y[:, None], u)]).model.step_response(300)[:, 0, 1]
        assert steps[-1] == pytest.approx(0.1 + slow, rel=0.3)
        tails.append(abs(steps[-1] / steps[30] - 1) > 1e-3)
    assert all(tails) if slow else sum(tails) <= 1  # the fit's own standard errors are often too small


@pytest.mark.parametrize("seed", [2, 32, 48])
def test_a_curve_is_found_where_a_straight_fit_has_taken_it_for_slow_ringing(seed):
    rng, a = np.random.default_rng(seed), np.poly([0.92, 0.93, 0.95, 0.98])
    u = np.repeat(rng.uniform(-0.8, 0.8, 60), rng.integers(5, 35, 60))[:600]
    y = lfilter([0, 0, 0, 0, a.sum()], a, np.r_[np.expm1(0.7 * u) / 0.7, 0]) + rng.normal(0, 0.0007, 601)
    settings = Settings(SETTINGS.outputs, SETTINGS.inputs, 10)
    model = identify(settings, [Episode((y[:, None] - y.mean()) / y.std(), u[:, None])]).model
    assert model.f.of and model.radius == pytest.approx(0.98, abs=0.006)


def test_a_path_that_does_next_to_nothing_gives_no_spread_to_an_output_that_another_drives():
    rng = np.random.default_rng(0)
    u = levels(rng)[:, 0]
    jacket = lagged(u, 0.7)
    leak = 0.03 * u * (np.arange(len(u)) // 75 == 3)  # for one stretch, at six times its size in the fit
    signals = np.column_stack([lagged(jacket[:-1] + leak), jacket, np.append(u, 0)])
    samples = Samples(signals + [1e-5, 1e-5, 0] * rng.normal(size=signals.shape), np.arange(len(signals)), 2)
    equation = Equation(samples, 0, ((0, 0), (1, 0), (2, 0)), np.array([0.9, 0.1, 0.0005]), SENSOR_NOISE)
    assert 0 < equation.variation(2)[0] < 0.1
