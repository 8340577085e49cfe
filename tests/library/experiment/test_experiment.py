"""What the experiment finds, how long it takes, and why it gives up."""

from concurrent.futures import Future

import numpy as np
import pytest

from nzpc import Input, Output
from nzpc.experiment import sensors
from nzpc.experiment.terms import Periods
from nzpc.experiment.trace import Trace
from nzpc.model.timing import update_interval
from tests.library.experiment.rigs import HEATER, OVEN, Linear, lag, tried

SECOND = Input("second", 0, 100, 0)
RELAY = Input("heater", 0, 100, 0, levels=[0, 100])


def found(experiment):
    assert experiment.complete, experiment.fault
    return experiment.latest


def two_lags(slow, quick, gain=1.0, **options):
    return Linear([[-1 / slow, 0], [1 / quick, -1 / quick]], [[gain / slow], [0]], **options)


@pytest.mark.parametrize(
    ("seconds", "gain", "dead_time", "start"), [(4, -1.0, 0, 0), (3000, 3.0, 4000, 10)], ids=["quick", "slow"]
)
def test_it_measures_the_rig_within_its_limit_and_its_time(seconds, gain, dead_time, start):
    rig, total = lag(seconds, gain, dead_time=dead_time, start=start), seconds + dead_time
    output = Output("oven", max=66, setpoint=60) if gain > 0 else Output("oven", min=-26, setpoint=-20)
    experiment, _ = tried(rig, [output], periods=Periods(1 / 16 if seconds < 100 else 1), max_duration=1e6)
    survey = found(experiment).survey
    assert experiment.time < 12 * total
    assert output.min < np.min(rig.history) < np.max(rig.history) < output.max
    assert survey.time_scale == pytest.approx(total, rel=0.1)
    assert survey.steps[-1, 0, 0] == pytest.approx(100 * gain, rel=0.05)
    assert survey.dead_time == pytest.approx(dead_time, abs=0.05 * total)
    assert survey.noise[0] == pytest.approx(0.05, rel=0.3)


def test_it_tours_a_schedule_at_the_pace_of_the_small_lag_and_waits_for_no_large_one():
    rig, kiln = two_lags(20_000, 100, gain=40, noise=0.3), Output("kiln", max=1010, setpoint=20)
    experiment, _ = tried(rig, [kiln], later_setpoints={"kiln": [120, 1000]})
    assert found(experiment).period <= 64 and experiment.time < 1.5 * 20_000
    assert 950 < np.max(rig.history) < 1010


def test_a_quick_loop_beside_a_slow_one_sets_the_period():
    rig = Linear(np.diag([-1 / 3, -1 / 900]), np.diag([1 / 3, 1 / 900]), sensors=2)
    experiment, _ = tried(
        rig, [Output("flow", max=80, setpoint=50), OVEN], [Input("pump", 0, 100, 0), HEATER]
    )
    assert found(experiment).period <= 1 and experiment.time < 2000
    assert (np.max(rig.history, axis=0) > [48, 58]).all() and np.max(rig.history) < 80


@pytest.mark.parametrize(
    "rig",
    [
        Linear(0, 0.02, dead_time=2, felt=lambda u: u - 40),
        Linear([[0, 0], [1, 0]], [[0.05], [0]], felt=lambda u: u - 39.8),
        Linear(0.02, 0.02, start=1, felt=lambda u: u - 40),
    ],
    ids=["a tank", "a ball that rolls", "unstable"],
)
def test_a_rig_that_never_settles_is_held(rig):
    experiment, _ = tried(rig, [Output("level", 0, 50, 35)], [Input("pump", 0, 100, 40)])
    assert found(experiment).error < 1
    assert np.min(rig.history) > 0 and 33 < np.max(rig.history) < 50


def test_it_climbs_no_faster_than_the_job_ramps():
    rig = two_lags(100, 10)
    experiment, ticks = tried(rig, ramps={"oven": 0.02})
    assert found(experiment) and ticks[np.argmax(np.ravel(rig.history) > 55), 0] > 1000


def test_no_heat_goes_in_until_a_hot_rig_is_inside_its_limit():
    rig = two_lags(400, 100, 0.8, start=65)
    experiment, ticks = tried(rig)
    assert found(experiment) and not ticks[np.ravel(rig.history) > OVEN.max, 1].any()


def test_a_rig_that_rests_beyond_a_limit_is_brought_inside():
    rig = lag(200, -0.4)
    experiment, _ = tried(rig, [Output("fridge", 0, 8, 4)])
    assert found(experiment) and 0 < np.min(rig.history) < 5


def test_a_pulse_is_cut_short_for_a_sensor_that_is_quicker_than_the_one_to_control():
    rig = Linear(np.diag([-1 / 5, -1 / 2000]), [[8 / 5], [0]], sensors=2)
    tried(rig, [Output("element", max=70), OVEN], periods=Periods(0.25), max_duration=100)
    assert 30 < np.max(rig.history) < 70


def test_a_sensor_that_answers_at_once_changes_nothing():
    rig = Linear(np.diag([-100, -1 / 300]), [[100], [1 / 300]], sensors=2)
    experiment, _ = tried(rig, [Output("power"), OVEN])
    assert found(experiment).survey.time_scale == pytest.approx(300, rel=0.15)


def test_a_cooler_is_tried_where_it_has_an_effect():
    rig = lag(60)
    rig.rates, rig.u = np.array([[-1 / 60, 1 / 60, -1 / 60], [0, 0, 0], [0, 0, 0]]), np.zeros(2)
    rig.felt = lambda u: u * [1, rig.x[0] / 60]
    experiment, _ = tried(rig, inputs=[HEATER, Input("fan", 0, 100, 0)])
    heats, cools = found(experiment).survey.steps[-1, 0]
    assert heats > 0 > cools and np.max(rig.history) < OVEN.max


def test_the_period_is_no_shorter_than_the_sensor_allows():
    assert found(tried(lag(30, updates=3))[0]).period == 3


def test_a_coarse_sensor_is_not_taken_for_a_slow_one():
    time = np.arange(2000.0)
    coarse = np.round(20 * np.sin(time / 100) ** 3 * 2) / 2
    assert (update_interval(time, coarse), sensors.resolution(coarse)) == (0, 0.5)


def test_a_glitch_neither_ends_it_nor_is_learned_from():
    rig = lag(10)
    read = rig.read
    rig.read = lambda: [read()[0] + 200 * (len(rig.history) % 90 == 0)]
    survey = found(tried(rig, periods=Periods(0.25))[0]).survey
    assert survey.time_scale == pytest.approx(10, rel=0.1)
    assert survey.y.max() < OVEN.max


@pytest.mark.parametrize(("seconds", "opens"), [(20, 30), (30, 10)])
def test_a_valve_that_opens_late_is_found(seconds, opens):
    rig = lag(seconds, 1.5, felt=lambda u: (u - opens).clip(0))
    experiment, _ = tried(rig, periods=Periods(0.25))
    assert found(experiment) and 58 < np.max(rig.history) < OVEN.max and experiment.time < 25 * seconds


@pytest.mark.parametrize(("seconds", "hold"), [(200, 4), (3600, 300)])
def test_a_relay_gets_its_levels_and_its_rest(seconds, hold):
    rig = lag(seconds, 1.2, dead_time=10)
    experiment, ticks = tried(rig, inputs=[RELAY], periods=Periods(hold / 16), min_hold=hold)
    assert found(experiment).survey.time_scale == pytest.approx(seconds + 10, rel=0.15)
    assert set(ticks[:, 1]) == {0, 100}
    assert np.diff(ticks[1:, 0][np.diff(ticks[:, 1]) != 0]).min() >= hold - 1e-6
    assert 55 < np.max(rig.history) < OVEN.max


def test_a_relay_with_no_hold_gets_a_period_that_keeps_its_ripple_small():
    assert found(tried(two_lags(900, 30), inputs=[RELAY])[0]).period <= 4


def test_no_move_is_larger_than_max_step():
    _, ticks = tried(lag(10), inputs=[Input("heater", 0, 100, 0, max_step=3)], max_duration=40)
    assert np.abs(np.diff(ticks[:, 1])).max() == pytest.approx(3)


def test_the_user_bounds_the_moves():
    _, ticks = tried(lag(10, 2), centre={"heater": 20}, amplitude={"heater": 10})
    assert ticks[:, 1].max() == pytest.approx(30)


def test_the_rig_is_held_while_a_fit_takes_its_time():
    class Late(Future):
        asked = 0

        def done(self):
            self.asked += 1
            return self.asked > 15

    def submit(work):
        (late := Late()).set_result(work())
        return late

    rig = two_lags(100, 10)
    assert found(tried(rig, submit=submit)[0]).error < 1 and np.max(rig.history) < OVEN.max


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
    assert experiment.inputs(rig.time, rig.read(), (), [50.0] * len(inputs)) == [0] * len(inputs)


def test_short_ticks_add_up_to_long_ones():
    time = np.r_[np.arange(0, 8, 0.5), np.arange(8, 41, 2.0)]
    rows = np.column_stack([time, time**2, (time % 2 == 0.5) * 100 + 7.1])
    (episode,) = Trace.of(np.delete(rows, 25, axis=0), 1).episodes(2, 1)
    assert episode.u[:, 0].tolist() == pytest.approx([32.1] * 4 + [7.1] * 16)
    assert episode.y[:, 0] == pytest.approx(np.arange(0, 41, 2) ** 2, abs=4)
    assert Trace.of(rows, 1).episodes(0.5, 1)[0].y[-1] == 64  # and long ones cannot be split


def test_the_tour_keeps_clear_of_the_limit_of_a_sensor_without_a_set_point():
    rig = Linear([[-1 / 120, 0], [1 / 900, -1 / 900]], [[1 / 120], [0]], sensors=2)
    experiment, _ = tried(rig, [Output("jacket", max=75), OVEN], periods=Periods(4.0))
    assert found(experiment) and 65 < np.max(rig.history, axis=0)[0] < 73
