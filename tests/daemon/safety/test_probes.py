"""Sensors with a formula, and optional probes whose spare takes over."""

import asyncio
import math

import numpy as np
import pytest

from nzpc_daemon.assemble import build_devices
from nzpc_daemon.config import load_config
from nzpc_daemon.runtime.rig import Rig
from nzpc_drivers import DeviceError
from tests.daemon.bench import tclab

LOST, BACK = 70, 110
PROBES = '[sensors.a]\nsignal = "T1"\noptional = true\n[sensors.b]\nsignal = "T1"\noptional = true\n'
STEADY = "schedule.setpoint = [{ time = 1800.0, value = 55.0, ramp = 300.0 }]", ""


def with_probes(folder, formula="first(a, b)", probes=PROBES, steady=True):
    edits = [("[sensors.T1]", f'[sensors.T1]\nformula = "{formula}"'), *[STEADY] * steady]
    return tclab(folder, *edits, append=probes)


def told(bench):
    return [(event.level, event.message) for event in bench.events if event.kind == "probe"]


@pytest.mark.parametrize(
    ("formula", "reading"),
    [("first(a, b)", math.nan), ("mean(a, b)", math.nan), ("first(a, b)", 3276.7), ("mean(a, b)", 0.0)],
)
def test_a_spare_that_reads_higher_takes_over_with_no_bump_and_gives_back(tmp_path, formula, reading):
    bench = with_probes(tmp_path, formula)
    bench.falsify("b", range(10**6), lambda y: y + 3)
    bench.falsify("a", range(LOST, BACK), lambda y: reading)
    assert bench.run(140)["mode"] == "auto" and not any(tick.fault or tick.doubt for tick in bench.ticks)
    y, u = np.array([(tick.y[0], tick.u[0]) for tick in bench.ticks[LOST - 5 :]]).T
    assert np.abs(y - 45).max() < 1.2 and np.abs(np.diff(y)).max() < 1 and np.abs(u - u[0]).max() < 15
    assert [level for level, _ in told(bench)] == ["warning", "info"] and "probe a is lost" in told(bench)[0][
        1
    ]
    assert math.isnan(bench.ticks[LOST].probes["a"]) and not bench.ticks[-1].lost


def test_in_the_end_the_spare_is_taken_at_its_word_and_without_it_the_rig_trips(tmp_path):
    bench = with_probes(tmp_path)
    bench.falsify("b", range(125), lambda y: y + 3)
    bench.falsify("b", range(125, 200), lambda y: math.nan)
    bench.falsify("a", range(20, 200), lambda y: math.nan)
    bench.run(135)
    assert bench.ticks[124].y[0] == bench.ticks[124].probes["b"] and "no reading from T1" in bench.trip
    assert [message[:24] for _, message in told(bench)] == [
        "the optional probe a is ",
        "the optional probe b is ",
    ]


def test_a_probe_that_freezes_is_passed_over(tmp_path):
    bench = with_probes(tmp_path)
    bench.freeze("a", LOST)
    bench.command(LOST + 3, setpoint={"T1": 50})
    assert bench.run(160)["mode"] == "auto" and "while b moves" in told(bench)[0][1]
    assert bench.ticks[-1].probes["b"] == pytest.approx(50, abs=0.7)


@pytest.mark.parametrize(
    ("probes", "hot", "cause"),
    [(PROBES, "ab", "T1 is 90, above"), (PROBES + "trip_max = 80\n", "b", "b is 90, above")],
)
def test_a_trip_limit_acts_at_once_through_a_formula_and_on_a_probe(tmp_path, probes, hot, cause):
    bench = with_probes(tmp_path, probes=probes)
    for name in hot:
        bench.falsify(name, [20], lambda y: 90.0)
    bench.run(22)
    assert bench.trip.startswith(cause) and bench.tripped_at == 20 and bench.ticks[20].u == (0, 0)


def test_a_difference_keeps_its_limit_with_data_that_has_no_column_for_it(tmp_path):
    bench = tclab(tmp_path, append='[sensors.dT]\nformula = "T1 - T2"\nmax = 4.0\n')
    summary = bench.run(150)
    t1, t2, difference = np.array([tick.y for tick in bench.ticks]).T
    assert summary["mode"] == "auto" and (difference == t1 - t2).all()
    assert difference.max() < 4.4 and difference[-30:].mean() > 2 and t1[-1] > 40


def test_no_tick_waits_for_a_failed_device_of_optional_probes(tmp_path):
    (tmp_path / "rig.toml").write_text(
        """period = 2
        devices = { d = { driver = "sim", plant = "tclab" }, e = { driver = "sim", plant = "tclab" } }
        sensors.y.formula = "first(a, b)"
        sensors.a = { device = "e", signal = "T1", optional = true }
        sensors.b = { device = "d", signal = "T1", optional = true }
        actuators.Q1 = { device = "d", min = 0, max = 100 }"""
    )
    config = load_config(tmp_path / "rig.toml")
    devices = build_devices(config)
    rig, read, asked, answers = Rig.of(config, devices), devices[1].read, [], asyncio.Event()

    async def silent():
        asked.append(1)
        if len(asked) == 1:
            raise DeviceError("no reply")
        await answers.wait()
        return await read()

    async def main():
        await rig.open()
        devices[1].read = silent
        for _ in range(20):
            assert math.isfinite((await asyncio.wait_for(rig.read(), 5))[0]) and not rig.problem
            await asyncio.wait_for(rig.feed(), 5)
        assert rig.lost == {"a": "device e: no reply"} and len(asked) == 2
        answers.set()
        for _ in range(8):
            await rig.read()
        assert not rig.lost
        await rig.close()

    asyncio.run(main())
