"""The default method on rigs that it was not tuned on. tests/test_benchmarks.py covers the shipped plants."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import nzpc
from benchmarks import loop, rigs
from benchmarks.gauntlet.textbook import RIGS
from benchmarks.gauntlet.trial import trial
from nzpc import Controller, Episode, Input, Output, Settings, Status, Targets
from nzpc.description import describe
from nzpc.validation import validate
from nzpc_sim.plant import Plant
from tests.library.support import LAG, SETTINGS, commission, linear


@pytest.mark.parametrize(
    ("model", "dead_time"),
    [
        pytest.param(linear([0.05], [1, 0]), 0, id="integrating"),
        pytest.param(linear([0.1], [1, -0.02]), 0, id="unstable"),
        pytest.param(linear([-3, 1.2], [20, 12, 1]), 0, id="inverse-response"),
        pytest.param(linear([1.2], [9, 1, 1]), 0, id="oscillating"),
        pytest.param(linear([-1.2], [5, 1]), 6, id="reversed-and-delayed"),
        pytest.param(linear([1.2], [10, 1], noise=0), 0, id="noiseless"),
    ],
)
def test_the_defaults_remove_an_offset_and_keep_a_limit(model, dead_time):
    controller, plant = commission(model, dead_time=dead_time)
    plant.load[:] = 0.1
    run = loop.run(controller, plant, 300)
    assert run.y[-100:].mean() == pytest.approx(0.3, abs=0.005)
    run += loop.run(controller, plant, 300, [2.0])
    assert run.violations(SETTINGS) == 0
    assert run.y[-100:].mean() > 0.7
    assert run.containment > 0.98


def test_the_order_the_dead_time_and_the_gain_come_from_the_data():
    rng = np.random.default_rng(1)
    data = [rigs.excite(SETTINGS, Plant(linear([1.2], [5, 1]), rng, dead_time=4), rng)]
    found = describe(SETTINGS, data)
    assert found.delays == (4,)
    assert found.steady_gain == pytest.approx(1.2, rel=0.05)
    assert found.step_response[:, 0, 0] == pytest.approx(
        1.2 * (1 - np.exp(-np.arange(-3, 9).clip(0) / 5)), abs=0.05
    )
    assert describe(replace(SETTINGS, order=7), data).order == 7


@pytest.mark.parametrize(
    "model", [LAG, linear([1.2], [50, 15, 1], noise=0, resolution=0.03)], ids=["noisy", "quantised"]
)
def test_idling_in_any_mode_does_not_erase_the_gain(model):
    controller, plant = commission(model, replace(SETTINGS, window=50))
    before = loop.run(controller, plant, 100) + loop.run(controller, plant, 60, [-0.3])
    loop.run(controller, plant, 1500)
    held = controller.step(plant.measure()).u
    for _ in range(1500):
        plant.advance(held)
        controller.observe(plant.measure())
    after = loop.run(controller, plant, 60, [-0.3])
    assert np.square(after.y + 0.3).sum() < 1.1 * np.square(before.y[100:] + 0.3).sum()


@pytest.mark.parametrize("reading", [30.0, 1e5])
@pytest.mark.parametrize("deciding", [True, False])
def test_an_absurd_reading_raises_nothing_and_is_recovered_from(reading, deciding):
    controller, plant = commission()
    loop.run(controller, plant, 100)
    for y in ([reading], *[plant.measure()] * 20):
        (controller.step if deciding else controller.observe)(y)
    run = loop.run(controller, plant, 700)
    assert run.count(Status.LAST_PLAN, Status.SAFE) == 0
    assert run.y[-100:].mean() == pytest.approx(0.3, abs=0.01)


def test_the_tube_widens_away_from_the_data():
    rng = np.random.default_rng(0)
    small = replace(SETTINGS, inputs=[Input("u", -0.1, 0.1)])
    data = rigs.excite(small, Plant(LAG, rng), rng)
    near, far = (
        validate(SETTINGS, [data], [rigs.excite(s, Plant(LAG, rng), rng, 400)]) for s in (small, SETTINGS)
    )
    assert (far.mean_half_width > near.mean_half_width).all() and far.mean_half_width[
        -1
    ] > 1.3 * near.mean_half_width[-1]
    assert far.coverage.min() > 0.99


def test_a_changed_plant_is_reported_and_learned_anew():
    controller, plant = commission()
    before = loop.run(controller, plant, 100)
    plant.gain[:] = 0.5
    legs = [loop.run(controller, plant, 100, [0.3 * (-1) ** leg]) for leg in range(12)]
    assert any("no longer behaves" in (r.quality.warning or "") for r in legs[3].results)
    assert legs[-1].results[-1].quality.warning is None
    assert legs[-1].half_width[:, -1].mean() < 3 * before.half_width[-50:, -1].mean()


def test_a_tube_that_cannot_fit_is_relaxed_and_steers_back():
    controller, plant = commission()
    loop.run(controller, plant, 100)
    targets, results = Targets(y_max=[-0.2]), []
    for _ in range(80):
        results.append(controller.step(plant.measure(), targets=targets))
        plant.advance(results[-1].u)
    assert (results[0].status, results[-1].status) == (Status.RELAXED, Status.OPTIMAL)
    assert all(-1 <= r.u[0] <= 1 for r in results)
    assert -0.35 < plant.measure()[0] < -0.2


def test_a_sensor_with_one_limit_and_no_set_point_holds_another_back():
    rig = rigs.TCLAB
    settings = replace(rig.settings, outputs=[Output("T1", setpoint=75), Output("T2", max=28)])
    _, plant = rig.commission(0)
    rng = np.random.default_rng(0)
    run = loop.run(Controller(settings, [rigs.excite(rig.settings, Plant(rig.model, rng), rng)]), plant, 300)
    assert run.violations(settings) == 0
    assert run.y[-50:, 1].mean() > 26.5
    assert run.y[-50:, 0].mean() > 50


def test_weights_share_out_an_error_that_cannot_be_removed():
    twins = replace(LAG, output=lambda x, p: np.repeat(LAG.output(x, p), 2), outputs=LAG.outputs * 2)
    twins = replace(twins, measurement_noise=0.01 * np.eye(2))
    settings = replace(SETTINGS, outputs=[Output("a", -1, 1, 0.0), Output("b", -1, 1, 0.4, weight=3)])
    assert loop.run(*commission(twins, settings), 200).y[-50:].mean() == pytest.approx(0.3, abs=0.01)


def test_a_previewed_set_point_is_met_sooner():
    errors = []
    for preview in (np.zeros(12), np.arange(12)):
        controller, plant = commission()
        errors.append(0.0)
        for tick in range(120):
            setpoint = np.where(tick + 1 + preview >= 80, 0.4, 0.0)[:, None]
            plant.advance(controller.step(plant.measure(), targets=Targets(setpoint)).u)
            errors[-1] += (plant.measure()[0] - setpoint[0, 0]) ** 2
    assert errors[1] < errors[0] / 3


def test_a_measured_disturbance_is_fed_forward():
    rng = np.random.default_rng(0)
    u, d = (np.repeat(rng.uniform(-0.3, 0.3, (600 // hold, 1)), hold, axis=0) for hold in (6, 25))
    plant, y = Plant(LAG, rng), []
    for drive in u + d:
        y.append(plant.measure())
        plant.advance(drive)
    errors = []
    for known in ([], ["load"]):
        controller = Controller(
            Settings([Output("y", setpoint=0.3)], SETTINGS.inputs, disturbances=known),
            [Episode(y, u, d[:, : len(known)])],
        )
        plant, outputs = Plant(LAG, rng), []
        for tick in range(200):
            plant.load[:] = 0.3 * (tick >= 100)
            outputs.append(plant.measure())
            plant.advance(controller.step(outputs[-1], plant.load).u)
        errors.append(np.square(np.array(outputs[100:]) - 0.3).sum())
    assert errors[1] < errors[0] / 2


def test_an_input_that_never_moved_is_named_and_left_alone():
    rng = np.random.default_rng(0)
    data = rigs.excite(SETTINGS, Plant(LAG, rng), rng)
    settings = replace(SETTINGS, inputs=[*SETTINGS.inputs, Input("fan", 0, 10, safe=2)])
    episodes = [Episode(data.y, np.column_stack([data.u, np.full(len(data), 2)]))]
    controller, plant = Controller(settings, episodes), Plant(LAG, rng)
    for _ in range(100):
        result = controller.step(plant.measure())
        plant.advance(result.u[:1])
    assert describe(settings, episodes).excitation[1] == 0
    assert "fan" in result.quality.warning
    assert result.u[1] == pytest.approx(2, abs=0.01)
    assert plant.measure() == pytest.approx(0.3, abs=0.03)


def test_frequent_gaps_cost_neither_the_set_point_nor_a_limit():
    controller, plant = commission()
    rng, outputs = np.random.default_rng(1), []
    plant.load[:] = 0.2
    for _ in range(600):
        outputs.append(plant.measure())
        plant.advance(controller.step(outputs[-1] if rng.random() > 0.15 else None).u)
    assert np.mean(outputs[-200:]) == pytest.approx(0.3, abs=0.008)
    assert np.abs(outputs).max() < 0.8


@pytest.mark.parametrize("rows", [0, 1, 25])
def test_too_little_data_is_refused(rows):
    with pytest.raises(nzpc.DataError, match=r"no data|too short"):
        Controller(SETTINGS, [Episode(np.ones((rows, 1)), np.ones((rows, 1)))] if rows else [])


def test_inputs_that_do_next_to_nothing_are_refused_or_warned_of():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, (60, 1)), 10, axis=0)

    def controller(gain):
        y = signal.lfilter([0, 0.2 * gain], [1, -0.8], u, axis=0) + rng.normal(0, 0.01, u.shape)
        return Controller(SETTINGS, [Episode(y, u)])

    with pytest.raises(nzpc.DataError, match="Lengthen the period"):
        controller(0.01)
    assert "do little" in controller(0.06).step([0]).quality.warning
    assert controller(1.0).step([0]).quality.warning is None


def test_sensor_noise_does_not_bias_the_model():
    rng = np.random.default_rng(0)
    data = rigs.excite(SETTINGS, Plant(linear([1.2], [200, 30, 1], noise=0.06), rng), rng)
    assert describe(SETTINGS, [data]).steady_gain == pytest.approx(1.2, rel=0.07)


def test_a_load_is_answered_quickly_and_noise_is_not():
    controller, plant = commission(linear([1.2], [100, 25, 1]))
    quiet = loop.run(controller, plant, 400).u[200:]
    plant.load[:] = -0.3
    loaded = loop.run(controller, plant, 100)
    assert np.abs(np.diff(quiet, axis=0)).mean() < 0.002
    assert loaded.y.min() > 0.3 - 0.36 / 3 and np.abs(loaded.y[40:] - 0.3).max() < 0.025


def test_a_heater_and_a_cooler_do_not_run_against_each_other():
    scores, trace = trial(RIGS["heat and cool"], 11)
    assert trace.u.min(axis=1).mean() < 0.3 and (trace.u.min(axis=1) > 5).mean() < 0.02
    assert scores["steady"] < 1 and scores["over"] < 0.5


def test_the_hull_is_that_of_the_errors_in_the_window_at_every_tick():
    controller, plant = commission(settings=replace(SETTINGS, window=60))
    for tick in range(250):
        plant.load[:] = 0.3 * (40 < tick < 70)
        plant.advance(controller.step(plant.measure()).u)
        hulls = [residuals._hull for residuals in controller._learner.residuals]
        assert hulls == controller.snapshot()["errors"].max(axis=1).tolist()
