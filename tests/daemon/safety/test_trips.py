"""What trips a rig, and what must not."""

import math

import numpy as np
import pytest

from nzpc.mpc.solver import Solver
from nzpc_drivers import DeviceError
from nzpc_sim.plant import Plant
from nzpc_sim.plants import MODELS
from tests.daemon.bench import Bench, tclab

OFF = {"Q1": 0.0, "Q2": 0.0}
FOREVER = 10**9


def events(*tables):
    return ("[sensors.", f"events = [{', '.join(tables)}]\n[sensors.")


@pytest.mark.parametrize("mode", ["auto", "manual", "excite"])
def test_a_reading_past_its_trip_limit_gets_the_safe_values_in_the_same_tick(tmp_path, mode):
    bench = tclab(tmp_path)
    bench.command(2, mode=mode)
    bench.falsify("T2", [5], lambda _: 70.5)
    bench.run(10)
    assert (bench.tripped_at, bench.trip) == (5, "T2 is 70.5, above its trip_max of 70")
    assert bench.writes[4] != OFF and all(write == OFF for write in bench.writes[5:])


def test_a_reset_while_the_cause_remains_drives_nothing(tmp_path):
    bench = tclab(tmp_path)
    bench.falsify("T1", range(FOREVER), lambda _: 80.0)
    bench.command(3, reset=True, mode="auto")
    assert bench.run(6)["mode"] == "tripped"
    assert all(write == OFF for write in bench.writes)


@pytest.mark.parametrize(
    ("reading", "key"), [(lambda _: -32768.0, "valid_min"), (lambda y: y - 30, "max_jump")]
)
def test_an_implausible_reading_is_ridden_out_once_and_trips_if_it_lasts(tmp_path, reading, key):
    bench = tclab(tmp_path, *[("trip_max", "max_jump = 6.0\ntrip_max")] * (key == "max_jump"))
    bench.falsify("T1", [50, *range(80, 100)], reading)
    bench.run(100)
    assert math.isnan(bench.ticks[50].y[0]) and bench.ticks[50].status == "last-plan"
    assert bench.tripped_at == 84 and "implausible reading from T1" in bench.trip and key in bench.trip


def test_failing_writes_trip_and_the_safe_values_are_tried_until_they_are_taken(tmp_path):
    bench = tclab(tmp_path)
    bench.fail("write", range(5, 30), DeviceError("no answer"))
    bench.run(31)
    assert bench.trip.startswith("failing writes") and bench.ticks[30].u == (0, 0)


def test_a_link_that_mostly_fails_trips(tmp_path):
    bench = tclab(tmp_path)
    bench.fail("read", [k for k in range(5, 40) if k % 3], DeviceError("no answer"))
    bench.run(40)
    assert bench.trip.startswith("outage")


def test_a_solver_that_keeps_failing_trips(tmp_path, monkeypatch):
    bench = tclab(tmp_path)
    monkeypatch.setattr(Solver, "solve", lambda *_: 1 / 0)
    bench.run(10)
    assert bench.trip == "no plan for 30 s: solver"


def test_nothing_is_learned_from_an_outage(tmp_path):
    def learned(rubbish):
        bench = tclab(tmp_path)
        bench.falsify("T1", range(40, 42), lambda _: math.nan)
        bench.falsify("T2", range(40, 42), lambda y: y + rubbish)
        bench.run(80)
        return bench.controller.snapshot()

    clean, dirty = learned(0), learned(9)
    assert all(np.array_equal(clean[name], dirty[name]) for name in clean)


def test_the_device_watchdog_is_fed_only_on_healthy_ticks(tmp_path):
    bench = tclab(tmp_path, ('"auto"', '"standby"'))
    bench.command(2, mode="auto")
    bench.fail("read", [4], DeviceError("no answer"))
    bench.fail("write", [6], DeviceError("no answer"))
    bench.command(8, mode="tripped")
    bench.run(10)
    assert bench.fed == [2, 3, 5, 7]


@pytest.mark.parametrize("since", [0, 8, 170])
def test_a_frozen_sensor_trips_before_the_heater_runs_away(tmp_path, since):
    bench = tclab(tmp_path)
    truth = []
    bench.falsify("T1", range(FOREVER), lambda y: (truth.append(y), y)[1])
    bench.freeze("T1", since)
    bench.run(since + 80)
    assert bench.trip.startswith("T1 is frozen") and max(truth) < 75
    assert bench.ticks[bench.tripped_at].restored  # what it learned from the false readings is dropped


@pytest.mark.parametrize("pause", ["tripped", "standby"])
def test_a_sensor_that_freezes_while_the_rig_cools_after_a_pause_trips(tmp_path, pause):
    bench = tclab(tmp_path)
    bench.command(100, mode=pause)
    bench.command(102, reset=pause == "tripped", mode="auto", setpoint={"T1": 30, "T2": 28})
    bench.freeze("T1", 103)
    bench.freeze("T2", 103)
    bench.run(150)
    assert "is frozen" in [event for event in bench.events if event.kind == "mode"][-1].message


def sampled_fast(folder, period, *changes):
    """The TCLab, whose sensors lag by 140 s, with 20 minutes of data at this period."""
    rng = np.random.default_rng(1)
    plant, rows = Plant(MODELS["tclab"], rng, period=period), []
    for u in np.repeat(rng.uniform(0, 100, (20, 2)), round(60 / period), axis=0):
        rows.append([len(rows) * period, *plant.measure(), *u])
        plant.advance(u)
    np.savetxt(folder / "fast.csv", rows, delimiter=",", header="time,T1,T2,Q1,Q2", comments="")
    return tclab(
        folder, ("period = 10.0", f"period = {period}"), ('"tclab-sim.csv"', f'"{folder}/fast.csv"'), *changes
    )


def test_a_slow_rig_sampled_fast_is_not_frozen_while_it_starts_to_warm(tmp_path):
    bench = sampled_fast(tmp_path, 0.2, ("horizon = 12", "horizon = 60"))
    bench.run(200)
    assert bench.trip is None and bench.ticks[20].y[1] < 21.5 < bench.ticks[-1].y[1]


@pytest.mark.parametrize("since", [0, 700])
def test_a_frozen_sensor_on_a_slow_rig_sampled_fast_trips(tmp_path, since):
    bench, truth = sampled_fast(tmp_path, 1.0), []
    bench.falsify("T1", range(FOREVER), lambda y: (truth.append(y), y)[1])
    bench.freeze("T1", since)
    bench.command(since + 5, setpoint={"T1": 52})
    bench.run(since + 200)
    assert bench.trip.startswith("T1") and max(truth) < 70


def test_a_sensor_that_falls_off_and_flickers_trips(tmp_path):
    bench = tclab(tmp_path)
    bench.falsify("T1", range(150, FOREVER), lambda _: 21 + 0.3223 * (len(bench.ticks) % 2))
    bench.run(180)
    assert bench.trip == "T1 does not respond, though Q1 is at its limit"


def test_a_sensor_that_stuck_briefly_before_still_trips_when_it_freezes(tmp_path):
    bench, last = tclab(tmp_path, ("time = 1800.0, value = 55.0", "time = 1000.0, value = 30.0")), []
    stuck = {start + k for start in (5, 20, 105, 118) for k in range(8)} | set(range(130, 300))

    def reading(y):
        last.append(last[-1] if len(bench.ticks) in stuck else y)
        return last[-1]

    bench.falsify("T1", range(FOREVER), reading)
    bench.command(140, setpoint={"T1": 40})  # it may have frozen just at its set-point
    bench.run(220)
    assert bench.trip.startswith("T1 is frozen") and bench.tripped_at > 130


def test_a_noisy_sensor_that_freezes_at_its_set_point_trips(tmp_path):
    bench = Bench(tmp_path, example="ph-sim")
    bench.freeze("pH", 120)
    bench.run(149)
    assert "its noise has stopped" in bench.trip


def test_a_sensor_that_the_test_signal_does_not_move_trips(tmp_path):
    bench = tclab(tmp_path, ('"auto"', '"standby"'))
    bench.command(1, mode="excite")
    bench.freeze("T2", 0)
    bench.run(260)
    assert "T2 is frozen" in bench.trip and max(write["Q2"] for write in bench.writes) <= 55


@pytest.mark.parametrize("setpoint", [45.122, 45.0, 15.0, 60.0])  # on a level, between two, and out of reach
def test_a_quantised_sensor_at_rest_is_not_frozen(tmp_path, setpoint):
    bench = tclab(tmp_path, ('plant = "tclab"', 'plant = "tclab"\nnoise = "none"'))
    bench.command(1, setpoint={"T1": setpoint, "T2": 38.031 if setpoint > 15 else None})
    bench.run(700)
    repeats = sum(a.y[0] == b.y[0] for a, b in zip(bench.ticks[200:], bench.ticks[201:], strict=False))
    assert bench.trip is None and repeats > 250


@pytest.mark.parametrize(("example", "sensor", "size"), [("cstr", "y1", 1.5), ("tclab-sim", "T1", 20)])
def test_outputs_that_keep_leaving_the_tube_trip_however_it_widens(tmp_path, example, sensor, size):
    bench, rng = Bench(tmp_path, example=example), np.random.default_rng(0)
    bench.falsify(sensor, range(100, FOREVER), lambda y: y - rng.uniform(0, size))
    bench.run(250)
    assert "keep leaving" in bench.trip


@pytest.mark.parametrize("change", ["load = [10, -10]", "gain = 0.6", "gain = 1.4"])
def test_a_disturbance_or_a_change_of_gain_does_not_trip(tmp_path, change):
    bench = tclab(tmp_path, events(f"{{ time = 1000.0, {change} }}"))
    assert bench.run(500)["mode"] == "auto"


def test_a_trouble_that_comes_and_goes_does_not_flood_the_log(tmp_path):
    bench = tclab(tmp_path)
    bench.fail("read", range(0, 600, 8), DeviceError("no answer"))
    bench.run(600)
    assert bench.trip is None and len([e for e in bench.events if e.kind == "fault"]) == 3
