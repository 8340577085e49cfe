"""Loads that end, short periods, and a rig that is taken over at rest."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import loop
from benchmarks.gauntlet.rig import Rig, Simulation
from benchmarks.gauntlet.textbook import PERCENT, last
from nzpc import Controller, Episode, Targets
from tests.library.support import commission, linear


def boiler(x, u, load):
    """The element stores heat, and the load draws on the water beside the sensor."""
    passed = 12 * (x[0] - x[1])
    return [(10 * u[0] - passed - (x[0] - 20)) / 500, (passed - load) / 500, (x[1] - x[2]) / 4]


BOILER = Rig(boiler, last, [20] * 3, PERCENT, [(-np.inf, 95, 75)], [], 0, noise=0.001, dt=2)


def through_a_draw(period):
    """y and u, from just before 30 s of load. The data is as long in seconds at any period."""
    rig, targets = replace(BOILER, dt=period), Targets([90])
    plant, y, u = Simulation(rig, 0), [], []
    for level in np.repeat(np.random.default_rng(0).uniform(0, 22, 40), round(24 / period)):
        y.append(plant.measure())
        u.append([level])
        plant.advance(np.array(u[-1]))
    controller, rows = Controller(rig.settings, [Episode(y, u)]), []
    controller.applied(u[-1])
    for time in np.arange(-700, 300, period):
        plant.load = 450.0 * (0 <= time < 30)
        plant.advance(held := controller.step(plant.measure(), targets=targets).u)
        rows.append((plant.true()[0], held[0]))
    return np.array(rows[-round(400 / period) :]).T


def test_stored_heat_keeps_the_limit_when_a_load_ends_and_a_shorter_period_does_no_harm():
    losses = []
    for period in (2, 1):
        y, u = through_a_draw(period)
        assert y.min() < 82 and y.max() < 95 and abs(y[-1] - 90) < 2
        losses.append(np.abs(y - 90).mean() / 0.75 + 0.25 * np.abs(np.diff(u)).sum() / 200)
    assert max(losses) < 1.15 * losses[0]


def test_a_load_is_corrected_on_a_rig_whose_data_only_wandered():
    quiet = linear([1.5], [200, 45, 1])
    controller, plant = commission(
        replace(quiet, process_noise=[[0.0], [0.02 / quiet.output(np.array([0.0, 1.0]), {})[0]]])
    )
    loop.run(controller, plant, 200, [0.0])
    plant.load[:] = 0.6
    assert np.abs(loop.run(controller, plant, 200, [0.0]).y).mean() < 0.055


def test_a_rig_that_was_held_at_rest_is_taken_over_without_a_bump():
    controller, plant = commission()
    plant.load[:] = -0.3
    for _ in range(150):
        plant.advance(np.array([0.55]))
    controller.resume()
    controller.applied([0.55])
    assert np.abs(loop.run(controller, plant, 60).y - 0.3).max() < 0.04


def test_readings_that_run_ahead_of_the_prediction_draw_in_the_limit_on_their_side_alone():
    controller, plant = commission()
    loop.run(controller, plant, 100, [0.75])
    tightening, (residuals,) = controller._planner._tightening, controller._learner.residuals
    free, tightening.recent[:], bounds = tightening.y.copy(), 0.0, []
    for residuals.lead in (0.0, 0.5, -0.01):
        bounds.append(tightening.bounds(free))
    assert (bounds[1][1] < tightening.y).all() and (bounds[0][1] > tightening.y).all()
    assert (bounds[1][0] == bounds[0][0]).all() and (bounds[2][1] == bounds[0][1]).all()


@pytest.mark.parametrize("lead", [0.0, 0.05])
def test_an_approach_that_recent_errors_halt_is_pushed_back_by_the_lead_of_the_readings(lead):
    controller, plant = commission()
    loop.run(controller, plant, 100, [0.5])
    tightening, (residuals,) = controller._planner._tightening, controller._learner.residuals
    tightening.recent[:], residuals.lead = tightening.limits[1] - tightening.y + lead, lead
    assert tightening.bounds(tightening.y.copy())[1] == pytest.approx(tightening.y - lead)
