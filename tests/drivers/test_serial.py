"""The line driver and its three examples, against peers on a pty."""

import asyncio
import itertools
import math
import re
import threading
import time
from contextlib import contextmanager

import pytest
from pydantic import ValidationError

from nzpc_drivers import DeviceError, SpecError
from nzpc_drivers.line.patterns import extract
from nzpc_drivers.line.splitter import MAX_LINE, Splitter
from nzpc_drivers.port import Port, PortOptions
from nzpc_sim.emulator import Emulator
from tests.drivers.support import Peer, build, example, opened, persist, synchronous, until

SYNC = {"sync": {"send": "ID", "expect": "box"}, "timeout": 5}


def box(replies):
    return Peer(({"ID": "box\n"} | replies).get)


class Instrument:
    """Holds one setting, up to a ceiling, and has fixed replies."""

    def __init__(self, setter, getter, form, replies):
        self.setting, self.ceiling = 99.0, math.inf
        self._setter, self._getter, self._form, self._replies = setter, getter, form, replies

    def __call__(self, command):
        if command.startswith(self._setter):
            self.setting = min(float(command.split()[1]), self.ceiling)
        return self._form.format(self.setting) if command == self._getter else self._replies.get(command)


def supply():
    replies = {"*IDN?": "ACME,PS1,7,1.0\n", "MEAS:CURR?": "+2.73E-1\r\n"}
    return Instrument("VOLT ", "VOLT?", "{:+.5E}\n", replies)


@contextmanager
def streaming(peer, lines):
    stop = threading.Event()

    def run():
        for line in lines:
            if stop.wait(0.005):
                return
            peer.say(line)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@synchronous
async def test_the_tclab_example_heats_and_stops_the_board():
    with Emulator("tclab", transport="tclab", lockstep=True) as board:
        async with opened(example("tclab-serial", "board", port=board.port, startup_delay=0)) as device:
            before = await device.read()
            for _ in range(10):
                assert await device.write({"Q1": 79.996, "Q2": 0}) == {"Q1": 80, "Q2": 0}
            assert (await device.read())["T1"] > before["T1"] + 3
        assert [entry.note for entry in board.log("reset")] == ["stop"]


@synchronous
async def test_the_namur_example_starts_with_the_first_write_and_stops_on_close():
    replies = {f"IN_PV_{n}": f"{v} {n} \r\n" for n, v in ((1, 25.3), (2, 31.0), (4, 0.0))}
    plate = Instrument("OUT_SP_1", "IN_SP_1", "{:.1f} 1\r\n", replies | {"OUT_WD1@30": "30\r\n"})
    with Peer(plate, b"\r\n") as peer:
        device = example("namur-hotplate", "plate", port=peer.port, bytesize=8, parity="N", gap=0.001)
        async with opened(device):
            assert await device.read() == {"bath": 25.3, "surface": 31.0}
            await device.feed()
        assert peer.heard == ["IN_PV_4", "IN_PV_1", "IN_PV_2"]
        async with opened(device):
            peer.heard.clear()
            assert await device.write({"heat": 50.4}) == {"heat": 50}
            await device.feed()
            await device.write({"heat": 55})
        await until(lambda: "STOP_1" in peer.heard)
    assert [command for command in peer.heard if not command.startswith("IN_")] == [
        *("OUT_SP_1 50", "START_1", "OUT_SP_1 50", "OUT_WD1@30", "OUT_SP_1 55", "STOP_1")
    ]


@synchronous
async def test_the_scpi_example_sets_the_voltage_before_switching_on_and_checks_it():
    with Peer(instrument := supply()) as peer:
        async with opened(example("scpi-supply", "supply", port=peer.port, timeout=5)) as device:
            assert await device.read() == {"current": 0.273}
            assert peer.heard == ["*IDN?", "*CLS", "MEAS:CURR?"]
            assert await device.write({"voltage": 3.14159}) == {"voltage": 3.14}
            assert peer.heard[3:6] == ["VOLT 3.14", "VOLT?", "OUTP ON"]
            instrument.ceiling = 3.5
            with pytest.raises(DeviceError, match=r"sent 'VOLT 4\.00', but the device holds 3\.5"):
                await device.write({"voltage": 4})
        await until(lambda: peer.heard[-1] == "OUTP OFF")


@synchronous
async def test_making_a_supply_safe_never_switches_it_on():
    with Peer(supply()) as peer:
        async with opened(example("scpi-supply", "supply", port=peer.port, timeout=5)) as device:
            await device.write({"voltage": 0})
        await until(lambda: "OUTP OFF" in peer.heard)
    assert peer.heard[2:] == ["VOLT 0.00", "VOLT?", "OUTP OFF"]


@synchronous
async def test_sensors_share_a_reply_of_several_lines():
    sensors = {
        "a": {"query": "SCAN", "lines": 3, "scale": 2, "offset": 1},
        "b": {"query": "SCAN", "lines": 3, "line": 3, "pattern": "{number},.*"},
        "c": {"query": "SCAN", "lines": 3, "line": 3, "pattern": ".*,{number} °C"},
    }
    with box({"SCAN": "\r\n1.5\r\nskipped\r-2,7e1 °C\n"}) as peer:
        async with opened(build("serial", SYNC | {"port": peer.port}, sensors)) as device:
            assert await device.read() == {"a": 4, "b": -2, "c": 70}
    assert peer.heard == ["ID", "SCAN"]


@pytest.mark.parametrize("reply", ["21,5\n", "2\xb11.5\n", "ERR 3\n", "1\n2\n", "21.", "\r\n", "1_0\n"])
@synchronous
async def test_a_doubtful_reply_is_never_a_number(reply):
    with box({"T": reply, "U": "5\n"}) as peer:
        device = build("serial", SYNC | {"port": peer.port, "timeout": 0.1}, {"t": {"query": "T"}})
        await persist(device, lambda: asyncio.sleep(0))
        with pytest.raises(DeviceError, match="'T'"):
            await device.read()
        await device.close()


@pytest.mark.parametrize("line", ["9.91E37", "+9.90000E+37", "-9.9e37", "nan", "NaN", "-inf", "1e999"])
def test_what_instruments_send_for_no_reading_is_nan(line):
    assert math.isnan(extract("{number}", line))


@synchronous
async def test_without_sync_an_unasked_line_is_drained_and_other_terminators_work():
    with Peer({"T": "5;"}.get, b"\r") as peer:
        options = {"port": peer.port, "timeout": 0.2, "terminator": "\r", "reply_terminator": ";"}
        async with opened(build("serial", options, {"t": {"query": "T"}})) as device:
            peer.say("99;")
            await asyncio.sleep(0.05)
            assert await persist(device, device.read) == {"t": 5}


@synchronous
async def test_nothing_is_sent_while_the_board_boots():
    arrivals = []
    with Peer(lambda command: arrivals.append(time.monotonic()) or "booted\nbox\n") as peer:
        begun = time.monotonic()
        async with opened(build("serial", SYNC | {"port": peer.port, "startup_delay": 0.2})):
            assert arrivals[0] - begun >= 0.2


@synchronous
async def test_keep_alive_keeps_its_interval():
    with box({"Q?": "0\n"}) as peer:
        options = SYNC | {"port": peer.port, "keep_alive": "PING", "keep_alive_every": 1000}
        actuators = {"q": {"command": "Q {value}", "read_back": "Q?"}}
        async with opened(build("serial", options, {}, actuators)) as device:
            for _ in range(3):
                await device.feed()
                await device.write({"q": 0})
    assert peer.heard.count("PING") == 1


@synchronous
async def test_the_streamed_example_gives_no_reading_for_its_sentinel():
    with Peer() as peer, streaming(peer, itertools.cycle(["# log line\r\n", "T=-127.00\r\n"])):
        async with opened(example("scpi-supply", "thermometer", port=peer.port)) as device:
            assert math.isnan((await persist(device, device.read))["temperature"])


def streamed(peer, actuators=None):
    options = {"port": peer.port, "stream": True, "max_age": 0.1, "timeout": 0.1}
    return opened(build("serial", options, {"t": {}}, actuators))


@synchronous
async def test_a_stream_gives_its_newest_value_and_fails_once_it_falls_silent():
    with Peer() as peer:
        async with streamed(peer) as device:
            with streaming(peer, (f"{time.monotonic()}\n" for _ in itertools.count())):
                for _ in range(3):
                    await asyncio.sleep(0.15)
                    asked = time.monotonic()
                    assert (await persist(device, device.read))["t"] >= asked - 0.15
            await asyncio.sleep(0.2)
            with pytest.raises(DeviceError, match="no reading of t"):
                await device.read()


@synchronous
async def test_lines_that_waited_in_the_port_while_we_were_paused_are_stale():
    with Peer() as peer:
        async with streamed(peer) as device:
            peer.say("1\n2\n3\n")
            time.sleep(0.3)  # noqa: ASYNC251 - the pause under test
            with pytest.raises(DeviceError, match="no reading"):
                await device.read()


@synchronous
async def test_the_tail_of_a_line_is_not_a_reading():
    with Peer() as peer:
        async with streamed(peer) as device:
            peer.say("1.5\n")
            with pytest.raises(DeviceError, match="no reading"):
                await device.read()


@synchronous
async def test_a_streaming_device_confirms_a_write_between_its_readings():
    with Peer(lambda command: f"20\nset {command[2:]}\n") as peer, streaming(peer, itertools.repeat("20\n")):
        async with streamed(peer, {"q": {"command": "Q {value}", "reply": "set {number}"}}) as device:
            assert await persist(device, lambda: device.write({"q": 12.5})) == {"q": 12.5}
            assert await persist(device, device.read) == {"t": 20}


@synchronous
async def test_a_hang_up_ends_the_reader_instead_of_spinning_it():
    with Peer() as peer:
        tasks = asyncio.all_tasks()
        async with streamed(peer) as device:
            peer.hang_up()
            await until(lambda: not device.connected and asyncio.all_tasks() == tasks)
            with pytest.raises(DeviceError):
                await device.read()


@synchronous
async def test_a_full_output_buffer_ends_in_an_error(tmp_path):
    with Peer(lambda data: stuck.wait(20) and None, terminator=None) as peer:
        stuck = threading.Event()
        link = await Port(PortOptions(port=peer.port), tmp_path).open()
        with pytest.raises(DeviceError, match="takes no more data"):
            await link.send(bytes(5_000_000), time.monotonic() + 0.1)
        stuck.set()


@synchronous
async def test_a_port_that_cannot_be_used_says_why(tmp_path):
    (tmp_path / "file").touch()
    with box({}) as peer:
        async with opened(build("serial", SYNC | {"port": peer.port})):
            for port, why in ((peer.port, "another program"), ("gone", "plugged in"), ("file", "9600 8N1")):
                with pytest.raises(DeviceError, match=why):
                    await build("serial", {"port": port}, folder=tmp_path).open()


def test_an_endless_line_is_dropped_in_bounded_memory():
    splitter = Splitter(None)
    for _ in range(100):
        assert splitter.feed(b"1" * 1000) == []
        assert len(splitter.partial) <= MAX_LINE
    assert splitter.feed(b"1\n2\n") == ["2"]


@pytest.mark.parametrize(
    ("device", "sensor", "actuator", "message"),
    [
        ({}, {"query": None}, {}, "sensors.t.query: is required"),
        ({"stream": True}, {}, {}, "sensors.t.query: has no meaning"),
        ({}, {"line": 2}, {}, "sensors.t.line"),
        ({}, {"pattern": "T=(.*)"}, {}, "needs {number}"),
        ({}, {"pattern": "({number}"}, {}, "not a regular expression"),
        ({}, {"query": "T\n"}, {}, "without its terminator"),
        ({}, {}, {"command": "Q {val}"}, "needs {value}"),
        ({}, {}, {"command": "Q {value:.1e}"}, "needs one format"),
        ({}, {}, {"command": "Q {value:02d}"}, 'q.max: 100 would be sent as "100", which is wider'),
        ({}, {}, {"command": "Q {value:X}", "min": -1}, "hexadecimal has no sign"),
        ({}, {}, {"command": "Q {value:.1f}", "decimals": 2}, "q.decimals: differs"),
        ({}, {}, {"write_on_change": True}, "needs `reply` or `read_back`"),
        ({"port": "socket://box"}, {}, {}, "socket://HOST:PORT"),
        ({"port": "rfc2217://box:23"}, {}, {}, "socket://HOST:PORT"),
        ({}, {}, {"decimals": 0, "max": 0.5}, "finer scale"),
        ({"terminator": "\\r"}, {}, {}, "double quotes"),
        ({"sync": {"send": "ID", "expect": ".*"}}, {}, {}, "sync.expect"),
    ],
)
def test_a_config_that_cannot_work_is_refused(device, sensor, actuator, message):
    with pytest.raises((SpecError, ValidationError), match=re.escape(message)):
        build(
            "serial",
            {"port": "unused"} | device,
            {"t": {"query": "T"} | sensor},
            {"q": {"command": "Q {value}"} | actuator},
        )


@pytest.mark.parametrize("options", [SYNC, {"timeout": 0.3}], ids=["sync", "no sync"])
@pytest.mark.parametrize("pause", [0, 0.05], ids=["together", "apart"])
@synchronous
async def test_an_undeclared_reply_to_a_safe_value_fails_nothing_and_is_no_reading(options, pause):
    late, answering = [], threading.Lock()

    def answer(command):
        if command.startswith("SET"):
            return late.append("0\n")
        with answering:
            if late and pause:
                peer.say(late.pop())
                time.sleep(pause)
            return peer.say((late.pop() if late else "") + {"ID": "box\n", "T?": "21.5\n"}[command])

    with Peer(answer) as peer:
        channels = {"T": {"query": "T?"}}, {"Q": {"command": "SET {value}"}}
        async with opened(build("serial", {"port": peer.port, **options}, *channels)) as device:
            assert await device.write_safe(["Q"], again=False) == {"Q": 0}
            assert device.unconfirmable("Q")
            await until(lambda: not answering.locked())
            peer.answer = {"ID": "box\n", "T?": "30.0\n"}.get
            assert await device.read() == {"T": 30.0}
