"""Modbus `start` and `stop`, and Modbus ASCII, against pymodbus's server."""

import struct
from contextlib import asynccontextmanager

import pytest
from pymodbus import FramerType
from pymodbus.framer import FramerAscii
from pymodbus.pdu import DecodePDU

from nzpc_drivers import DeviceError, SpecError
from tests.drivers.support import Peer, build, opened, persist, serial_plc, synchronous

OUTPUT, MANUAL, RUN = 1, 3, 50
START = [{"address": MANUAL, "value": 1}, {"address": RUN, "value": 1}]
SWITCH = {"start": START, "stop": {"address": RUN, "value": 0}}
WORD = {"address": OUTPUT, "type": "int16"}


class Panel:
    """A controller on Modbus ASCII. If it is `picky`, it refuses an output outside "manual"."""

    def __init__(self, held, picky=False):
        self.held, self.picky, self.writes, self.silent, self.ceiling = held, picky, [], False, 1000

    def __call__(self, line):
        function, address, number = struct.unpack(">BHH", pdu := bytes.fromhex(line[3:13]))
        refused = address == OUTPUT and (number > self.ceiling or (self.picky and not self.held[MANUAL]))
        if function in (1, 2):
            pdu = bytes([function, 1, sum(self.held[address + k] << k for k in range(number))])
        elif function in (3, 4):
            pdu = struct.pack(
                f">BB{number}h", function, 2 * number, *map(self.held.get, range(address, address + number))
            )
        elif function not in (5, 6) or refused:
            pdu = bytes([function | 0x80, 3])
        elif not self.silent:
            self.held[address] = number if function == 6 else int(number > 0)
            self.writes.append((address, self.held[address]))
        return None if self.silent else FramerAscii(DecodePDU(is_server=True)).encode(pdu, 1, 0)


@asynccontextmanager
async def controller(picky=False, switch=SWITCH):
    panel = Panel({OUTPUT: 80, MANUAL: 0, RUN: 0}, picky)
    with Peer(panel) as peer:
        keys = {"port": peer.port, "baudrate": 115200, "timeout": 0.2, **switch}
        async with opened(build("modbus-ascii", keys, {"y": WORD}, {"u": WORD})) as device:
            yield panel, device


@synchronous
async def test_a_controller_that_is_only_read_is_neither_started_nor_stopped():
    async with controller() as (panel, device):
        await device.read()
    assert not panel.writes


@synchronous
async def test_it_is_started_once_at_our_value_and_stopped_at_the_end():
    async with controller() as (panel, device):
        await device.write({"u": 10})
        await device.write({"u": 20})
    assert panel.writes == [(OUTPUT, 10), (MANUAL, 1), (RUN, 1), (OUTPUT, 10), (OUTPUT, 20), (RUN, 0)]


@synchronous
async def test_it_is_started_again_after_a_silence():
    async with controller() as (panel, device):
        await device.write({"u": 10})
        panel.silent, panel.held[RUN] = True, 0
        with pytest.raises(DeviceError):
            await device.read()
        panel.silent = False
        await persist(device, device.read)
        await device.write({"u": 10})
        assert panel.held[RUN] == 1


@pytest.mark.parametrize(
    ("picky", "switch", "manual"), [(False, SWITCH, 0), (True, SWITCH, 1), (False, {"start": START}, 1)]
)
@synchronous
async def test_a_safe_value_starts_it_only_if_it_needs_that(picky, switch, manual):
    async with controller(picky, switch) as (panel, device):
        assert await device.write_safe(["u"], again=False) == {"u": 0}
        assert (panel.held[OUTPUT], panel.held[MANUAL]) == (0, manual)


@synchronous
async def test_one_that_refuses_the_value_even_in_manual_is_not_left_running():
    async with controller(picky=True) as (panel, device):
        panel.ceiling = 5
        for _ in range(3):
            with pytest.raises(DeviceError, match="illegal value"):
                await device.write({"u": 10})
        assert panel.writes == [(MANUAL, 1), (RUN, 1), (RUN, 0)]
        await device.write({"u": 4})
        assert panel.held == {OUTPUT: 4, MANUAL: 1, RUN: 1}


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"address": OUTPUT, "value": 0}, "overlaps actuators.u"),
        ({"address": 2, "value": 70_000}, "does not fit"),
        ({"address": 2, "value": 0.5}, "does not fit"),
        ({"address": 2, "value": 2, "table": "coil"}, "does not fit"),
    ],
)
def test_a_step_that_cannot_be_written_is_refused(step, message):
    with pytest.raises(SpecError, match=rf"start\[0\].*{message}"):
        build("modbus-rtu", {"port": "unopened", "start": step}, None, {"u": WORD})


@pytest.mark.parametrize("echo", [False, True])
@synchronous
async def test_ascii_with_seven_data_bits_reads_and_writes_pymodbus_s_server(echo):
    sensors = {"y": {"address": 0, "type": "int16"}, "bit": {"address": 1, "table": "discrete"}}
    actuators = {
        "u": {"address": 4, "type": "float32", "read_back": True},
        "relay": {"address": 2, "table": "coil", "max": 1},
    }
    async with serial_plc(echo, framer=FramerType.ASCII, inputs=[0xFE0C]) as plc:
        device = build(
            "modbus-ascii", plc.options | {"bytesize": 7, "parity": "E", "echo": echo}, sensors, actuators
        )
        for _ in range(2):
            async with opened(device):
                assert await device.read() == {"y": -500, "bit": 1}
                assert await device.write({"u": 12.5, "relay": 1}) == {"u": 12.5, "relay": 1}
                assert await device.read_back() == {"u": 12.5}


@synchronous
async def test_an_echo_confirms_nothing_on_ascii():
    with Peer(lambda heard: heard, terminator=None) as peer:
        device = build("modbus-ascii", {"port": peer.port, "timeout": 0.2}, None, {"u": WORD})
        for again in (False, True):
            assert isinstance((await device.write_safe(["u"], again=again))["u"], DeviceError)
        await device.close()
