"""Why a sensor is off its set-point: on the simulated TCLab, and on made-up signals of other rigs."""

import math
import re

import numpy as np
import pytest

from nzpc import Input, Output, Result, Settings, Status, Tube
from nzpc_daemon.core.limited_by import LimitedBy, Response
from nzpc_daemon.core.modes import AUTO
from nzpc_daemon.core.targets import CurrentTargets
from nzpc_daemon.core.tick import Slot, Tick
from tests.daemon.bench import tclab

HORIZON = 10


def steady(folder, first, second, *edits):
    """The TCLab, with these set-points for good."""
    unscheduled = [("schedule.setpoint", "# setpoint")] * 2
    setpoints = ("setpoint = 45.0", f"setpoint = {first}"), ("setpoint = 38.0", f"setpoint = {second}")
    return tclab(folder, *unscheduled, *setpoints, *edits)


def told(bench, sensor):
    return [e.data["limited_by"] for e in bench.events if e.kind == "limited" and e.data["sensor"] == sensor]


def test_a_set_point_below_ambient_names_the_heater_in_one_event(tmp_path):
    bench = steady(tmp_path, 16.0, 16.0)
    assert bench.run(150)["limited_by"]["T1"] == "Q1 is at its min of 0 %"
    assert told(bench, "T1") == ["Q1 is at its min of 0 %"]


@pytest.mark.parametrize("setpoint", [60.0, 70.0])
def test_a_set_point_at_or_beyond_max_names_the_limit_and_a_reached_one_has_no_reason(tmp_path, setpoint):
    bench = steady(tmp_path, setpoint, 48.0)
    ((sensor, why),) = bench.run(200)["limited_by"].items()
    assert sensor == "T1" and re.match(r"held [\d.]+ °C below its max of 60 °C", why)
    assert all(tick.limited_by["T1"].startswith("held") for tick in bench.ticks[60:])
    assert (len(told(bench, "T1")), told(bench, "T2")) == (1, [])


def test_a_warm_up_is_on_its_way_and_makes_no_event(tmp_path):
    bench = steady(tmp_path, 45.0, 38.0)
    bench.run(200)
    assert all(tick.limited_by["T1"].startswith("still on its way") for tick in bench.ticks[:10])
    assert not any(tick.limited_by for tick in bench.ticks[100:])
    assert told(bench, "T1") == told(bench, "T2") == []


def test_another_sensors_limit_is_named_until_it_is_lifted(tmp_path):
    bench = steady(tmp_path, 55.0, 38.0)
    bench.command(1, setpoint={"T2": None}, limits={"T2": {"max": 25.5}})
    bench.command(200, limits={"T2": {"max": None}})
    bench.run(330)
    why = "going further would take T2 past its max of 25.5 °C"
    assert (bench.ticks[199].limited_by, told(bench, "T1")) == ({"T1": why}, [why, None])


def test_set_points_that_conflict_name_each_other_and_only_in_auto(tmp_path):
    bench = steady(tmp_path, 55.0, 16.0)
    bench.command(200, mode="standby")
    assert bench.run(202)["limited_by"] == {}
    assert bench.ticks[199].limited_by["T1"].startswith("traded against T2, as Q2 is at its min")
    assert bench.ticks[199].limited_by["T2"] == "Q2 is at its min of 0 %"


def kinds(y, u, setpoint, effects=((80.0,),), status=Status.OPTIMAL, **heater):
    """The kind of reason at each tick, for the first sensor of a rig with one heater and a tube of ±0.5."""
    y = np.reshape(y, (len(y), -1))
    n_y, names = y.shape[1], ["T", "wall"][: y.shape[1]]
    settings = Settings(
        [Output(name, 0, 100) for name in names], [Input("Q", 0, 100, **heater)], horizon=HORIZON
    )
    rules = LimitedBy(settings, dict.fromkeys([*names, "Q"], ""), [Response(40.0, e, 30.0) for e in effects])
    targets, found = CurrentTargets(tuple(np.ravel(setpoint)), (0.0,) * n_y, (100.0,) * n_y, None), []
    for k, (readings, value) in enumerate(zip(y.tolist(), np.broadcast_to(u, len(y)).tolist(), strict=True)):
        tube = Tube(np.tile(readings, (HORIZON, 1)), np.full((HORIZON, n_y), 0.5))
        result = Result(np.array([value]), status, tube=tube)
        tick = Tick(k, Slot(k, k), 0, AUTO, tuple(readings), (value,), targets, result, None, False, 0, 0, 0)
        reason = rules.reasons(tick).get("T")
        found.append(reason and reason.kind)
    return found


def noise(count, size=0.15):
    return np.random.default_rng(0).normal(0, size, count)


@pytest.mark.parametrize("cycle", [8, 25, 90])
@pytest.mark.parametrize("duty", [0.2, 0.5, 0.85])
def test_a_relays_ripple_is_no_deviation_and_its_switching_no_saturation(cycle, duty):
    phase = np.arange(12 * cycle + 100) % cycle / cycle
    ripple = 6 * np.interp(phase, [0, duty, 1], [-0.5, 0.5, -0.5]) + noise(len(phase))
    relay, settled = 100.0 * (phase < duty), 4 * cycle + 20
    assert set(kinds(50 + ripple, relay, 50)[settled:]) == {None}
    for aim in (96.4, 93.4):  # half the ripple inside the back-off, and all of it
        assert set(kinds(aim + ripple, relay, 100)[settled:]) == {"own limit"}


def test_a_relay_that_stays_on_is_at_its_limit():
    phase = np.arange(600) % 20 / 20
    y = np.r_[50 + np.sin(2 * math.pi * phase[:300]), np.full(300, 44.0)]
    assert set(kinds(y, np.r_[100.0 * (phase[:300] < 0.5), np.full(300, 100.0)], 50)[345:]) == {"actuator"}


def test_the_last_level_is_a_limit_and_a_least_hold_is_no_saturation():
    found = kinds(np.full(40, 40.0), 80.0, 50, levels=(0, 80), min_hold=12)
    assert (found[12], found[-1]) == ("on its way", "actuator")


def test_noise_is_no_deviation_and_a_small_offset_in_it_is():
    assert set(kinds(50 + noise(5000, 0.3), 40.0, 50)[1:]) == {None}
    assert set(kinds(49 + noise(500, 0.3), 40.0, 50)[150:]) == {"offset"}


def test_a_dead_time_beyond_the_horizon_is_still_on_the_way():
    y = 50 - 20 * np.exp(-np.maximum(np.arange(300) - 4 * HORIZON, 0) / 30) + noise(300)
    found = kinds(y, 40.0, 50)
    assert set(found) == {"on its way", None} and set(found[:120]) == {"on its way"}


def test_two_sensors_on_one_actuator_are_traded():
    assert kinds(np.tile([47.0, 43.0], (100, 1)), 40.0, (50, 40), ((80.0,), (60.0,)))[-1] == "trade-off"


@pytest.mark.parametrize(
    ("effect", "u", "kind"), [(-80.0, 0.0, "actuator"), (80.0, 100.0, "actuator"), (80.0, 0.0, "on its way")]
)
def test_an_actuator_is_blamed_at_the_end_that_helps(effect, u, kind):
    assert kinds(np.full(20, 40.0), u, 50, ((effect,),))[-1] == kind


def test_safe_values_a_missing_reading_and_no_set_point():
    assert kinds([40.0, math.nan], 0.0, 50, status=Status.SAFE) == ["no plan", None]
    assert set(kinds(np.full(50, 99.9), 100.0, math.nan)) == {None}
