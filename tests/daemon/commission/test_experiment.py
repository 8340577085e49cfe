"""What the experiment finds, how long it takes, and why it gives up."""

import numpy as np
import pytest

from nzpc import Input, Output
from nzpc.model.timing import update_interval
from nzpc_daemon.commission import sensors
from nzpc_daemon.commission.plan import Periods
from nzpc_daemon.commission.trace import Trace
from tests.daemon.commission.rigs import HEATER, OVEN, Linear, lag, tried

SECOND = Input("second", 0, 100, 0)


def found(experiment):
    assert experiment.complete, experiment.fault
    review = experiment.last_review()
    assert review.enough, review.fault
    return review


@pytest.mark.parametrize(
    ("seconds", "gain", "dead_time", "start"), [(4, -1.0, 0, 0), (3000, 3.0, 4000, 10)], ids=["quick", "slow"]
)
def test_it_measures_the_rig_within_its_limit_and_its_time(seconds, gain, dead_time, start):
    rig, total = lag(seconds, gain, dead_time=dead_time, start=start), seconds + dead_time
    output = Output("oven", max=66, setpoint=60) if gain > 0 else Output("oven", min=-26, setpoint=-20)
    experiment, _ = tried(rig, [output], periods=Periods(1 / 16 if seconds < 100 else 1))
    review = found(experiment)
    assert experiment.time < 12 * total
    assert output.min < np.min(rig.history) < np.max(rig.history) < output.max
    assert review.plan.scale == pytest.approx(total, rel=0.1)
    assert 10 < total / review.plan.period < 60
    assert review.survey.gains(10 * total)[0, 0] == pytest.approx(gain, rel=0.05)
    assert review.survey.dead_times[0] == pytest.approx(dead_time, abs=0.05 * total)
    assert review.survey.noise[0] == pytest.approx(0.05, rel=0.3)


def test_a_tank_that_never_settles_is_commissioned():
    rig = Linear(0, 0.02, dead_time=2, felt=lambda u: u - 40)
    experiment, _ = tried(rig, [Output("level", 0, 50, 35)], [Input("pump", 0, 100, 40)], Periods(0.25))
    survey = found(experiment).survey
    assert survey.reached.all()
    assert np.isinf(survey.rise_times[0])
    assert 0 < np.min(rig.history) < np.max(rig.history) < 50


def test_the_period_is_no_shorter_than_the_sensor_allows():
    assert found(tried(lag(30, updates=3))[0]).plan.period == 3


def test_a_coarse_sensor_is_not_taken_for_a_slow_one():
    time = np.arange(2000.0)
    coarse = np.round(20 * np.sin(time / 100) ** 3 * 2) / 2
    assert (update_interval(time, coarse), sensors.resolution(coarse)) == (0, 0.5)


def test_a_glitch_neither_ends_it_nor_is_learned_from():
    rig = lag(10)
    read = rig.read
    rig.read = lambda: [read()[0] + 200 * (len(rig.history) % 90 == 0)]
    review = found(tried(rig, periods=Periods(0.25))[0])
    assert review.plan.scale == pytest.approx(10, rel=0.1)
    assert review.survey.y.max() < OVEN.max


@pytest.mark.parametrize(("seconds", "opens"), [(20, 30), (30, 10)])
def test_a_valve_that_opens_late_is_found(seconds, opens):
    rig = lag(seconds, 1.5, felt=lambda u: (u - opens).clip(0))
    assert found(tried(rig, periods=Periods(0.25))[0]).survey.reached.all()


def test_a_relay_gets_its_levels_and_its_rest():
    rig = lag(200, 1.2, dead_time=10)
    relay = Input("heater", 0, 100, 0, levels=[0, 100])
    experiment, ticks = tried(rig, inputs=[relay], periods=Periods(0.25), min_hold=4)
    assert found(experiment).plan.scale == pytest.approx(210, rel=0.15)
    assert set(ticks[:, 1]) == {0, 100}
    assert np.diff(ticks[1:, 0][np.diff(ticks[:, 1]) != 0]).min() >= 4
    assert np.max(rig.history) < OVEN.max


def test_no_move_is_larger_than_max_step():
    _, ticks = tried(lag(10), inputs=[Input("heater", 0, 100, 0, max_step=3)], max_duration=40)
    assert np.abs(np.diff(ticks[:, 1])).max() == pytest.approx(3)


@pytest.mark.parametrize(
    ("rig", "outputs", "inputs", "cause"),
    [
        (lag(10, 0), [OVEN], [HEATER], "oven does not respond"),
        (lag(3000, 0, start=15), [OVEN], [HEATER], "oven does not respond"),
        (
            Linear(-0.2 * np.eye(2), [[0], [0.2]], sensors=2),
            [OVEN, Output("wall", max=90)],
            [HEATER],
            "wall did respond, so the sensors may be swapped",
        ),
        (lag(10, 0.08), [OVEN], [HEATER], "oven cannot reach its set-point of 60"),
        (lag(10, -0.5), [OVEN], [HEATER], "oven cannot reach its set-point of 60"),
        (Linear(0.05, 0.02, start=1), [OVEN], [HEATER], "oven runs away"),
        (Linear(-0.1, [[0.1, 0]]), [OVEN], [HEATER, SECOND], "no sensor responds to second"),
    ],
    ids=["dead", "dead and cooling", "swapped", "far sensor", "wrong way", "unstable", "dead actuator"],
)
def test_a_faulty_rig_is_named(rig, outputs, inputs, cause):
    experiment, _ = tried(rig, outputs, inputs, Periods(0.5))
    assert cause in (experiment.fault or "")
    assert experiment.inputs(rig.time, rig.read(), [50.0] * len(inputs)) == [0] * len(inputs)


def test_short_ticks_add_up_to_long_ones():
    time = np.r_[np.arange(0, 8, 0.5), np.arange(8, 41, 2.0)]
    rows = np.column_stack([time, time**2, (time % 2 == 0.5) * 100 + 7.1])
    (episode,) = Trace.of(np.delete(rows, 25, axis=0), 1).episodes(2, 1)
    assert episode.u[:, 0].tolist() == pytest.approx([32.1] * 4 + [7.1] * 16)
    assert episode.y[:, 0] == pytest.approx(np.arange(0, 41, 2) ** 2, abs=4)
    assert Trace.of(rows, 1).episodes(0.5, 1)[0].y[-1] == 64  # and long ones cannot be split
