"""mbpoll, built on libmodbus, agrees with the driver and the emulator on types and byte orders."""

import asyncio
import re
import shutil

import pytest

from nzpc_sim.emulator import Emulator
from tests.drivers.support import Plc, build, opened, synchronous

pytestmark = pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")


async def mbpoll(port, *flags, write=()):
    tcp = isinstance(port, int)
    where = ["-p", port, "127.0.0.1"] if tcp else ["-m", "rtu", "-P", "none", port]
    arguments = ["-0", "-1", "-o", 10, *flags, *where, *(["--", *write] if write else [])]
    process = await asyncio.create_subprocess_exec("mbpoll", *map(str, arguments), stdout=-1, stderr=-2)
    output = (await process.communicate())[0].decode()
    assert process.returncode == 0, output
    return re.findall(r"^\[\d+\]:\s+(\S+)", output, re.MULTILINE)


def device_for(plc, **channel):
    channel = {"table": "holding", "address": 10, **channel}
    limits = {"min": 0 if channel.get("type", "u")[0] == "u" else -30000, "max": channel.pop("max")}
    return opened(build("modbus-tcp", plc.options, {"v": channel}, {"v": channel | limits}))


@pytest.mark.parametrize(("order", "flags"), [("ABCD", ["-B"]), ("CDAB", [])])
@pytest.mark.parametrize(
    ("kind", "theirs", "values"),
    [("float32", "4:float", (-12.375, 1013.25)), ("int32", "4:int", (-29999, 123456789))],
)
@synchronous
async def test_it_converts_32_bit_values_as_we_do(order, flags, kind, theirs, values):
    async with Plc() as plc, device_for(plc, type=kind, order=order, max=2e9) as device:
        for ours, its in (values, values[::-1]):
            await device.write({"v": ours})
            assert float(*await mbpoll(plc.port, "-r", 10, "-t", theirs, *flags)) == ours
            await mbpoll(plc.port, "-r", 10, "-t", theirs, *flags, write=[its])
            assert await device.read() == {"v": its}


@pytest.mark.parametrize("order", ["ABCD", "CDAB", "BADC", "DCBA"])
@pytest.mark.parametrize(
    ("kind", "value", "big_endian"),
    [
        ("int16", -2, "FFFE"),
        ("uint16", 0xABCD, "ABCD"),
        ("int32", -0x1235, "FFFFEDCB"),
        ("uint32", 0xA1B2C3D4, "A1B2C3D4"),
        ("int64", -0x1235, "FFFFFFFFFFFFEDCB"),
        ("uint64", 0x0001020304050607, "0001020304050607"),
        ("float32", 123456.0, "47F12000"),
        ("float64", 3.141592653589793, "400921FB54442D18"),
    ],
)
@synchronous
async def test_it_sees_every_type_in_every_order_byte_for_byte(order, kind, value, big_endian):
    data = bytes.fromhex(big_endian)
    places = {  # which byte of the value comes first, second, ... on the wire
        2: {"ABCD": "01", "CDAB": "01", "BADC": "10", "DCBA": "10"},
        4: {"ABCD": "0123", "CDAB": "2301", "BADC": "1032", "DCBA": "3210"},
        8: {"ABCD": "01234567", "CDAB": "67452301", "BADC": "10325476", "DCBA": "76543210"},
    }[len(data)][order]
    words = [f"0x{word}" for word in bytes(data[int(i)] for i in places).hex(" ", 2).upper().split()]
    async with Plc() as plc, device_for(plc, type=kind, order=order, max=max(value, 1)) as device:
        await mbpoll(plc.port, "-r", 10, "-t", "4:hex", write=words)
        assert await device.read() == {"v": value}
        await device.write({"v": 0})
        await device.write({"v": value})
        assert await mbpoll(plc.port, "-r", 10, "-c", len(words), "-t", "4:hex") == words


@synchronous
async def test_it_sees_our_coil():
    async with Plc() as plc, device_for(plc, table="coil", max=1) as device:
        await device.write({"v": 1})
        assert await mbpoll(plc.port, "-r", 9, "-c", 3, "-t", 0) == ["0", "1", "0"]


@pytest.mark.parametrize("transport", ["modbus-tcp", "modbus-rtu"])
@synchronous
async def test_it_works_as_a_client_of_the_emulator(transport):
    with Emulator("cstr", transport=transport, lockstep=True) as emulator:
        await mbpoll(emulator.port, "-r", 0, "-t", "4:float", "-B", write=[1.5, -0.25])
        assert emulator.rig.inputs == {"u1": 1.5, "u2": -0.25}
        seen = await mbpoll(emulator.port, "-r", 0, "-c", 2, "-t", "3:float", "-B")
        assert list(map(float, seen)) == pytest.approx(list(emulator.rig.outputs.values()), rel=1e-5)
