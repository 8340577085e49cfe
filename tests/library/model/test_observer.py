from dataclasses import replace

import numpy as np
import pytest

from benchmarks import loop, reactor
from nzpc import Controller
from nzpc.learners.adaptive import learner
from nzpc.learners.adaptive.calibration import calibrate
from nzpc.model.arx import ArxModel
from nzpc.model.curve import Curves
from nzpc.model.observer import dynamics, kalman_gain
from nzpc_sim.plant import Plant
from nzpc_sim.plants import cstr
from tests.library.support import commission

A, B = np.array([[[0.8, 0.1]], [[0.05, 0.9]]]), np.array([[[0.2]], [[0.1]]])


def model(process=0.1):
    noise = np.array([[1.0, 1.0], [process, process], [1e-3, 1e-3]])
    return ArxModel(A, B, np.zeros(2), noise, Curves(), Curves())


@pytest.mark.parametrize("load", ["steps", "ramps"])
@pytest.mark.parametrize("process", [0.0, 100.0])
def test_each_filter_is_stable_and_about_as_quick_as_its_bandwidth(load, process):
    size = 4 + 2 * (load == "ramps")
    for bandwidth in (0.03, 0.3):
        gain = kalman_gain(model(process), np.full(2, bandwidth), load)[:size]
        errors = (np.eye(size) - gain @ np.eye(2, size)) @ dynamics(model())[:size, :size]
        assert 0.1 * bandwidth < 1 - np.abs(np.linalg.eigvals(errors)).max() < 1.5 * bandwidth


def errors_and_travel(load):
    controller, plant = commission()
    errors, inputs = [], []
    for tick in range(700):
        plant.load[:] = load(tick)
        inputs.append(controller.step(y := plant.measure()).u)
        errors.append(y[0] - 0.3)
        plant.advance(inputs[-1])
    return np.convolve(errors[300:], np.full(25, 1 / 25), "valid"), np.abs(
        np.diff(inputs[300:], axis=0)
    ).mean()


@pytest.mark.parametrize(
    "load",
    [lambda tick: 0.0015 * tick - 0.4, lambda tick: 0.2 * np.sin(tick / 80)],
    ids=["ramp", "cycle"],
)
def test_a_load_that_keeps_moving_leaves_next_to_no_error(load):
    errors, travel = errors_and_travel(load)
    assert np.abs(errors).mean() < 0.006 and travel < 0.006


def test_the_actuator_is_quiet_again_once_the_load_has_stopped():
    assert errors_and_travel(lambda tick: 0.002 * min(tick, 150))[1] < 0.002


def test_a_rig_that_is_moving_at_the_start_is_not_taken_to_have_a_load():
    rng = np.random.default_rng(0)
    data = reactor.episode(Plant(cstr.MODEL, rng), 0.5 * reactor.INPUTS.sample(rng, 500))
    run = loop.run(Controller(reactor.ADAPTIVE, [data]), Plant(cstr.MODEL, rng), reactor.TICKS)
    assert reactor.cost(run.y, run.u) < 11_000


@pytest.mark.parametrize(("factor", "alone"), [(1.0, False), (2.5, True), (1e4, True)])
def test_a_blend_that_follows_the_data_clearly_worse_than_one_filter_gives_way(factor, alone, monkeypatch):
    def spoiled(observer, *rest):
        found = calibrate(observer, *rest)
        return replace(found, errors=found.errors * factor) if len(observer.gains) > 1 else found

    monkeypatch.setattr(learner, "calibrate", spoiled)
    controller, plant = commission()
    assert (len(controller._learner.observer.gains) == 1) is alone
    assert loop.run(controller, plant, 150).y[-50:].mean() == pytest.approx(0.3, abs=0.01)
