"""A heater in a pipe, whose lags, dead time and gain all follow the measured flow."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.jobs.job import Sensor, following, steps
from benchmarks.jobs.lab import JOBS
from benchmarks.jobs.simulation import Simulation, settings, work
from nzpc import Controller, Episode, Status, Targets, describe, validate

PERIOD = 2.0
HEATER = replace(
    JOBS["inline heater"],
    seconds=1000,
    sensors={"T": Sensor(45, 0.05, steps(45, (500, 55)), max=62)},
    world=following(steps(1.5, (200, 2.8), (350, 0.5), (800, 1.2))),  # the data has 0.8 to 2.4
)
RIGS = {
    "exact": HEATER,
    "with a slow probe and losses": replace(
        HEATER,
        f=lambda x, u, w: [*HEATER.f(x[:6], u - 0.1 * (x[0] - 18), w), (x[5] - x[6]) / 2],
        h=lambda x: [x[6]],
        x0=[18] * 7,
    ),
    "a mere load": replace(HEATER, f=lambda x, u, w: HEATER.f(x, u - 20 * (w - 1.5), 1.5)),
}
SETTINGS = settings(HEATER, PERIOD, 12)


@cache
def record(name, seed=0):
    rig, rows = Simulation(RIGS[name], HEATER.world_before, seed), []
    for u in np.repeat(rig.rng.uniform(10, 70, (50, 1)), 6, axis=0):
        rows.append((*rig.read(), u))
        rig.hold(u, PERIOD)
    y, d, u = zip(*rows, strict=True)
    return Episode(y, u, d)


@pytest.mark.parametrize("name", ["exact", "with a slow probe and losses"])
def test_it_holds_the_setpoint_at_flows_beyond_its_data(name):
    controller = Controller(SETTINGS, [record(name)])
    found, run = controller.describe(1), work(RIGS[name], controller, PERIOD, 0)
    assert found.flow == "w" and found.excitation.min() > 1
    errors = HEATER.errors(run.t, run.y)[0]
    assert HEATER.over(run.y) == 0 and errors[(run.t > 700) & (run.t < 800)].max() < 1
    assert errors[run.t > 100].mean() < 1.5


def test_a_disturbance_that_only_adds_to_the_input_is_no_flow():
    found = describe(SETTINGS, [record("a mere load")])
    assert found.flow is None and found.steady_gain[0, 1] == pytest.approx(-20 * 1.1 / 1.5, rel=0.1)


def test_held_out_data_is_predicted_in_its_own_ticks_and_at_its_own_flows():
    found = validate(SETTINGS, [record("exact")], [record("exact", seed=1)])
    assert np.nanmean(found.errors) < 0.5 and found.coverage.min() > 0.95


def test_a_snapshot_between_the_models_ticks_carries_on_alike():
    (first, second), rig = (
        [Controller(SETTINGS, [record("exact")]) for _ in range(2)],
        Simulation(HEATER, lambda t: 0.9),
    )
    for tick in range(60):
        y, d = rig.read()
        if tick == 31:
            second.restore(first.snapshot())
        u = first.step(y, d).u
        assert tick < 31 or second.step(y, d).u == pytest.approx(u, abs=1e-3)
        rig.hold(u, PERIOD)


@pytest.mark.parametrize("flow", [0.0, -1.0, 50.0])
def test_any_flow_leaves_the_inputs_within_their_limits(flow):
    controller, targets = Controller(SETTINGS, [record("exact")]), Targets(u_min=[5], u_max=[60])
    for d in [1.5] * 5 + [flow] * 20:
        result = controller.step([30.0], [d], targets=targets)
        assert result.status in (Status.OPTIMAL, Status.RELAXED) or result.failure == "measurement"
        assert result.plan is None or 5 <= result.plan.min() <= result.plan.max() <= 60
