"""Rows of the fault table in docs/safety.md, by what the loop does. test_trips.py has more."""

import math
import time

import numpy as np
import pytest

from nzpc.mpc.solver import Solver
from nzpc_daemon.system.clock import VirtualClock
from nzpc_drivers import DeviceError
from tests.daemon.bench import tclab
from tests.daemon.live import OFF, Live, emulated, watching_config
from tests.drivers.support import synchronous


@pytest.mark.parametrize(
    ("reading", "cause"),
    [(9.5, "T1 is 9.5, below its trip_min of 10"), (-3276.8, "T1 is -3276.8, below its trip_min of 10")],
)
def test_a_reading_below_trip_min_trips_in_the_same_tick_even_if_it_is_implausible(tmp_path, reading, cause):
    bench = tclab(tmp_path, ("trip_max", "trip_min = 10.0\ntrip_max"))
    bench.falsify("T1", [5], lambda _: reading)
    bench.run(8)
    assert (bench.tripped_at, bench.trip) == (5, cause)
    assert bench.writes[4] != OFF == bench.writes[5]


def test_a_failed_write_is_reported_and_its_value_is_not_learned(tmp_path):
    bench = tclab(tmp_path)
    bench.fail("write", [5], DeviceError("no answer"))
    assert bench.run(8)["faults"] == 1 and bench.trip is None
    assert "no answer" in bench.ticks[5].fault and all(map(math.isnan, bench.ticks[5].u))
    assert bench.ticks[4].episode == bench.ticks[5].episode < bench.ticks[6].episode


@pytest.mark.parametrize("rubbish", [math.nan, 2.1e9])
def test_a_plan_that_fails_the_check_is_not_applied(tmp_path, monkeypatch, rubbish):
    bench, solve = tclab(tmp_path), Solver.solve

    def spoiled(*arguments, **options):
        x = solve(*arguments, **options)
        return np.full_like(x, rubbish) if len(bench.ticks) == 5 else x

    monkeypatch.setattr(Solver, "solve", spoiled)
    bench.run(7)
    assert [tick.status for tick in bench.ticks[4:]] == ["optimal", "last-plan", "optimal"]
    assert bench.ticks[5].u == pytest.approx(bench.ticks[4].result.plan[1])


def test_a_tube_that_does_not_fit_the_limits_is_steered_back_inside(tmp_path):
    bench = tclab(tmp_path)
    bench.command(100, limits={"T1": {"max": 35}}, setpoint={"T1": 33})
    summary = bench.run(150)
    assert bench.ticks[99].y[0] > 40 and bench.ticks[100].status == "relaxed"
    assert bench.ticks[-1].y[0] < 35 and (summary["mode"], summary["fallbacks"]) == ("auto", 0)


class Pausing(VirtualClock):
    """The process stands still before one tick."""

    async def next_slot(self, idle):
        slot = await super().next_slot(idle)
        return slot._replace(skipped=3, regular=False) if slot.time == 200 else slot


def test_nothing_is_predicted_or_learned_across_a_pause(tmp_path):
    bench = tclab(tmp_path, clock=Pausing(10.0))
    assert bench.run(23)["mode"] == "auto"
    assert bench.ticks[19].result.inside is not None and bench.ticks[20].result.inside is None
    assert bench.ticks[19].episode < bench.ticks[20].episode == bench.ticks[22].episode


@pytest.mark.parametrize("jump", [-1e6, 1e6])
@synchronous
async def test_a_jump_of_the_wall_clock_changes_only_the_stamps(tmp_path, monkeypatch, jump):
    with emulated("modbus-tcp") as plant:
        async with Live(watching_config(tmp_path, plant, "modbus-tcp", 0.02, 5.0)).heating(plant) as live:
            monkeypatch.setattr(time, "time", lambda now=time.time: now() + jump)
            await live.more_ticks(3)
    first, last = live.ticks[0].slot, live.ticks[-1].slot
    assert last.stamp - first.stamp == pytest.approx(jump, abs=60) and 0 < last.time - first.time < 60
    assert live.loop.summary.failures == []


@synchronous
async def test_on_first_driving_an_actuator_with_a_step_limit_starts_from_its_safe_value(tmp_path):
    with emulated("tclab") as plant:
        plant.rig.inputs = {"Q1": 90.0, "Q2": 90.0}  # as someone left it
        async with Live(
            watching_config(tmp_path, plant, "tclab", 0.02, 5.0, actuator="max_step = 30")
        ).heating(plant):
            assert [e.values["Q1"] for e in plant.log("write") if "Q1" in e.values][:3] == [0, 30, 60]
