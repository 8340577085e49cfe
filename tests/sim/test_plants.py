import numpy as np
import pytest

from nzpc_sim.plant import Plant
from nzpc_sim.plants import MODELS, cstr


def settle(name, u, ticks=600, **options):
    plant = Plant(MODELS[name], np.random.default_rng(0), noise="none", **options)
    for _ in range(ticks):
        plant.advance(u)
    return plant


def test_the_reactor_takes_its_published_steps():
    zero = np.zeros(2)
    assert cstr.dynamics(np.array([-2, -20.5]), zero) == pytest.approx([-1.95806491, -17.55311951], abs=1e-8)
    assert cstr.dynamics(zero, zero) == pytest.approx([5.07e-7, -1.04e-4], rel=1e-2)


def test_the_tanks_rest_near_their_published_operating_point():
    assert settle("quadruple-tank", [3, 3]).state == pytest.approx([12.4, 12.7, 1.8, 1.4], abs=0.2)


def test_the_published_flows_are_neutral():
    assert settle("ph", [15.6]).measure() == pytest.approx([7.0], abs=0.05)


def test_tclab_follows_the_model_of_the_tclab_package():
    tclab = pytest.importorskip("tclab")
    theirs = tclab.TCLabModel(synced=False)
    theirs.update(0)
    theirs.Q1(70), theirs.Q2(30)
    theirs.update(200)
    assert settle("tclab", [70, 30], ticks=20).state[2:] == pytest.approx([theirs._T1, theirs._T2], abs=0.05)


def test_tclab_reads_in_whole_steps():
    steps = settle("tclab", [50, 50], ticks=7).measure() / 0.3223
    assert steps == pytest.approx(steps.round())


def test_dead_time_delays_the_response_by_whole_ticks():
    delayed = settle("tclab", [50, 50], ticks=10, dead_time=3)
    assert delayed.state == pytest.approx(settle("tclab", [50, 50], ticks=7).state)


@pytest.mark.parametrize("noise", ["uniform", "extreme"])
def test_noise_is_bounded_and_seeded(noise):
    def errors():
        plant = Plant(cstr.MODEL, np.random.default_rng(3), noise=noise)
        return np.array([plant.measure() - cstr.H @ plant.state for _ in range(200)]) / [1e-3, 0.01]

    assert np.array_equal(errors(), errors())
    assert np.abs(errors()).max() <= 1 + 1e-9
    assert np.allclose(np.abs(errors()), 1) == (noise == "extreme")
