"""Whatever the data, a controller is built and gives usable inputs, or the data is refused."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import lfilter

from nzpc import Controller, DataError, Episode, Failure, Input, Output, Settings

FLAWS = {
    "none": lambda y, v: (y, v),
    "a dead sensor": lambda y, v: (y * (np.arange(y.shape[1]) > 0), v),
    "a coarse sensor": lambda y, v: (np.round(y, 0), v),
    "a slow sensor": lambda y, v: (y[np.arange(len(y)) // 7 * 7], v),
    "sensors alike": lambda y, v: (y[:, [0] * y.shape[1]], v),
    "a spike": lambda y, v: (y + 1e4 * (np.arange(len(y)) == len(y) // 2)[:, None], v),
    "odd units": lambda y, v: (1e-9 * y + 1e-3, v),
    "drives alike": lambda y, v: (y, v[:, [0] * v.shape[1]]),
    "an idle drive": lambda y, v: (y, v * (np.arange(v.shape[1]) > 0)),
}


def random_case(seed):
    rng = np.random.default_rng(seed)
    n_y, n_u, n_d = rng.choice([1, 1, 2, 3]), rng.choice([1, 2, 2, 3]), rng.choice([0, 0, 1])
    ticks, hold = int(15 * 40 ** rng.random()), rng.choice([1, 5, 20, 100])
    v = np.repeat(rng.uniform(-1, 1, (ticks, n_u + n_d)), hold, axis=0)[:ticks]
    y = rng.choice([0, 1e-3, 0.02, 0.5]) * rng.standard_normal((ticks + 1, n_y))
    for i, j in np.ndindex(n_y, n_u + n_d):
        poles = [rng.choice([0, 0.5, 0.9, 0.99, 1, 1.01]), rng.choice([0, 0.7])]
        path = [0] * rng.choice([1, 1, 3, 12, 45, 70]) + [rng.choice([0, 0.01, 0.1, -0.1, 1])]
        y[:, i] += lfilter(path, np.poly(poles), np.append(v[:, j], 0))
    y, v = FLAWS[rng.choice(list(FLAWS))](y, v)
    cuts = [0, *np.sort(rng.integers(0, ticks, rng.choice([0, 0, 1, 8]))), ticks]
    episodes = [Episode(y[a : b + 1], v[a:b, :n_u], v[a:b, n_u:]) for a, b in pairwise(cuts)]
    outputs = [
        Output(f"y{i}", max=rng.choice([np.inf, y[:, i].max()]), setpoint=rng.choice([None, y[:, i].mean()]))
        for i in range(n_y)
    ]
    kinds = [{}, {}, {"max_step": 0.1}, {"levels": [-1, 1], "min_hold": 4}]
    inputs = [Input(f"u{j}", -1, 1, **rng.choice(kinds)) for j in range(n_u)]
    horizon, order = int(rng.choice([1, 12, 40])), rng.choice([None, None, None, 1, 5])
    return Settings(outputs, inputs, horizon, order=order, disturbances=["d"] * n_d), episodes


def check(settings, episodes):
    """Returns whether the data was taken."""
    try:
        controller = Controller(settings, episodes)
    except DataError:
        return False
    last = max(episodes, key=len)
    for y, d in zip(last.y[:5], last.d, strict=False):
        result = controller.step(y, d)
        assert all(i.min <= u <= i.max for i, u in zip(settings.inputs, result.u, strict=True))
        assert result.failure in (None, Failure.MEASUREMENT)
    return True


@pytest.mark.parametrize("first", range(0, 32, 8))
def test_random_data_is_used_or_refused(first):
    assert sum(check(*random_case(seed)) for seed in range(first, first + 8))


def test_an_unstable_model_far_beyond_its_limits_still_gets_a_plan():
    assert check(*random_case(138))


def test_a_strong_input_may_act_long_after_a_weak_one():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 100, (80, 2)), 10, axis=0)
    forcing = 0.008 * u[:, 0] + 0.1 * np.pad(u[:-45, 1], (45, 0))
    y = lfilter([0, 1], [1, -0.9], np.append(forcing, 0)) + rng.normal(0, 0.05, len(u) + 1)
    settings = Settings([Output("T", max=90, setpoint=50)], [Input("fan", 0, 100), Input("floor", 0, 100)])
    assert check(settings, [Episode(y[:, None], u)])
