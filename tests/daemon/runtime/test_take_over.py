"""With `read_back`, driving starts from what the device holds."""

import asyncio

import numpy as np
import pytest

from nzpc_drivers import DeviceError
from tests.daemon.bench import tclab
from tests.daemon.record.support import Recorded, replayed

STEPPED = "[actuators.Q1]", "[actuators.Q1]\nmax_step = 2"
WATCHING = '"auto"', '"standby"'


def left_at(bench, values, ticks=0):
    """Something else has held the plant at these values for so many ticks."""
    device = bench.devices[0]
    asyncio.run(device.write(values))
    for _ in range(ticks):
        device.plant.advance(list(values.values()))
    bench.writes.clear()

    async def read_back():
        return dict(bench.writes[-1] if bench.writes else values)

    device.read_back = read_back
    return device.plant.measure()


def test_auto_goes_on_with_no_bump_and_the_record_replays(tmp_path):
    bench = Recorded(tmp_path, STEPPED, example="tclab-sim")
    y = left_at(bench, {"Q1": 40.0, "Q2": 30.0}, 360)
    bench.loop.schedules.override({("T1", "setpoint"): y[0], ("T2", "setpoint"): y[1]})
    bench.run(40)
    assert bench.ticks[0].found == (40, 30) and abs(bench.ticks[0].u[0] - 40) <= 2
    assert np.abs([tick.y - y for tick in bench.ticks]).max() < 1
    verdict = replayed(bench.path)
    assert (verdict.compared, verdict.largest) == (40, None)


@pytest.mark.parametrize(
    ("found", "asked", "written"),
    [
        ((40.0, 30.0), {}, (40, 30)),
        ((40.0, 30.0), {"Q1": 50}, (42, 30)),
        ((130.0, -5.0), {}, (100, 0)),
    ],
)
def test_manual_holds_what_it_finds_as_far_as_the_limits_allow(tmp_path, found, asked, written):
    bench = tclab(tmp_path, STEPPED, WATCHING)
    left_at(bench, dict(zip(("Q1", "Q2"), found, strict=True)))
    bench.command(2, mode="manual", manual=asked or None)
    bench.run(3)
    assert bench.ticks[2].u == written


def test_values_that_break_a_shared_limit_are_not_kept(tmp_path):
    bench = tclab(tmp_path, WATCHING, append='[shared_limits.mains]\nformula = "Q1 + Q2"\nmax = 120\n')
    left_at(bench, {"Q1": 80.0, "Q2": 70.0})
    bench.command(2, mode="manual")
    bench.run(5)
    assert [sum(tick.u) for tick in bench.ticks[2:]] == [120] * 3
    assert all(sum(write.values()) <= 120 for write in bench.writes)


def test_a_read_back_that_fails_is_reported_and_the_start_is_from_safe(tmp_path):
    bench = tclab(tmp_path, STEPPED)
    bench.fail("read_back", [0], DeviceError("no reply"))
    bench.run(2)
    assert bench.ticks[0].u[0] <= 2 and any("no reply; with no read-back" in e.message for e in bench.events)


def test_a_real_compressor_rests_before_its_first_start(tmp_path):
    relay = "[actuators.Q1]", "[actuators.Q1]\nlevels = [0, 100]\nmin_hold = { on = 20, off = 50 }"
    bench = tclab(tmp_path, relay, WATCHING)
    bench.devices[0].simulated = False
    bench.command(1, mode="manual", manual={"Q1": 100})
    bench.run(8)
    assert [tick.u[0] for tick in bench.ticks[1:]] == [0] * 5 + [100] * 2
