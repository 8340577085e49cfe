import asyncio
import json
import math
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import serial
from pymodbus.client import ModbusTcpClient

from nzpc_drivers import SpecError
from nzpc_sim.emulator import Emulator, log
from tests.drivers.support import build, client_of, opened, synchronous, until
from tests.support import wait_until

COMMAND = [sys.executable, "-m", "nzpc_daemon", "emulate"]


@pytest.mark.parametrize("transport", ["modbus-tcp", "modbus-rtu", "modbus-ascii", "tclab"])
@synchronous
async def test_in_lockstep_it_matches_the_simulated_device(transport):
    options = {"plant": "tclab", "seed": 4, "dead_time": 2}
    twin = build("sim", options, {"T1": {}, "T2": {}}, {"Q1": {}, "Q2": {}}, period=10)
    with Emulator("tclab", transport=transport, lockstep=True, period=10, dead_time=20, seed=4) as emulator:
        async with opened(client_of(emulator)) as device:
            for k in range(20):
                assert await device.read() == pytest.approx(await twin.read(), abs=1e-4)
                await twin.write(await device.write({"Q1": 5 * k, "Q2": 10}))
        assert [e.values["Q1"] for e in emulator.log() if "Q1" in e.values] == list(range(0, 100, 5))


@synchronous
async def test_by_the_clock_it_runs_unasked_and_never_ahead_of_its_speed():
    begun = time.monotonic()
    with Emulator("tclab", period=1, speed=500) as emulator:
        await until(lambda: emulator.rig.steps > 50)
        assert emulator.rig.steps <= 500 * (time.monotonic() - begun)


def test_the_tclab_package_works_as_a_client(monkeypatch):
    package = pytest.importorskip("tclab.tclab")
    with Emulator("tclab", transport="tclab", lockstep=True) as board:
        monkeypatch.setattr(package, "find_arduino", lambda port: (board.port, "emulator"))  # it asks USB
        with package.TCLab() as lab:
            assert lab.version.startswith("TCLab Firmware 2.0.1")
            cold = lab.T1
            lab.P1 = 150
            assert (lab.P1, lab.LED(40), lab.Q2(12.5)) == (150, 40, 12.5)
            for _ in range(10):
                assert lab.Q1(100) == 100
            assert lab.scan() == pytest.approx((*board.rig.outputs.values(), 100, 12.5))
            assert cold + 3 < lab.T1
        assert board.rig.inputs == {"Q1": 0, "Q2": 0}


def test_the_line_protocol_clips_scans_and_stops_on_an_unknown_command():
    with Emulator("tclab", transport="tclab") as board, serial.Serial(board.port, timeout=10) as port:
        port.write(b"q1 250\rSCAN\n\nHELLO\r\nR1\n")
        lines = [port.readline() for _ in range(7)]
        assert [lines[0], *lines[3:]] == [b"100\r\n", b"100\r\n", b"0\r\n", b"HELLO\r\n", b"0\r\n"]
        assert board.log()[0].values == {"Q1": 250}  # a judge sees what was sent


def test_pymodbus_reads_the_map_and_bad_requests_are_refused():
    with Emulator("tclab", parameters={"ambient": 18.5}) as emulator:
        with socket.create_connection(("127.0.0.1", emulator.port)) as stray:
            stray.sendall(b"GET / HTTP/1.0\r\n\r\n")
        with ModbusTcpClient("127.0.0.1", port=emulator.port) as client:
            place = 1000 + 2 * list(emulator.rig.plant.parameters).index("ambient")
            assert client.read_input_registers(place, count=2).registers == [0x4194, 0]
            refused = [
                client.read_discrete_inputs(0),
                client.read_input_registers(4, count=1),
                client.write_register(0, 1),
                client.write_registers(0, [0x7FC0, 0]),
                client.read_input_registers(0, device_id=9),
            ]
        assert [reply.exception_code for reply in refused] == [1, 2, 2, 3, 11]
        assert math.isnan(emulator.log()[0].values["Q1"])
        assert emulator.rig.inputs["Q1"] == 0


def test_a_coil_switches_an_input_between_the_ends_of_its_range():
    with Emulator("tclab") as emulator, ModbusTcpClient("127.0.0.1", port=emulator.port) as client:
        client.write_coil(1, True)
        assert emulator.rig.inputs == {"Q1": 0, "Q2": 100}
        assert client.read_coils(0, count=2).bits[:2] == [False, True]
        client.write_coils(0, [True, False])
        assert emulator.rig.inputs == {"Q1": 100, "Q2": 0}
        assert client.write_coils(1, [True, True]).exception_code == 2
        assert emulator.rig.inputs == {"Q1": 100, "Q2": 0}


@synchronous
async def test_a_frozen_sensor_hides_a_moving_plant():
    with Emulator("cstr", lockstep=True) as emulator:
        async with opened(client_of(emulator)) as device:
            emulator.inject("frozen", seconds=math.inf)
            before = await device.read()
            await device.write({"u1": 1, "u2": 1})
            assert await device.read() == before
            emulator.heal()
            assert await device.read() != before


@synchronous
async def test_a_starved_watchdog_rests_the_inputs():
    with Emulator("tclab", transport="modbus-rtu", echo=True, watchdog=0.1) as emulator:
        async with opened(client_of(emulator, echo=True, watchdog={"address": 1000})) as device:
            await device.write({"Q1": 50, "Q2": 50})
            await device.feed()
            await until(lambda: emulator.log("reset"))
            assert emulator.rig.inputs == {"Q1": 0, "Q2": 0}


def test_the_late_value_exposes_a_client_that_takes_a_late_reply():
    with (
        Emulator("tclab", transport="tclab", late_value=77.75) as board,
        serial.Serial(board.port, timeout=10) as careless,
    ):
        board.inject("late", seconds=0.05)
        careless.write(b"T1\nT2\n")
        assert careless.readline() == b"77.75\r\n"
        assert board.faults_waiting == 0


@synchronous
async def test_the_seed_repeats_the_faults():
    async def struck(seed):
        with Emulator("cstr", lockstep=True, seed=seed, faults={"nan": 0.3}) as emulator:
            async with opened(client_of(emulator)) as device:
                return [math.isnan((await device.read())["y1"]) for _ in range(200)]

    first, again, other = await asyncio.gather(struck(1), struck(1), struck(2))
    assert first == again != other
    assert 30 < sum(first) < 90


def test_the_log_is_bounded_and_valid_json(tmp_path, monkeypatch):
    monkeypatch.setattr(log, "MAX_FILE_BYTES", 2000)
    monkeypatch.setattr(log, "MAX_ENTRIES", 10)
    record = log.PlantLog(tmp_path / "plant.jsonl")
    for step in range(500):
        record.add("write", step, {"u": math.nan})
    record.close()
    assert [entry.step for entry in record.entries("write")] == list(range(490, 500))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 4000
    last = json.loads((tmp_path / "plant.jsonl").read_text().splitlines()[-1])
    assert (last["version"], last["step"], last["values"]) == (1, 499, {"u": None})


def test_a_link_never_replaces_a_file_and_a_busy_port_is_named(tmp_path):
    (notes := tmp_path / "notes").write_text("mine")
    with pytest.raises(SpecError, match="link: cannot create"):
        Emulator("tclab", transport="tclab", link=notes).start()
    assert notes.read_text() == "mine"
    with Emulator("cstr") as first, pytest.raises(SpecError, match="port: cannot listen"):
        Emulator("cstr", port=first.port).start()


@pytest.mark.parametrize(("transport", "stop"), [("modbus-tcp", signal.SIGTERM), ("tclab", signal.SIGINT)])
def test_the_command_prints_its_address_logs_writes_and_stops_cleanly(tmp_path, transport, stop):
    wire = ["--port", "0"] if transport == "modbus-tcp" else ["--link", str(tmp_path / "port")]
    flags = ["tclab", "--transport", transport, *wire, "--log", str(tmp_path / "log"), "--fault", "nan=1"]
    with subprocess.Popen([*COMMAND, *flags], stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            if transport == "tclab":
                with serial.Serial(address, timeout=10) as port:
                    port.write(b"Q1 2\nT1\n")
                    assert (port.readline(), port.readline()) == (b"2\r\n", b"nan\r\n")
            else:
                with ModbusTcpClient("127.0.0.1", port=int(address.removeprefix("127.0.0.1:"))) as client:
                    client.write_registers(0, [0x4000, 0])
        finally:
            process.send_signal(stop)
        assert process.wait(20) == 0
    assert json.loads((tmp_path / "log").read_text().splitlines()[0])["values"] == {"Q1": 2}
    assert not os.path.lexists(tmp_path / "port")


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("reactor", 2, "PLANT: there is no plant"),
        ("cstr --speed nan", 2, "--speed"),
        ("cstr --fault empty=0.1", 2, "--fault: this transport has no fault"),
        ("own.py:f --initial-state 0 --period 0.01", 1, "ZeroDivisionError"),
    ],
)
def test_the_command_explains_a_mistake(tmp_path, flags, status, message):
    Path(tmp_path, "own.py").write_text("def f(x, u): return x + 1 if x[0] < 5 else 1 / 0\n")
    command = [*COMMAND, *flags.split(), "--port", "0"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (result.returncode, message in result.stderr, "Traceback" in result.stderr) == (
        status,
        True,
        False,
    )


def test_a_box_for_one_client_turns_others_away_until_it_has_freed_its_port():
    def ask(client):
        with client.makefile("rb") as replies:
            client.sendall(b"VER\n")
            return replies.readline()

    def connect():
        return socket.create_connection(("127.0.0.1", int(box.address.rpartition(":")[2])), timeout=10)

    def is_served():
        with connect() as client, suppress(ConnectionError):
            return ask(client).startswith(b"TCLab")

    with Emulator("tclab", transport="tclab", socket=True, one_client=0.2) as box:
        with connect() as first:
            assert ask(first).startswith(b"TCLab")
            with connect() as second:
                assert second.recv(99) == b"Port already in use\r\n"
            assert ask(first).startswith(b"TCLab")
            left = time.monotonic()
        wait_until(is_served, "the port")
        assert time.monotonic() - left >= 0.2


def test_a_mute_board_takes_a_setting_without_a_reply():
    with (
        Emulator("tclab", transport="tclab", mute=True) as board,
        serial.Serial(board.port, timeout=10) as port,
    ):
        board.inject("empty")
        port.write(b"Q1 40\nQ2 50\nR1\n")
        assert port.readline() == b"40\r\n"


def test_a_swapped_adapter_echoes_even_for_a_dead_unit():
    switch_on = bytes.fromhex("01050000ff008c3a")
    with Emulator("tclab", transport="modbus-rtu") as emulator:
        emulator.swap_adapter(echo=True)
        emulator.inject("dead", seconds=math.inf)
        with serial.Serial(emulator.port, timeout=10) as port:
            port.write(switch_on)
            assert port.read(8) == switch_on and emulator.rig.inputs["Q1"] == 0
            emulator.heal()
            port.write(switch_on)
            assert port.read(16) == 2 * switch_on and emulator.rig.inputs["Q1"] == 100
