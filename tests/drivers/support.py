"""Builds devices from plain dicts or the shipped examples, and provides peers for them to talk to."""

import asyncio
import functools
import os
import select
import socket
import threading
import time
import tomllib
import tty
from contextlib import asynccontextmanager
from pathlib import Path

from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from nzpc_drivers import Actuator, DeviceError, DeviceSpec, Sensor, registry

CONFIG = Path(__file__).parents[2] / "config"
DAEMON_KEYS = {"driver", "device", "unit", "min", "max", "safe", "max_step", "setpoint", "trip_max"}
DAEMON_KEYS |= {"trip_min", "valid_min", "valid_max", "optional", "levels", "min_hold"}


def synchronous(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(asyncio.wait_for(test(*args, **kwargs), 120))

    return run


def build(driver, options, sensors=None, actuators=None, *, period=1.0, **spec):
    """A device from config tables. An actuator's limits default to 0 to 100."""
    kind = registry.load(driver)

    def own(model, table):
        return model(**{key: value for key, value in table.items() if key not in DAEMON_KEYS})

    def sensor(name, table):
        return Sensor(name, own(kind.sensor_options, table), optional=table.get("optional", False))

    def actuator(name, table):
        limits = [table.get(*pair) for pair in (("min", 0), ("max", 100), ("safe", 0), ("max_step", None))]
        return Actuator(name, own(kind.actuator_options, table), *limits)

    return kind(
        DeviceSpec(
            "rig",
            own(kind.device_options, options),
            tuple(sensor(name, table) for name, table in (sensors or {}).items()),
            tuple(actuator(name, table) for name, table in (actuators or {}).items()),
            period,
            **spec,
        )
    )


def example(file, device, period=None, **changes):
    config = tomllib.loads((CONFIG / f"{file}.toml").read_text())
    table = config["devices"][device]
    sides = [
        {name: channel for name, channel in config[side].items() if channel.get("device", device) == device}
        for side in ("sensors", "actuators")
    ]
    return build(table["driver"], table | changes, *sides, period=period or config.get("period", 1.0))


def client_of(emulator, **options):
    """A device wired to every signal of an emulator, whatever its transport."""
    outputs, inputs = emulator.rig.output_names, emulator.rig.input_names
    options = {"port": emulator.port, "timeout": 5, **options}
    transport = emulator.options.transport
    if transport == "tclab":
        return build(
            "serial",
            {"baudrate": 115200, "sync": {"send": "VER", "expect": "TCLab.*"}, **options},
            {name: {"query": f"T{i + 1}", "invalid": [-32768]} for i, name in enumerate(outputs)},
            {name: {"command": f"Q{i + 1} {{value}}", "reply": "{number}"} for i, name in enumerate(inputs)},
        )
    return build(
        transport,
        {"host": "127.0.0.1", **options} if transport == "modbus-tcp" else {"baudrate": 115200, **options},
        {name: {"address": 2 * i, "type": "float32", "invalid": [-32768]} for i, name in enumerate(outputs)},
        {name: {"address": 2 * i, "type": "float32"} for i, name in enumerate(inputs)},
    )


@asynccontextmanager
async def opened(device):
    try:
        await device.open()
        yield device
    finally:
        await device.close()


async def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.005)


async def persist(device, action):
    """Reconnect and retry, as the daemon does."""
    deadline = time.monotonic() + 20
    while True:
        try:
            if not device.connected:
                await device.open()
            return await action()
        except DeviceError:
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.01)


class Peer:
    """The far end of a pty. `answer` gets each command without its terminator, or else raw bytes."""

    def __init__(self, answer=lambda heard: None, terminator=b"\n"):
        self.answer = answer
        self.heard = []
        self._terminator = terminator
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self.port = os.ttyname(self._theirs)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self.hang_up()

    def say(self, data):
        os.write(self._ours, data.encode() if isinstance(data, str) else data)

    def hang_up(self):
        if not self._stop.is_set():
            self._stop.set()
            self._thread.join()
            os.close(self._ours)
            os.close(self._theirs)

    def _serve(self):
        rest = b""
        while not self._stop.is_set():
            if not select.select([self._ours], [], [], 0.01)[0]:
                continue
            commands = [os.read(self._ours, 4096)]
            if self._terminator:
                *lines, rest = (rest + commands[0]).split(self._terminator)
                commands = [line.decode("latin-1") for line in lines]
            for command in commands:
                self.heard.append(command)
                if reply := self.answer(command):
                    self.say(reply)


class Plc:
    """pymodbus's own server, as a peer that shares no code with our exchange. Ids 1 and 2 start at zero."""

    def __init__(self, inputs=(0,), framer=FramerType.SOCKET, ids=(1, 2)):
        self.requests = []
        self.tamper = lambda packet: packet

        def tables():
            return (
                [SimData(0, values=[False] * 32, datatype=DataType.BITS)],
                [SimData(0, values=[False, True] * 16, datatype=DataType.BITS)],
                [SimData(0, values=[0] * 300, datatype=DataType.REGISTERS)],
                [SimData(0, values=list(inputs), datatype=DataType.REGISTERS)],
            )

        self._server = ModbusTcpServer(
            [SimDevice(number, tables()) for number in ids],
            address=("127.0.0.1", 0),
            framer=framer,
            trace_pdu=self._note,
            trace_packet=lambda sending, packet: self.tamper(packet) if sending else packet,
        )

    async def __aenter__(self):
        await self._server.serve_forever(background=True)
        self.port = self._server.transport.sockets[0].getsockname()[1]
        self.options = {"host": "127.0.0.1", "port": self.port, "timeout": 5}
        return self

    async def __aexit__(self, *exception):
        await self._server.shutdown()

    def _note(self, sending, pdu):
        if not sending and pdu.function_code != 8:
            self.requests.append(pdu)
        return pdu


@asynccontextmanager
async def serial_plc(echo=False, ids=(1, 2), framer=FramerType.RTU, **options):
    """A `Plc` behind a pty."""
    async with Plc(framer=framer, ids=ids, **options) as plc:
        with socket.create_connection(("127.0.0.1", plc.port), timeout=5) as bus:

            def relay(request):
                if (request[0] if framer == FramerType.RTU else int(request[1:3], 16)) not in ids:
                    return None
                bus.sendall(request)
                return (request if echo else b"") + bus.recv(600)

            with Peer(relay, terminator=None) as peer:
                plc.options = {"port": peer.port, "baudrate": 115200, "timeout": 5}
                try:
                    yield plc
                finally:
                    await asyncio.to_thread(peer.hang_up)
