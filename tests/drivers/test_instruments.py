"""Habits of ordinary instruments, each met by config alone."""

import asyncio
import itertools
import os
import socket
import time
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus import FramerType

from nzpc_drivers import DeviceError
from nzpc_drivers.line.patterns import extract
from nzpc_drivers.line.splitter import Splitter
from nzpc_drivers.line.template import Template
from nzpc_sim.emulator import Emulator
from tests.drivers.support import Peer, Plc, build, client_of, example, opened, persist, synchronous, until
from tests.drivers.test_serial import Instrument, streaming, supply

NOWHERE = {"host": "127.0.0.1", "port": 1}  # only ever constructed, never opened
WORD = {"address": 0, "type": "int16"}


@pytest.mark.parametrize(
    ("pattern", "line", "number"),
    [
        ("{number} g", "-   12.345 g", -12.345),
        ("{number} g", "+   12.345 g", 12.345),
        ("{number} g", "−12.345 g", -12.345),
        (r"[+-]\s*{number} g", "-   12.345 g", -12.345),
        (r"[+-]\s*{number} g", "+   12.345 g", 12.345),
        (r"-?\s*{number} g", "-   12.345 g", -12.345),
        (r".*\s{number} g", "N     -   12.345 g", -12.345),
        (r"\D*{number}", "T=-3.5", -3.5),
        (r"S [+-] {number}", "S - 7", -7),
        (r"(?P<number>[+-]\s*[\d.]+) g", "-   12.345 g", -12.345),
        ("T-{number}", "T-12", 12),
        (r".* {number}", "Bath - 21.5", 21.5),
        (r"\d{4}{number}\d", "123405670", 567),
    ],
)
def test_a_sign_is_read_wherever_it_stands_and_a_dash_is_not_one(pattern, line, number):
    assert extract(pattern, line) == number


@pytest.mark.parametrize(
    ("command", "number", "text"),
    [
        ("V{value:04d}", "35", "V0035"),
        ("V{value:+07.2f}", "-1.50", "V-001.50"),
        ("V{value:>6}", "1.50", "V  1.50"),
        ("V{value:02X}", "255", "VFF"),
        ('{"v": {value}}', "1.50", '{"v": 1.50}'),
    ],
)
def test_a_value_is_sent_in_its_format(command, number, text):
    assert Template(command).fill(Decimal(number)) == text


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(), min_size=1), st.sampled_from([None, "\r\n", ";"]), st.data())
def test_lines_are_the_same_wherever_their_bytes_are_cut(numbers, terminator, data):
    sent = "".join(f"{number}{terminator or chr(13)}" for number in numbers).encode()
    cuts, splitter = sorted(data.draw(st.lists(st.integers(0, len(sent))))), Splitter(terminator)
    pieces = [sent[a:b] for a, b in itertools.pairwise([0, *cuts, len(sent)])]
    assert [int(line) for piece in pieces for line in splitter.feed(piece)] == numbers


@synchronous
async def test_fixed_width_values_and_a_reply_of_two_lines():
    with Peer(lambda command: f"{command}\r{command[1:]}\r") as peer:
        actuators = {"v": {"command": "V{value:04d}", "scale": 0.1, "reply": ["V.*", "{number}"]}}
        async with opened(build("serial", {"port": peer.port, "timeout": 0.2}, {}, actuators)) as device:
            assert await persist(device, lambda: device.write({"v": 3.52})) == {"v": 3.5}
            peer.answer = lambda command: f"{command}\r0001\r"
            with pytest.raises(DeviceError):
                await device.write({"v": 3.5})
    assert set(peer.heard) == {"V0035"}


@synchronous
async def test_a_pause_ends_a_reply_and_parts_two_commands_that_have_no_terminator():
    with Peer(lambda heard: b"05.00" if heard.endswith(b"?") else None, terminator=None) as peer:
        options = {"port": peer.port, "terminator": "", "reply_terminator": "", "timeout": 0.3}
        actuators = {"v": {"command": "VSET:{value:05.2f}", "max": 30, "read_back": "VSET?"}}
        async with opened(build("serial", options, {"y": {"query": "VOUT?"}}, actuators)) as device:
            assert await persist(device, device.read) == {"y": 5}
            assert await persist(device, lambda: device.write({"v": 5})) == {"v": 5}
    assert b"".join(peer.heard).endswith(b"VSET:05.00VSET?")


@pytest.mark.parametrize("sync", [{}, {"sync": {"send": "ID", "expect": "box"}}])
@synchronous
async def test_init_silences_a_device_that_is_already_talking(sync):
    def chatter():
        while "QUIET" not in peer.heard:
            yield "99\n"

    def answer(command):
        if command == "QUIET":
            return "99\nOK\n"
        return {"T": "21\n", "ID": "box\n"}.get(command) if "QUIET" in peer.heard else None

    with Peer(answer) as peer, streaming(peer, chatter()):
        options = {"port": peer.port, "timeout": 0.3, "init": [{"send": "QUIET", "expect": "OK"}], **sync}
        device = build("serial", options, {"t": {"query": "T"}})
        assert await persist(device, device.read) == {"t": 21}
        await device.close()


@synchronous
async def test_the_hotplate_heats_again_after_its_watchdog_has_fired():
    replies = {f"IN_PV_{n}": f"25.0 {n}\r\n" for n in (1, 2, 4)} | {"OUT_WD1@30": "30\r\n"}
    with Peer(Instrument("OUT_SP_1", "IN_SP_1", "{:.1f} 1\r\n", replies), b"\r\n") as peer:
        changes = {"port": peer.port, "bytesize": 8, "parity": "N", "gap": 0, "timeout": 5}
        async with opened(example("namur-hotplate", "plate", period=0.4, **changes)) as device:
            for pause, starts in ((0, 1), (0, 1), (0.7, 2), (0, 2)):
                await asyncio.sleep(pause)
                await device.write({"heat": 50})
                await device.feed()
                assert peer.heard.count("START_1") == starts


@synchronous
async def test_a_supply_that_was_silent_is_set_up_and_switched_on_again():
    with Peer(instrument := supply()) as peer:
        async with opened(example("scpi-supply", "supply", port=peer.port, timeout=0.3)) as device:
            await persist(device, lambda: device.write({"voltage": 1}))
            peer.answer = lambda command: None
            with pytest.raises(DeviceError):
                await device.read()
            peer.answer, peer.heard = instrument, []
            await persist(device, device.read)
            await persist(device, lambda: device.write({"voltage": 1}))
    assert peer.heard.index("*CLS") < peer.heard.index("VOLT 1.00") < peer.heard.index("OUTP ON")


@synchronous
async def test_a_dead_sensor_does_not_wear_out_its_neighbours_eeprom():
    with Peer({"ID": "box\n", "SP 0.00": "OK\n"}.get) as peer:
        options = {"port": peer.port, "timeout": 0.3, "sync": {"send": "ID", "expect": "box"}}
        actuators = {"sp": {"command": "SP {value}", "reply": "OK", "write_on_change": True}}
        async with opened(build("serial", options, {"t": {"query": "T"}}, actuators)) as device:
            for _ in range(3):
                with pytest.raises(DeviceError, match="no reply"):
                    await device.read()
                await device.write({"sp": 0})
    assert peer.heard.count("SP 0.00") == 1


@synchronous
async def test_a_safe_value_that_gets_no_reply_is_confirmed_only_by_a_device_that_answers():
    with Emulator("tclab", transport="tclab", socket=True) as board:
        options = {"port": board.port, "timeout": 0.2, "sync": {"send": "VER", "expect": "TCLab.*"}}
        async with opened(build("serial", options, {}, {"Q1": {"command": "Q1 {value}"}})) as device:
            board.rig.inputs = {"Q1": 50, "Q2": 0}
            board.inject("half-open")
            assert isinstance((await device.write_safe(["Q1"], again=False))["Q1"], DeviceError)
            await until(lambda: board.rig.inputs["Q1"] == 0)


@synchronous
async def test_a_refused_register_does_not_keep_its_neighbour_from_its_safe_value():
    actuators = {"last": WORD | {"address": 299, "safe": 7}, "beyond": WORD | {"address": 300}}
    async with Plc() as plc, opened(build("modbus-tcp", plc.options, {}, actuators)) as device:
        outcomes = await device.write_safe(actuators, again=False)
    assert outcomes["last"] == 7 and "illegal address" in str(outcomes["beyond"])


@synchronous
async def test_write_on_change_leaves_out_only_its_own_register():
    actuators = {"eeprom": WORD | {"write_on_change": True}, "ram": WORD | {"address": 1}}
    async with Plc() as plc, opened(build("modbus-tcp", plc.options, {}, actuators)) as device:
        for value in (5, 5.2, 6):
            await device.write({"eeprom": value, "ram": 1})
    assert [r.registers for r in plc.requests if r.function_code != 3] == [[5, 1], [1], [6, 1]]


@pytest.mark.parametrize("meanwhile", ["standby", "a starved watchdog"])
@synchronous
async def test_write_on_change_writes_again_once_something_else_may_have_moved_it(meanwhile):
    async with Plc() as plc:
        options, actuators = (
            plc.options | {"watchdog": {"address": 9}},
            {"u": WORD | {"write_on_change": True}},
        )
        async with opened(build("modbus-tcp", options, {"y": WORD}, actuators, period=0.1)) as device:
            await device.write({"u": 5})
            await device.feed()
            if meanwhile == "standby":
                await device.read()
            else:
                await asyncio.sleep(0.2)
                await device.feed()
            await device.read()
            await device.write({"u": 5})
    assert [r.registers for r in plc.requests if (r.function_code, r.address) == (6, 0)] == [[5], [5]]


@synchronous
async def test_gap_and_startup_delay_hold_on_tcp():
    with Emulator("tclab") as emulator:
        began = time.monotonic()
        async with opened(client_of(emulator, gap=0.05, startup_delay=0.2)) as device:
            for _ in range(3):
                await device.read()
    times = [entry.time for entry in emulator.log("read")]
    assert times[0] - began >= 0.2 and all(b - a >= 0.05 for a, b in itertools.pairwise(times))


@synchronous
async def test_the_relay_example_switches_the_emulators_heater():
    with Emulator("tclab") as emulator:
        async with opened(example("modbus-relay", "module", port=emulator.port)) as device:
            assert await persist(device, device.read) == pytest.approx({"temperature": 21}, abs=1)
            assert await persist(device, lambda: device.write({"heater": 1})) == {"heater": 1}
            assert emulator.rig.inputs == {"Q1": 100, "Q2": 0}


@synchronous
async def test_the_socket_examples_talk_over_tcp():
    async with (
        Plc([1205, 300], framer=FramerType.RTU) as plc,
        opened(example("modbus-rtu-socket", "box", port=f"socket://127.0.0.1:{plc.port}")) as device,
    ):
        assert await persist(device, device.read) == {"air": 120.5}
        assert await persist(device, lambda: device.write({"power": 20})) == {"power": 20}

    async def serve(reader, writer):
        while line := await reader.readline():
            writer.write((instrument(line.decode().strip()) or "").encode())
        writer.close()

    instrument = supply()
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = f"socket://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with opened(example("scpi-socket", "supply", port=port, timeout=5)) as device:
            assert await device.read() == {"current": 0.273}
            await device.write({"voltage": 2.5})
    assert instrument.setting == 2.5


@synchronous
async def test_a_connection_that_a_firewall_forgets_between_ticks_is_soon_replaced_in_time():
    with Emulator("tclab") as emulator:
        async with opened(client_of(emulator, timeout=0.4)) as device:
            worked = []
            for _ in range(4):
                await persist(device, device.read)
                await asyncio.sleep(0.3)
                emulator.inject("half-open")
                (outcome,) = await asyncio.gather(device.read(), return_exceptions=True)
                worked.append(not isinstance(outcome, DeviceError))
    assert worked == [False, False, True, True]


@synchronous
async def test_a_server_that_needs_a_moment_between_two_connections_costs_no_reading():
    async def serve(reader, writer):
        nonlocal busy
        if busy := not busy:
            await reader.readline()
            writer.write(b"5\n")
        writer.close()

    busy = False
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        options = {"port": f"socket://127.0.0.1:{server.sockets[0].getsockname()[1]}", "timeout": 0.5}
        async with opened(build("serial", options, {"t": {"query": "T"}})) as device:
            assert [await device.read() for _ in range(3)] == [{"t": 5}] * 3


@synchronous
async def test_a_name_server_that_dies_does_not_cut_off_a_device(monkeypatch):
    with Emulator("tclab", idle_close=0) as emulator:
        async with opened(client_of(emulator)) as device:
            monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: 1 / 0)
            assert await device.read() and await device.read()


def test_a_coil_has_two_levels():
    actuators = {"coil": {"table": "coil", "address": 0, "scale": -100, "offset": 100}, "word": WORD}
    device = build("modbus-tcp", NOWHERE, {}, actuators)
    assert (device.levels("coil"), device.levels("word")) == ((0, 100), None)


def test_channels_that_look_like_mistakes_are_remarked_on():
    sensors = {"a": {"query": "T1"}, "b": {"query": "T1"}, "c": {"query": "T1", "pattern": "x{number}"}}
    actuators = {"p": {"command": "Q1 {value}"}, "q": {"command": "Q1 {value}"}}
    first, second = build("serial", {"port": "unused"}, sensors, actuators).remarks({})
    assert "sensors.a and sensors.b" in first and "actuators.p and actuators.q" in second
    plc = build("modbus-tcp", NOWHERE, {"y": {"address": 0, "type": "uint16", "scale": 0.1}})
    assert list(plc.remarks({"y": 3000})) == []
    assert 'if that means -5.3, set type = "int16"' in next(plc.remarks({"y": 6548.3}))


def test_a_pseudo_terminal_is_not_taken_for_an_earlier_one_of_its_number():
    seen = []
    for _ in range(10):
        ours, theirs = os.openpty()
        seen += build("serial", {"port": os.ttyname(theirs)}).resources
        os.close(ours)
        os.close(theirs)
        time.sleep(0.012)  # the kernel dates files by its tick
    assert len(set(seen)) == 10
