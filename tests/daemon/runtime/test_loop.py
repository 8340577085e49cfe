"""The loop with the real controller and the simulated reactor, and faults put in between."""

import asyncio
import math
import threading
import time

import pytest

from nzpc import Failure, Input
from nzpc_daemon.safety.guard import Guard
from nzpc_daemon.sinks import Background, Sink
from nzpc_daemon.system.clock import VirtualClock, WallClock
from nzpc_daemon.system.realtime import Slack
from nzpc_drivers import DeviceError
from tests.daemon.bench import Bench, tclab

SAFE = {"u1": 0.0, "u2": 0.007}


def test_a_short_outage_is_ridden_out_on_the_last_plan_and_then_the_safe_values(tmp_path):
    bench = Bench(tmp_path)
    bench.fail("read", range(5, 9), DeviceError("no answer"))
    summary = bench.run(12)
    statuses = [tick.status for tick in bench.ticks[4:10]]
    assert statuses == ["optimal", "last-plan", "last-plan", "safe", "safe", "optimal"]
    assert bench.ticks[5].u == pytest.approx(bench.ticks[4].result.plan[1])
    assert bench.ticks[4].episode < bench.ticks[8].episode < bench.ticks[9].episode == bench.ticks[11].episode
    assert (summary["faults"], summary["failures"]) == (4, [])
    assert [e.message for e in bench.events if e.kind == "fault"] == ["device reactor: no answer"]


def test_a_long_outage_trips_and_stays_tripped(tmp_path):
    bench = Bench(tmp_path, ("start =", "max_outage = 0.1\nstart ="))
    bench.fail("read", range(5, 20), DeviceError("no answer"))
    summary = bench.run(30)
    assert summary["mode"] == "tripped" and "no answer" in summary["failures"][0]
    assert bench.writes[15:] == [SAFE] * 17


def test_a_bug_in_a_driver_still_ends_with_the_safe_values(tmp_path):
    bench = Bench(tmp_path)
    bench.fail("read", [3], ZeroDivisionError())
    with pytest.raises(ZeroDivisionError):
        bench.run(10)
    assert bench.writes[-2] != SAFE == bench.writes[-1]


def test_a_failing_device_does_not_keep_another_from_its_safe_value(tmp_path):
    second = '[devices.second]\ndriver = "sim"\nplant = "cstr"\n[actuators.u2]\ndevice = "second"'
    bench = Bench(tmp_path, ('[actuators.u2]\ndevice = "reactor"', second))
    bench.fail("write", range(2, 99), DeviceError("no answer"), device=1)
    summary = bench.run(4)
    assert math.isfinite(bench.ticks[3].u[0]) and math.isnan(bench.ticks[3].u[1])
    assert bench.writes[-1] == {"u1": 0.0}
    assert summary["failures"] == ["the safe values were NOT written: device second: no answer"]


def test_standby_writes_nothing(tmp_path):
    bench = Bench(tmp_path, ('start = "auto"', 'start = "standby"'))
    assert bench.run(5)["ticks"] == 5
    assert bench.writes == []


def test_a_plan_that_is_ready_after_the_deadline_is_not_applied(tmp_path):
    clock = VirtualClock(0.015)
    bench = Bench(tmp_path, clock=clock)
    step = bench.controller.step

    def slow_step(*arguments, **options):
        number = len(bench.ticks)  # the slot has time left until its solve has begun
        clock.remaining = lambda: -1.0 if number == len(bench.ticks) == 3 else math.inf
        return step(*arguments, **options)

    bench.controller.step = slow_step
    assert bench.run(5)["deadline_misses"] == 1
    assert bench.ticks[3].result.failure is Failure.LATE
    assert bench.ticks[3].u == pytest.approx(bench.ticks[2].result.plan[1])


def test_after_a_stall_the_clock_skips_slots_and_does_not_catch_up():
    async def slots():
        clock = WallClock(0.01, Slack())
        first = await clock.next_slot(lambda: asyncio.sleep(0))
        await asyncio.sleep(0.055)
        return first, await clock.next_slot(lambda: asyncio.sleep(0))

    began = time.monotonic()
    first, second = asyncio.run(slots())
    assert second.skipped >= 4 and not second.regular
    assert second.time - first.time == pytest.approx((second.skipped + 1) * 0.01)
    assert time.monotonic() - began >= second.time


def test_the_guard_lets_nothing_unsafe_through():
    guard = Guard(Input("u", 0, 10, safe=0, max_step=4))

    def write(value):
        guard.confirm(value := guard.admit(value))
        return value

    assert [write(v) for v in (99, 99, 99, 1, math.nan, -5, 3, math.inf)] == [4, 8, 10, 6, 0, 0, 3, 0]


def test_after_an_unconfirmed_write_a_step_is_measured_from_both_values():
    guard = Guard(Input("u", 0, 10, safe=0, max_step=2))
    guard.confirm(5)
    assert [guard.admit(v) for v in (9, 9, 1, 0, 6)] == [7, 7, 5, 0, 0]


def test_after_a_reconnection_a_step_limited_actuator_starts_from_its_safe_value(tmp_path):
    bench = tclab(tmp_path, ("safe = 0.0 ", "max_step = 10.0\nsafe = 0.0 "))
    device = bench.devices[0]
    device.simulated = False  # only real hardware can restart
    bench.command(1, mode="manual", manual={"Q1": 25})
    bench.falsify("T1", [5], lambda y: (setattr(device, "_open", False), y)[1])
    bench.run(11)
    assert [write["Q1"] for write in bench.writes[:9]] == [0, 10, 20, 25, 25, 0, 10, 20, 25]


def test_a_stalled_sink_loses_its_oldest_items_and_holds_nobody_up():
    class Stalled(Sink):
        def put(self, item):
            entered.set()
            release.wait()
            taken.append(item)

    entered, release, taken = threading.Event(), threading.Event(), []
    sink = Background(Stalled(), Slack(), limit=10)
    sink.put("first")
    entered.wait()
    for item in range(100):
        sink.put(item)
    release.set()
    sink.close()
    assert (taken, sink.dropped) == (["first", *range(90, 100)], 90)
