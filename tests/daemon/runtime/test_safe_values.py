"""The safe values arrive, whatever else is dead. The timeouts are long, so that load is no matter."""

import asyncio
import itertools
import math
import time

import pytest

from nzpc_daemon.persist import StateFiles, StateWriter
from nzpc_daemon.system.realtime import Slack
from nzpc_daemon.system.sd_notify import SdNotifier
from nzpc_drivers import Device, DeviceError
from nzpc_drivers.modbus import ModbusTcp
from nzpc_sim.emulator.station import ProtocolStation
from tests.daemon.live import HOT, OFF, Live, emulated, seconds_until_off, watching_config
from tests.drivers.support import synchronous, until

TIMEOUT = 0.4
SLOW = 30.0  # a period that no safe value may wait for
ENDINGS = {
    "stop": lambda live: live.loop.stop("asked"),
    "trip": lambda live: live.command(mode="tripped"),
    "standby": lambda live: live.command(mode="standby"),
}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("layout", ["modbus-tcp", "rtu-box", "sockets"])
@synchronous
async def test_a_half_open_connection_costs_one_timeout_and_no_tick(tmp_path, layout, ending):
    with emulated(layout) as plant:
        async with Live(watching_config(tmp_path, plant, layout, SLOW, TIMEOUT)).heating(plant) as live:
            plant.inject("half-open")
            ENDINGS[ending](live)
            assert max(await asyncio.gather(*(seconds_until_off(plant, q) for q in OFF))) < 3 * TIMEOUT
    assert not any("NOT written" in failure for failure in live.loop.summary.failures)


@pytest.mark.parametrize("ending", ["stop", "trip"])
@pytest.mark.parametrize(
    ("layout", "dead"), [("gateway", [1, 2]), ("bus", [1, 2, 3]), ("rtu-box", [1, 2, 3])]
)
@synchronous
async def test_dead_units_cost_a_live_one_a_timeout_each_and_are_owed_until_they_return(
    tmp_path, layout, dead, ending
):
    with emulated(layout) as plant:
        async with Live(watching_config(tmp_path, plant, layout, 0.05, TIMEOUT)).heating(plant) as live:
            for unit in dead:
                plant.inject("dead", seconds=math.inf, device=0, unit=unit)
            await asyncio.sleep(0.1)  # a tick is now waiting for one of them
            ENDINGS[ending](live)
            assert await seconds_until_off(plant, "Q2") < (3 + len(dead)) * TIMEOUT
            assert plant.rig.inputs["Q1"] == 60 and live.loop.rig.driven
            plant.heal()
    assert plant.rig.inputs == OFF and not live.loop.rig.driven


@pytest.mark.parametrize("ending", ["stop", "trip", "hot reading"])
@synchronous
async def test_no_device_waits_for_another(tmp_path, ending):
    with emulated("boards") as plant:
        path = watching_config(tmp_path, plant, "boards", 0.5, TIMEOUT, sensor="trip_max = 90")
        path.write_text(path.read_text().replace(f"timeout = {TIMEOUT}", "timeout = 20.0", 1))
        async with Live(path).heating(plant) as live:
            plant.inject("dead", seconds=math.inf, device=0)
            if ending == "hot reading":
                plant.rig.false_readings = {"T2": 99}
            else:
                await asyncio.sleep(0.6)
                ENDINGS[ending](live)
            assert await seconds_until_off(plant, "Q2") < 0.5 + 3 * TIMEOUT
            plant.inject("unplug", seconds=0.01, device=0)  # ends the long wait
            plant.heal()
    assert plant.rig.inputs == OFF


@pytest.mark.parametrize("layout", ["modbus-tcp", "bus", "tclab"])
@synchronous
async def test_a_device_that_hears_but_cannot_be_heard_gets_every_safe_value(tmp_path, layout):
    with emulated(layout) as plant:
        path = watching_config(tmp_path, plant, layout, SLOW, 0.2)
        if layout == "modbus-tcp":
            path.write_text(path.read_text().replace("timeout", "max_registers = 2\ntimeout"))
        async with Live(path).heating(plant) as live:
            plant.set_rates({"lost": 1})
            live.command(mode="tripped")
            await until(lambda: plant.rig.inputs == OFF)
            assert live.loop.rig.driven
            plant.set_rates({})
            await until(lambda: not live.loop.rig.driven)


@pytest.mark.parametrize("idle_close", [0, 0.03])
@pytest.mark.parametrize("layout", ["modbus-tcp", "rtu-box", "sockets"])
@synchronous
async def test_a_device_that_closes_its_connections_is_simply_controlled(tmp_path, layout, idle_close):
    with emulated(layout, idle_close=idle_close) as plant:
        path = watching_config(tmp_path, plant, layout, 0.12, 2.0, actuator="max_step = 20")
        async with Live(path).heating(plant) as live:
            await live.more_ticks(2)
    steps = [0] * ("read_back" not in path.read_text()) + [20, 40, 60, 60]  # the unknown is first made safe
    assert [tick.u[0] for tick in live.ticks[: len(steps)]] == steps
    assert not any(tick.fault for tick in live.ticks[:5]) and plant.rig.inputs == OFF


@pytest.mark.parametrize("seconds", [0.001, 0.5])  # between two ticks, or noticed by one
@pytest.mark.parametrize("layout", ["modbus-tcp", "sockets"])
@synchronous
async def test_after_a_restart_the_step_limit_counts_from_the_safe_value(tmp_path, layout, seconds):
    with emulated(layout) as plant:
        path = watching_config(tmp_path, plant, layout, 0.15, 2.0, actuator="max_step = 30")
        async with Live(path).heating(plant) as live:
            await live.more_ticks(1)
            plant.inject("restart", seconds=seconds)
            await until(lambda: plant.rig.inputs == HOT)
    restarted = plant.log("reset")[0].time
    after = [e.values["Q1"] for e in plant.log("write") if e.time > restarted and "Q1" in e.values]
    assert list(dict.fromkeys(after)) == [0, 30, 60] and any(tick.fault for tick in live.ticks)


@pytest.mark.parametrize("layout", ["modbus-tcp", "gateway", "rtu-box", "sockets"])
@synchronous
async def test_a_write_that_a_restart_cuts_off_is_not_simply_sent_again(tmp_path, monkeypatch, layout):
    answer, armed = ProtocolStation._answer, []

    async def restart_at_a_write(station, request):
        function = {"rtu-box": 1}.get(layout, 7)
        if armed and (request.startswith(b"Q1") if layout == "sockets" else request[function] == 16):
            station.strike("restart", armed.pop())
        return await answer(station, request)

    monkeypatch.setattr(ProtocolStation, "_answer", restart_at_a_write)
    with emulated(layout) as plant:
        path = watching_config(tmp_path, plant, layout, 0.15, 2.0, actuator="max_step = 30")
        async with Live(path).heating(plant) as live:
            await live.more_ticks(1)
            armed.append(0.001)
            await until(lambda: plant.log("reset") and plant.rig.inputs == HOT)
    restarted = plant.log("reset")[0].time
    after = [e.values["Q1"] for e in plant.log("write") if e.time > restarted and "Q1" in e.values]
    assert list(dict.fromkeys(after)) == [0, 30, 60]


@synchronous
async def test_after_an_unclean_end_a_heater_does_not_wait_for_a_missing_thermometer(tmp_path):
    with emulated("gateway") as plant:
        plant.rig.inputs = dict(HOT)
        plant.inject("unplug", seconds=math.inf, device=1)
        live = Live(watching_config(tmp_path, plant, "gateway", top="max_outage = 60"))
        files = StateFiles(live.config)
        files.require_writable()
        files.save_owed(True)
        async with live.running(writer := StateWriter(files, Slack())):
            await until(lambda: plant.rig.inputs == OFF)
    assert not live.ticks and not writer.close() and not files.load_owed()


@synchronous
async def test_a_tick_that_waits_for_one_dead_unit_after_another_feeds_the_watchdog(tmp_path):
    fed, notifier = [], SdNotifier()
    notifier.alive = lambda: fed.append(time.monotonic())
    with emulated("bus") as plant:
        live = Live(watching_config(tmp_path, plant, "bus", timeout=0.2))
        async with live.heating(plant, None, notifier):
            plant.inject("dead", seconds=math.inf)
            await live.more_ticks(1)
            fed.clear()
            await live.more_ticks(1)
            gaps = [b - a for a, b in itertools.pairwise(fed)]
            plant.heal()
    assert max(gaps) < 0.7 * sum(gaps)


class Released(Device):
    """A driver with only the members of release 0.1.0, around one of ours."""

    def __init__(self, inner):
        super().__init__(inner.spec)
        self._inner = inner

    @property
    def connected(self):
        return self._inner.connected

    async def open(self):
        self.deaf = False
        await self._inner.open()

    async def read(self):
        return await self._inner.read()

    async def write(self, values):
        if self.deaf:  # as on a half-open connection, which it does not notice
            raise DeviceError("no reply")
        return await self._inner.write(values)

    async def close(self):
        await self._inner.close()


@pytest.mark.parametrize("ending", ENDINGS)
@synchronous
async def test_a_driver_of_the_released_interface_gets_a_fresh_connection(tmp_path, ending):
    with emulated("modbus-tcp") as plant:
        path = watching_config(tmp_path, plant, "modbus-tcp", SLOW, TIMEOUT)
        async with Live(path, lambda ours: list(map(Released, ours))).heating(plant) as live:
            live.devices[0].deaf = True
            ENDINGS[ending](live)
            assert await seconds_until_off(plant, "Q1") < 3 * TIMEOUT


@synchronous
async def test_the_safe_values_go_through_a_subclass_that_changes_the_writes(tmp_path):
    class Inverted(ModbusTcp):
        async def write(self, values):
            await super().write({name: 100 - value for name, value in values.items()})
            return dict(values)

    with emulated("modbus-tcp") as plant:
        live = Live(watching_config(tmp_path, plant, "modbus-tcp"), lambda ours: [Inverted(ours[0].spec)])
        live.command(mode="manual", manual=HOT)
        async with live.running():
            await until(lambda: plant.rig.inputs["Q1"] == 40)
    assert plant.rig.inputs == {"Q1": 100, "Q2": 100}


@pytest.mark.parametrize("layout", ["modbus-tcp", "modbus-rtu", "tclab"])
@synchronous
async def test_write_on_change_spares_the_device_but_never_an_unconfirmed_safe_value(tmp_path, layout):
    def written():
        return [entry.values["Q1"] for entry in plant.log("write") if "Q1" in entry.values]

    with emulated(layout) as plant:
        path = watching_config(tmp_path, plant, layout, 0.02, 1.0, actuator="write_on_change = true")
        async with Live(path).heating(plant) as live:
            await live.more_ticks(5)
            assert written() == [60]
            plant.inject("dead", seconds=0.3)
            live.command(mode="tripped")
            await until(lambda: plant.rig.inputs == OFF and not live.loop.rig.driven)
            await live.more_ticks(2)
            before = written()
            await live.more_ticks(5)
            assert written() == before
