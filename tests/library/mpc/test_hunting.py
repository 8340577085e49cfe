"""Rigs on which a loop can swing its inputs from end to end for good."""

from dataclasses import replace
from math import exp, inf

import numpy as np
import pytest

from benchmarks.gauntlet.rig import Rig, Simulation
from benchmarks.gauntlet.textbook import PERCENT, RIGS, TO_80, lags, last
from benchmarks.gauntlet.trial import allowed, excite, trial
from nzpc import Controller, Targets
from nzpc.learners.adaptive.hunting import Hunting


def assert_it_settles(rig, seed, **bounds):
    scores, trace = trial(rig, seed)
    late = trace.u.reshape(6, rig.length, -1)[:, -rig.length // 3 :]
    assert np.abs(np.diff(late, axis=1)).mean(axis=1).max() < 1
    most = allowed(rig) | bounds
    assert [name for name in ("over", "steady", "near", "gap", "missed") if scores[name] > most[name]] == []


def test_a_recent_error_does_not_undo_what_a_dead_time_still_holds():
    assert_it_settles(
        Rig(lags(15, 5), last, [0, 0], PERCENT, **TO_80, delay=10, update_every=10, length=300), 2, gap=3.5
    )


def test_a_fast_rig_behind_a_slow_sensor():
    assert_it_settles(
        Rig(lags(5, 1.5), last, [0, 0], PERCENT, **TO_80, delay=2, update_every=8, length=200), 0
    )


def test_a_heater_is_not_opposed_to_a_humidifier_just_because_it_dries_the_air():
    def slope(x, u, load):
        return [(20 + 0.5 * (u[0] + load) - x[0]) / 30, (6 + 0.3 * u[1] - x[1]) / 10, (x[0] - x[2]) / 4]

    def readings(x):
        return [x[2], 100 * x[1] / (5 * exp(0.052 * x[0]) + 4)]

    outputs, setpoints = [(-inf, 50, 30), (5, 90, 85)], [[30, 50], [40, 50], [49, 40]]
    assert_it_settles(Rig(slope, readings, [20, 6, 20], PERCENT * 2, outputs, setpoints, -6, delay=1), 0)


def steered(controller, plant, setpoint, ticks, load=lambda tick: 0.0):
    targets, y = Targets([setpoint]), []
    for tick in range(ticks):
        plant.load = load(tick)
        result = controller.step(plant.measure(), targets=targets)
        plant.advance(result.u)
        y.append(plant.true()[0])
    return np.array(y), result


def controller_of(rig):
    return Controller(rig.settings, [excite(rig, rig.settings, 0)[0]])


@pytest.mark.parametrize(("name", "setpoint"), [("oven", 160), ("level", 70)])
def test_a_loop_that_hunts_on_a_dead_time_that_has_grown_is_calmed_and_says_so(name, setpoint):
    controller, plant = controller_of(RIGS[name]), Simulation(replace(RIGS[name], delay=8), 1)
    y, result = steered(controller, plant, setpoint, 700)
    assert np.abs(y[-150:] - setpoint).max() < 0.01 * RIGS[name].spans[0]
    assert "hunting" in result.quality.warning
    restored = controller_of(RIGS[name])
    restored.restore(controller.snapshot())
    assert "hunting" in restored.step(plant.measure()).quality.warning


def test_a_periodic_load_is_not_taken_for_hunting():
    rig = RIGS["level"]
    y, result = steered(controller_of(rig), Simulation(rig, 1), 70, 700, lambda tick: 10 * np.sin(tick / 10))
    assert np.abs(y[-200:] - 70).max() < 2 and result.quality.warning is None


@pytest.mark.parametrize(
    ("peaks", "slow", "hunts"),
    [
        ([1, 1, 1, 1, 1, 1, 1], (), True),
        ([1, 1.5, 2.2, 3.4, 5, 7, 7], (), True),
        ([1, 1, 1, 1, 4, 4, 3.5], (), False),  # a new load or set-point rings
        ([8, 5, 3, 2, 1.3, 0.8, 0.5], (), False),
        ([1, 1, 1, 1, 1, 1, 1], (2, 3), False),  # the rig wanders under the slowest filter
    ],
)
def test_only_an_unbroken_run_of_swings_is_hunting(peaks, slow, hunts):
    hunting, slowest_lead = Hunting(np.array([10])), np.array([[0.0], [5.0], [9.0]])
    for k, peak in enumerate(peaks):
        costs = slowest_lead if k in slow else slowest_lead[::-1]
        hunting.add(0, peak * (-1) ** k, 10 * k, costs)
    assert (hunting.highest > 1) == hunts
