"""Every driver against every fault of the emulator, judged at the plant's side."""

import asyncio
import math
import time
from contextlib import suppress

import pytest
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from nzpc_drivers import DeviceError
from nzpc_sim.emulator import Emulator
from tests.drivers.support import Peer, build, client_of, opened, persist, synchronous, until

each_transport = pytest.mark.parametrize("transport", ["modbus-tcp", "modbus-rtu", "tclab"])
POISON = 77.75


def is_current(values, emulator):
    return values == pytest.approx(emulator.rig.outputs, abs=1e-4)


@each_transport
@synchronous
async def test_each_bad_reply_is_an_error_and_the_next_good_one_is_right(transport):
    with Emulator("tclab", transport=transport, lockstep=True) as emulator:
        device = client_of(emulator, timeout=0.1)
        for kind in {"lost", "short", "garbled", "exception", "empty"} & set(emulator.fault_kinds):
            await persist(device, lambda: device.write({"Q1": 100, "Q2": 0}))
            assert is_current(await persist(device, device.read), emulator)
            emulator.inject(kind)
            with pytest.raises(DeviceError):
                await device.read()
            assert is_current(await persist(device, device.read), emulator), kind
        await device.close()


@each_transport
@pytest.mark.parametrize("delay", [0.15, 0.25, 0.35, 0.8])
@synchronous
async def test_a_late_reply_is_never_another_requests_data(transport, delay):
    with Emulator("tclab", transport=transport, lockstep=True, late_value=POISON) as emulator:
        device = client_of(emulator, timeout=0.1)
        await persist(device, device.read)
        emulator.inject("late", seconds=delay)
        with suppress(DeviceError):  # on a stalled machine it may still pass as this request's own reply
            await device.read()
        for _ in range(3):
            assert is_current(await persist(device, device.read), emulator)
        assert POISON in next(e for e in emulator.log("read") if e.note == "late").values.values()
        await device.close()


@each_transport
@pytest.mark.parametrize("kind", ["nan", "sentinel"])
@synchronous
async def test_no_reading_is_nan(transport, kind):
    with Emulator("tclab", transport=transport, lockstep=True) as emulator:
        async with opened(client_of(emulator)) as device:
            emulator.inject(kind)
            await device.write({"Q1": 5, "Q2": 5})
            assert math.isnan((await device.read())["T1"])
            assert is_current(await device.read(), emulator)


@each_transport
@pytest.mark.parametrize("kind", ["unplug", "restart"])
@synchronous
async def test_a_pulled_port_is_noticed_and_taken_up_again(transport, kind):
    with Emulator("tclab", transport=transport, lockstep=True) as emulator:
        async with opened(client_of(emulator)) as device:
            await device.write({"Q1": 30, "Q2": 0})
            emulator.inject(kind, seconds=math.inf)
            assert emulator.rig.inputs["Q1"] == (30 if kind == "unplug" else 0)
            with pytest.raises(DeviceError, match="lost the connection"):
                await device.read()
            assert not device.connected
            with pytest.raises(DeviceError, match="cannot"):
                await device.open()
            emulator.heal()
            await device.open()
            assert is_current(await device.read(), emulator)


@pytest.mark.parametrize("socket", [False, True])
@synchronous
async def test_a_table_learns_of_a_restart_that_another_on_its_line_has_got_over(socket):
    with Emulator("tclab", transport="modbus-rtu", lockstep=True, socket=socket) as emulator:
        async with opened(client_of(emulator)) as first, opened(client_of(emulator)) as second:
            await second.write({"Q1": 30, "Q2": 0})
            emulator.inject("restart", seconds=math.inf)
            with pytest.raises(DeviceError, match="lost the connection"):
                await first.read()
            emulator.heal()
            await first.open()
            with pytest.raises(DeviceError, match="not connected"):
                await second.write({"Q1": 40, "Q2": 0})
            await second.open()
            assert first.connected and second.connected and emulator.rig.inputs["Q1"] == 0


@each_transport
@synchronous
async def test_a_device_that_cannot_be_heard_still_gets_its_safe_values(transport):
    with Emulator("tclab", transport=transport, lockstep=True) as emulator:
        device = client_of(emulator, timeout=0.1)
        await persist(device, lambda: device.write({"Q1": 60, "Q2": 60}))
        emulator.set_rates({"lost": 1})
        await device.close()
        with suppress(DeviceError):
            await device.open()
        with pytest.raises(DeviceError, match="no reply"):
            await device.write({"Q1": 0, "Q2": 0})
        await until(lambda: emulator.rig.inputs == {"Q1": 0, "Q2": 0})
        await device.close()


@each_transport
@synchronous
async def test_a_silent_device_costs_one_request_and_does_not_block_the_loop(transport):
    with Emulator("tclab", transport=transport, lockstep=True) as emulator:
        device = client_of(emulator, timeout=0.2)
        await persist(device, device.read)
        emulator.set_rates({"lost": 1})
        reading = asyncio.create_task(device.read())
        await asyncio.sleep(0)
        assert not reading.done()
        with pytest.raises(DeviceError, match="no reply"):
            await reading
        await until(lambda: emulator.log("fault"))
        assert len(emulator.log("fault")) == 1
        await device.close()


@each_transport
@synchronous
async def test_under_mixed_faults_every_value_read_is_its_own_requests(transport):
    with Emulator("tclab", transport=transport, lockstep=True, fault_seconds=0.07, seed=3) as emulator:
        device = client_of(emulator, timeout=0.03)
        await persist(device, device.read)
        kinds = set(emulator.fault_kinds) - {"frozen"}
        emulator.set_rates(dict.fromkeys(sorted(kinds), 0.015))
        checked = 0
        while len(emulator.log("fault")) < 50 or checked < 20:
            heat = {"Q1": 50 + checked % 50, "Q2": checked % 7}
            await persist(device, lambda heat=heat: device.write(heat))
            assert {n: v for e in emulator.log("write") for n, v in e.values.items()} == heat
            for name, value in (await persist(device, device.read)).items():
                assert math.isnan(value) or value == pytest.approx(emulator.rig.outputs[name], abs=1e-4)
            checked += 1
        await device.close()


@synchronous
async def test_writes_stuck_in_an_abandoned_connection_never_land_after_newer_ones():
    with Emulator("tclab", lockstep=True) as emulator:
        device = client_of(emulator, timeout=0.05)
        await device.open()
        emulator.inject("late", seconds=1)
        for _ in range(3):
            with suppress(DeviceError):
                await device.write({"Q1": 90, "Q2": 90})
        await persist(device, lambda: device.write({"Q1": 0, "Q2": 0}))
        await asyncio.sleep(1.1)
        assert emulator.rig.inputs == {"Q1": 0, "Q2": 0}
        await device.close()


def rtu_counter(request, number):
    pdu = request[1:-2] if request[1] == 8 else bytes([4, 2, 0, number])
    return FramerRTU(DecodePDU(is_server=True)).encode(pdu, 1, 0)


def rtu_counter_without_diagnostics(request, number):
    return bytes.fromhex("01 88 01 87 c0") if request[1] == 8 else rtu_counter(request, number)


def line_counter(request, number):
    return b"box\n" if request == b"ID\n" else b"%d\n" % number


@pytest.mark.parametrize("counter", [rtu_counter, rtu_counter_without_diagnostics, line_counter])
@synchronous
async def test_a_reply_held_back_until_the_next_request_is_discarded(counter):
    """The worst timing, which no quiet gap can survive. Each reading is the number of its request."""
    held = []

    def answer(request):
        reply = counter(request, len(peer.heard))
        if held == [None]:
            held[0] = reply
            return None
        if held:
            peer.say(held.pop())
            time.sleep(0.02)
        return reply

    with Peer(answer, terminator=None) as peer:
        options = {"port": peer.port, "baudrate": 115200, "timeout": 0.2}
        if counter is line_counter:
            device = build(
                "serial", options | {"sync": {"send": "ID", "expect": "box"}}, {"n": {"query": "N"}}
            )
        else:
            device = build("modbus-rtu", options, {"n": {"address": 0, "type": "uint16"}})
        await persist(device, device.read)
        held.append(None)
        with pytest.raises(DeviceError):
            await device.read()
        for _ in range(3):
            assert await persist(device, device.read) == {"n": len(peer.heard)}
        await device.close()


@synchronous
async def test_a_box_that_no_longer_echoes_is_used_again():
    with Emulator("tclab", transport="modbus-rtu", socket=True) as box:
        async with opened(client_of(box, timeout=0.5)) as device:
            box.swap_adapter(echo=True)
            with pytest.raises(DeviceError, match="set echo = true"):
                await device.read()
            box.swap_adapter(echo=False)
            assert (await device.read()).keys() == {"T1", "T2"}


@synchronous
async def test_a_box_that_comes_back_with_an_echo_confirms_nothing():
    with Emulator("tclab", transport="modbus-rtu", socket=True) as box:
        relay = {"Q1": {"table": "coil", "address": 0, "scale": 100}}
        async with opened(build("modbus-rtu", {"port": box.port, "timeout": 0.3}, {}, relay)) as device:
            await device.write({"Q1": 100})
            box.swap_adapter(echo=True)
            box.inject("dead", seconds=math.inf)
            with pytest.raises(DeviceError, match="set echo = true"):
                await device.write({"Q1": 0})
            assert box.rig.inputs["Q1"] == 100
