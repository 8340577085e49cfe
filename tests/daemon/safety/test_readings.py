"""Wild readings, dead probes and runaways, with each method and with none."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.trips.trial import Trial
from nzpc import Episode
from nzpc_daemon.config import load_config
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.safety.lag import fit_lags
from nzpc_daemon.safety.readings import Screen
from nzpc_daemon.system.clock import VirtualClock
from tests.daemon.bench import Bench, tclab
from tests.support import edited_example

FOREVER = 10**9
OPEN_BELOW = ("min = 15.0 ", "# min = 15.0 ")


def without_a_controller(bench):
    config = replace(bench.config, start="excite")
    bench.loop = Loop(config, None, bench.loop.rig, VirtualClock(config.period), [bench], seed=0)
    return bench


def watch_truth(bench, sensor="T1"):
    truth = []
    bench.falsify(sensor, range(FOREVER), lambda y: (truth.append(y), y)[1])
    return truth


@pytest.mark.parametrize("mode", ["auto", "manual", "excite"])
def test_a_lone_wild_reading_is_an_event_and_its_value_changes_nothing(tmp_path, mode):
    def run(value):
        bench = tclab(tmp_path, OPEN_BELOW)
        bench.command(70, mode=mode)
        bench.falsify("T1", [80], lambda _: value)
        summary = bench.run(100)
        assert (summary["mode"], summary["violations"], summary["faults"]) == (mode, 0, 0)
        assert math.isnan(bench.ticks[80].y[0]) and not math.isnan(bench.ticks[81].y[0])
        (event,) = [e for e in bench.events if e.kind == "ignored" and e.level == "warning"]
        assert f"T1: {value:g} is too far from its prediction" in event.message
        return [tick.u for tick in bench.ticks]

    assert run(-3276.8) == run(69.0)


def test_a_real_step_is_believed_at_the_second_tick(tmp_path):
    bench = tclab(tmp_path)
    bench.falsify("T1", range(80, FOREVER), lambda y: y - 12 + 0.01 * (len(bench.ticks) % 2))
    bench.run(170)
    assert [tick.number for tick in bench.ticks if tick.doubt] == [80]
    assert bench.trip is None and bench.ticks[-1].y[0] == pytest.approx(45, abs=1)


@pytest.mark.parametrize("keys", ["", "max_jump = 5.0\n", "frozen_after = 0\n"])
def test_a_dead_probe_never_drives_the_heater_however_long_an_outage_may_be(tmp_path, keys):
    bench = tclab(tmp_path, ("trip_max", f"{keys}trip_max"), ("start =", "max_outage = 300\nstart ="))
    truth = watch_truth(bench)
    bench.falsify("T1", range(80, FOREVER), lambda _: 0.0)
    bench.command(118, reset=True, mode="auto")
    bench.run(130)
    assert "from T1: 0 is" in bench.trip and bench.trip.endswith("the probe is dead")
    assert max(truth[80:]) < 46.5 and not any(tick.violation for tick in bench.ticks)


def test_a_driver_may_give_numpy_numbers(tmp_path):
    bench = tclab(tmp_path)
    bench.falsify("T1", range(FOREVER), np.float64)
    assert bench.run(20)["mode"] == "auto"


def test_a_small_step_that_was_ignored_once_may_repeat_under_max_jump(tmp_path):
    bench = tclab(tmp_path, ("trip_max", "max_jump = 5.0\ntrip_max"))
    bench.falsify("T1", range(80, 83), lambda _: 43.0)
    summary = bench.run(90)
    assert [tick.number for tick in bench.ticks[:83] if tick.doubt] == [80] and summary["faults"] == 0


def test_a_probe_that_comes_back_in_time_is_believed_again(tmp_path):
    bench = tclab(tmp_path, ("start =", "max_outage = 300\nstart ="))
    bench.falsify("T1", range(80, 90), lambda _: 0.0)
    bench.run(130)
    assert bench.trip is None and not any(math.isnan(tick.y[0]) for tick in bench.ticks[90:])


@pytest.mark.parametrize("kind", ["paper", "excite"])
def test_without_the_default_method_a_wild_reading_is_missing_and_a_dead_probe_trips(tmp_path, kind):
    if kind == "paper":
        bench, sensor, wild = Bench(tmp_path, ("start =", "max_outage = 0.1\nstart =")), "y1", -25.0
    else:
        bench, sensor, wild = without_a_controller(tclab(tmp_path, OPEN_BELOW)), "T1", 0.0
    bench.falsify(sensor, [90, *range(120, 140)], lambda _: wild)
    bench.run(140)
    assert [tick.number for tick in bench.ticks[:120] if tick.fault] == [90]
    assert math.isnan(bench.ticks[90].y[0]) and bench.trip.endswith("the probe is dead")


def test_a_disturbance_may_step_and_stay_but_not_to_an_error_code(tmp_path):
    path = edited_example(tmp_path, "tclab-sim", ("[controller]", "[disturbances.room]\n[controller]"))
    room = 20 + np.sin(np.arange(100) / 10)[:, None]
    episode = Episode(np.zeros((101, 2)), np.zeros((100, 2)), room)
    screen = Screen(load_config(path, devices=False), [episode])
    given = [20.0, 85.0, 20.1, 23.0, 23.0, 23.0, -127.0, -127.0, -127.0, 23.1]
    taken = [screen.plausible(10.0 * k, (30.0, 30.0, d))[0][2] for k, d in enumerate(given)]
    assert [k for k, d in enumerate(taken) if math.isnan(d)] == [1, 3, 6, 7, 8]


@pytest.mark.parametrize("frozen_after", [50, 300])
def test_a_sensor_that_freezes_in_full_flight_gets_its_frozen_after(tmp_path, frozen_after):
    bench = tclab(tmp_path, ("trip_max", f"frozen_after = {frozen_after}\ntrip_max"))
    bench.freeze("T1", 4)
    bench.run(45)
    assert bench.trip.startswith("T1 is frozen") and 0 <= bench.tripped_at - 5 - frozen_after / 10 <= 4


def trial(seed, rig):
    made = Trial(seed)
    assert str(made.rig).startswith(rig)
    return made


@pytest.mark.parametrize(("seed", "rig"), [(0, "lag"), (2, "dead time"), (4, "integrator"), (6, "inverse")])
def test_a_reversed_actuator_trips(seed, rig):
    run = trial(seed, rig)
    run.broken("reversed", at=150)
    # An inverse response that is reversed may defeat the predictions before it passes a limit.
    causes = ("y0 runs away", "the outputs keep leaving") if rig == "inverse" else "y0 runs away"
    assert run.trip.startswith(causes) and len(run.ticks) > 150


def test_a_reversed_rig_that_overshoots_and_swings_back_a_little_trips():
    run = trial(1013, "resonant")
    run.broken("reversed")
    assert run.trip.startswith("y0 runs away")


def test_a_probe_that_falls_off_a_rig_held_beyond_its_data_trips():
    trial = Trial(4)  # a tank whose data ends at 33, and whose probe then drops from 45 to 25
    trial.broken("fallen off")
    assert "does not respond" in trial.trip and len(trial.ticks) < 400


def test_a_sensor_that_freezes_at_the_edge_of_the_data_with_its_actuator_at_a_limit_trips():
    run = trial(1012, "integrator")
    run.broken("frozen")
    assert run.trip.startswith("y0 is frozen") and len(run.ticks) < 340


@pytest.mark.parametrize(("seed", "rig"), [(2, "dead time"), (6, "inverse"), (3, "many lags")])
def test_a_limit_lowered_past_a_rising_reading_does_not_trip(seed, rig):
    run = trial(seed, rig)

    def script(tick):
        if tick == 100:
            run.command(setpoint={"y0": 70})
        elif tick > 100 and 53 < run.rig.true[0] < 60 and run.ticks[-1].targets.y_max[0] > 45:
            run.command(limits={"y0": {"max": 45}})

    run.control(300, script)
    beyond = [tick.y[0] for tick in run.ticks if tick.violation]
    assert run.trip is None and max(beyond) > beyond[0] + 2 and run.rig.true[0] < 46


def test_a_rig_that_starts_outside_its_limits_does_not_trip(tmp_path):
    bench = tclab(tmp_path, ("min = 15.0 ", "min = 40.0 "))
    summary = bench.run(60)
    assert summary["mode"] == "auto" and 3 < summary["violations"] < 20


def test_a_heater_that_sticks_on_trips_with_no_trip_limit(tmp_path):
    bench = tclab(tmp_path, ("trip_max = 70.0", ""))
    write = bench.devices[0].write

    async def stuck(values):
        return await write(values | {"Q1": 100.0} if len(bench.ticks) > 80 else values) and dict(values)

    bench.devices[0].write = stuck
    bench.run(170)
    assert bench.trip.startswith("T1 runs away")


@pytest.mark.parametrize(("seed", "ticks"), [(66, 2600), (82, 4700)])
def test_a_load_may_hold_a_reading_still_while_the_heater_is_off(seed, ticks):
    run = Trial(seed)
    run.healthy(ticks)
    assert run.trip is None


def test_a_coarse_reading_may_rest_beside_its_set_point_while_an_input_balances_a_load():
    run = trial(4, "integrator")

    def script(tick):
        if not tick:
            run.rig.load = -14
            run.command(setpoint={"y0": 28.03})

    run.control(600, script)
    assert run.trip is None and abs(run.rig.true[0] - 28.03) < 1


@pytest.mark.parametrize("seed", [10, 17, 21, 32])
def test_a_healthy_rig_does_not_trip(seed):
    run = Trial(seed)
    run.healthy(1000)
    assert run.trip is None and len(run.ticks) == 1000


def test_the_witness_finds_the_gain_and_the_dead_time_across_episodes():
    def episode(seed):
        u = np.repeat(np.random.default_rng(seed).uniform(0, 10, 20), 15)
        y = [50.0 + seed]
        for late in np.r_[[u[0]] * 9, u[:-9]]:
            y.append(y[-1] + 0.1 * (60 - 2 * late - y[-1]))
        return Episode(np.c_[y], np.c_[u])

    (lag,) = fit_lags([episode(1), episode(2)])
    assert lag.fits and abs(lag.delay - 9) <= 1
    assert [lag.gains[0], lag.constant, lag.rate] == pytest.approx([-2, 60, 0.1], rel=0.2)


@pytest.mark.parametrize("since", [62, 74, 86, 98])
def test_a_frozen_sensor_trips_though_its_set_point_alternates_within_frozen_after(tmp_path, since):
    bench = tclab(tmp_path, ("trip_max", "frozen_after = 300\ntrip_max"))
    for k, tick in enumerate(range(1, 200, 20)):
        bench.command(tick, setpoint={"T1": (45, 33)[k % 2]})
    bench.freeze("T1", since)
    bench.run(since + 80)
    assert bench.trip.startswith("T1 is frozen") and bench.tripped_at > since + 30


@pytest.mark.parametrize("since", [1, 30])
def test_a_change_of_period_neither_ends_an_outage_nor_revives_a_dead_probe(tmp_path, since):
    bench = without_a_controller(tclab(tmp_path, OPEN_BELOW, ("start =", "max_outage = 100\nstart =")))
    bench.falsify("T1", range(since, FOREVER), lambda _: 0.0)
    bench.falsify("T2", range(0, FOREVER, 3), lambda y: bench.loop.retime(bench.config, 10.0) or y)
    bench.run(since + 15)
    assert bench.trip.endswith("the probe is dead") and bench.tripped_at == since + 11
    assert all(math.isnan(tick.y[0]) for tick in bench.ticks[since:])


def test_a_rig_that_turns_out_to_be_slow_is_not_deaf_to_the_test_signal(tmp_path):
    bench = without_a_controller(tclab(tmp_path))

    def reading(_):
        if len(bench.ticks) == 60:
            bench.loop.retime(bench.config, 11.0)
        return 21.0

    bench.falsify("T1", range(FOREVER), reading)
    bench.run(260)
    assert bench.trip.startswith("T1 is frozen") and bench.tripped_at > 60 + 7 * 12


def test_a_tenfold_reading_trips_on_a_rig_that_would_keep_a_real_leap():
    run = trial(4, "integrator")
    run.broken("tenfold", 100, 60)
    assert run.trip.startswith("y0 is off scale") and run.rig.true[0] > 35
