import numpy as np
import pytest

from benchmarks import loop, reactor
from nzpc import Controller
from nzpc.model.arx import ArxModel
from nzpc.model.curve import Curves
from nzpc.model.observer import Observer
from nzpc_sim.plant import Plant
from nzpc_sim.plants import cstr

A, B = np.array([[[0.8, 0.1]], [[0.05, 0.9]]]), np.array([[[0.2]], [[0.1]]])


def observer(process=0.1):
    noise = np.array([[1.0, 1.0], [process, process], [1e-3, 1e-3]])
    return Observer(ArxModel(A, B, np.zeros(2), noise, Curves(), Curves()), 1.0)


@pytest.mark.parametrize("measured", [[0, 1], [1]])
def test_a_correction_is_the_kalman_filter_of_the_textbook(measured):
    ours, z = observer(), np.array([0.5, -0.2])
    ours.restart(np.array([0.1, 0.3]))
    ours.advance()
    x, P, H = ours.states.copy(), ours.covariance.copy(), np.eye(4)[measured]
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(len(H)))
    ours.correct(z, [0.0, 0.0], {0, 1} - set(measured))
    assert ours.states == pytest.approx(x + gain @ (z[measured] - H @ x))
    assert ours.covariance == pytest.approx(P - gain @ H @ P)


def test_detuning_slows_it_even_if_the_data_was_all_process_noise():
    ours = observer(process=100.0)
    assert ours.retune(0.1, detuned=True)[0, 0] < 0.6 < 0.95 < ours.retune(0.1)[0, 0]


def test_a_rig_that_is_moving_at_the_start_is_not_taken_to_have_a_load():
    rng = np.random.default_rng(0)
    data = reactor.episode(Plant(cstr.MODEL, rng), 0.5 * reactor.INPUTS.sample(rng, 500))
    run = loop.run(Controller(reactor.ADAPTIVE, [data]), Plant(cstr.MODEL, rng), reactor.TICKS)
    assert reactor.cost(run.y, run.u) < 11_000
