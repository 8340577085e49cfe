"""The reported tube is the one that the limits are kept with."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import loop
from benchmarks.gauntlet.generator import random_rig
from benchmarks.gauntlet.textbook import RIGS
from benchmarks.gauntlet.trial import controlled, excite, trial
from nzpc import Status, Targets
from nzpc.mpc.solver import Solver
from tests.library.support import commission, linear

FAST = linear([1.2], [4, 1], noise=0.02)


@pytest.mark.parametrize("side", [1, -1])
def test_the_whole_tube_stays_inside_and_comes_close_to_the_limit(side):
    run = loop.run(*commission(FAST), 200, [2.0 * side])
    edges = np.array([(side * r.tube.centre + r.tube.half_width).max() for r in run.results])
    optimal = np.array([result.status is Status.OPTIMAL for result in run.results])
    assert optimal.mean() > 0.97 and 0.79 < edges[3:].min() < edges[optimal].max() < 0.8 + 1e-3
    assert 0.8 - side * run.y[-100:].mean() == pytest.approx(run.half_width[-100:, -1].mean(), rel=0.3)


def test_a_plan_is_not_called_optimal_when_only_its_centre_is_inside():
    controller, plant = commission(FAST, dead_time=5)
    width = loop.run(controller, plant, 200).half_width[-1, 0, 0]
    result = controller.step(plant.measure(), targets=Targets(y_max=[0.3 + width / 2]))
    assert (result.tube.centre < 0.3 + width / 2).all() and result.status is Status.RELAXED


def test_an_answer_that_leaves_the_limits_is_not_called_optimal(monkeypatch):
    controller, plant = commission(FAST)
    loop.run(controller, plant, 100)
    monkeypatch.setattr(Solver, "solve", lambda self, gradient, *_: np.full(len(gradient), 0.6))
    result = controller.step(plant.measure())
    assert result.tube.upper.max() > 0.8 and result.status is Status.RELAXED


def test_the_tube_is_narrow_at_rest_and_grows_with_the_planned_move():
    widths = []
    for setpoint in (0.3, 0.1, -0.5):
        controller, plant = commission()
        loop.run(controller, plant, 200)
        widths.append(controller.step(plant.measure(), targets=Targets([setpoint])).tube.half_width[-1, 0])
    assert widths[0] < 0.025 and widths[2] - widths[0] > 2 * (widths[1] - widths[0]) > 0.02


def test_doubt_alone_slams_no_input():
    controller, plant = commission(FAST)
    before = loop.run(controller, plant, 200, [0.74])
    results = [controller.step(plant.measure() + 0.06 * (-1) ** k, targets=Targets([0.74])) for k in range(6)]
    assert results[-1].quality.widening > 2 and results[-1].status is Status.RELAXED
    assert max(abs(result.u[0] - before.u[-1, 0]) for result in results) < 0.25


@pytest.mark.parametrize("name", ["pipe", "inverse response"])
def test_a_horizon_of_one_tick_does_as_well_as_the_default(name):
    settings = RIGS[name].settings
    short = type(settings)(settings.outputs, settings.inputs, horizon=1)
    ours, usual = (trial(RIGS[name], 31, chosen)[0] for chosen in (short, settings))
    assert ours["over"] < 0.5 and ours["loss"] < 1.15 * usual["loss"]


def test_great_doubt_beyond_one_limit_still_gives_a_plan():
    controller, plant = commission(FAST)
    loop.run(controller, plant, 100)
    results = [controller.step([y]) for y in (1.2, 1.21, -0.2, -0.21, 1.3, 1.31, 1.3)]
    assert [result.failure for result in results] == [None] * 7 and results[-1].status is Status.RELAXED


@pytest.mark.parametrize("seed", [5145, 30080], ids=["beside a dead time", "with an inverse response"])
def test_surplus_inputs_are_not_played_off_against_each_other(seed):
    scores, trace = trial(random_rig(seed), seed)
    assert scores["over"] < 0.5 and np.abs(np.diff(trace.u, axis=0)).mean() < 1


def test_a_limit_is_left_as_gently_at_a_shorter_period():
    rig = RIGS["van de vusse"]
    assert trial(replace(rig, dt=rig.dt / 2, substeps=2), 0)[0]["over"] < 0.5


def test_inputs_go_far_beyond_their_data_only_at_a_walk():
    rig = random_rig(32191)
    narrow = replace(rig.settings, inputs=[replace(i, min=34, max=66) for i in rig.settings.inputs])
    scores, trace = controlled(rig, 32191, rig.settings, [excite(rig, narrow, 32191)[0]])
    outwards = np.diff(np.abs(trace.u - 50).clip(27), axis=0)
    assert scores["over"] < 5 and 0.5 < outwards.max() < 2  # 1% a tick, before an input's curve
