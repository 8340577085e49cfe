"""Hexadecimal digits, signed values and checksums on serial lines."""

import math
import struct
from functools import reduce
from operator import xor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from nzpc_drivers import DeviceError, SpecError
from nzpc_drivers.line.checksum import Checksum, filled
from nzpc_drivers.line.patterns import extract, typed
from nzpc_drivers.line.splitter import Splitter
from tests.drivers.support import Peer, build, opened, synchronous

UNOPENED = {"port": "unopened"}
QUICK = {"timeout": 0.2, "baudrate": 115200}
SUM = {"checksum": {"kind": "sum8", "after": "*", "format": "02x"}}


@pytest.mark.parametrize(
    ("kind", "digits", "number"),
    [
        ("int16", "FE0C", -500),
        ("uint16", "fe0c", 65036),
        ("int8", "80", -128),
        ("int32", "FFFFFF6A", -150),
        ("float32", "41B00000", 22.0),
        ("float32", "7FC00000", math.nan),
        (None, "1F4", 500),
        (None, "-1F4", None),
        ("int16", "E0C", None),
        ("int16", "0FE0C", None),
    ],
)
def test_hexadecimal_digits_are_read_as_their_type(kind, digits, number):
    assert extract(typed("S{hex}", kind), f"S{digits}") == pytest.approx(number, nan_ok=True)


@pytest.mark.parametrize(
    ("kind", "width", "sent"), [("int16", 4, "FC18"), ("int32", 8, "FFFFFC18"), ("float32", 8, "C47A0000")]
)
@synchronous
async def test_a_negative_value_is_written_and_checked_in_its_type(kind, width, sent):
    keys = {"command": f"M{{value:0{width}X}}", "reply": "S{hex}", "type": kind, "scale": 0.01, "min": -20}
    with Peer(lambda line: f"S{line[1:]}\n") as peer:
        async with opened(build("serial", {"port": peer.port, **QUICK}, None, {"u": keys})) as device:
            assert await device.write({"u": -10}) == {"u": -10}
            peer.answer = lambda line: f"S{'0' * width}\n"
            with pytest.raises(DeviceError, match="the device holds 0"):
                await device.write({"u": -10})
    assert peer.heard[0] == f"M{sent}"


@pytest.mark.parametrize(
    ("keys", "command", "sent"),
    [
        (SUM["checksum"], "*1c03e8{checksum}", "*1c03e894"),
        ({"kind": "sum8", "format": "03d"}, "0010074002=?{checksum}", "0010074002=?106"),
        ({"kind": "xor8", "after": "$", "before": "*"}, "$PMTK220,1000*{checksum}", "$PMTK220,1000*1F"),
        ({"kind": "lrc8", "format": "c"}, "\x01\x03{checksum}\x03", "\x01\x03\xfc\x03"),
        ({"kind": "CRC-16/XMODEM"}, "123456789{checksum}", "12345678931C3"),
        ({"kind": "crc16_modbus", "format": "<c"}, "123456789{checksum}", "123456789\x37\x4b"),
        ({"kind": "crc32"}, "123456789{checksum}", "123456789CBF43926"),
    ],
)
def test_a_checksum_has_its_published_value(keys, command, sent):
    assert filled(command, Checksum(**keys)) == sent


@synchronous
async def test_a_sum_is_filled_in_every_command_and_a_wrong_one_is_named():
    sensor = {"query": "*010000{checksum}", "pattern": r"\*{hex}{checksum}", "type": "int16"}
    keys = SUM | QUICK | {"reply_terminator": "^", "init": "*300001{checksum}"}
    with Peer({"*01000021": "*03e800^"}.get) as peer:
        async with opened(build("serial", {"port": peer.port, **keys}, {"y": sensor})) as device:
            assert await device.read() == {"y": 1000}
            peer.answer = lambda line: "*02e800^"
            with pytest.raises(DeviceError, match="checksum should be 'ff'"):
                await device.read()
    assert peer.heard[0] == "*30000124"


@pytest.mark.parametrize("terminator", [None, "\r", "\r\n"])
@pytest.mark.parametrize("kind", ["xor8", "sum8"])
def test_a_raw_checksum_may_be_any_byte(kind, terminator):
    checksum, pattern = Checksum(kind=kind, after="\x02", format="c"), r"\x02.{number}\x03{checksum}"
    splitter, seen = Splitter(terminator, checksum, [pattern]), set()
    for tag in set(range(33, 256)) - set(b"-"):
        for number in (-21.5, 7, 65, 8, 1e30):
            body = bytes([tag]) + b"%g\x03" % number
            seen.add(byte := reduce(xor, body) if kind == "xor8" else sum(body) % 256)
            frame = b"\x02" + body + bytes([byte]) + (terminator or "\r\n").encode()
            lines = [line for k in range(len(frame)) for line in splitter.feed(frame[k : k + 1])]
            assert [extract(pattern, line, checksum) for line in lines] == [number]
    assert len(seen) == 256


@synchronous
async def test_a_frame_that_ends_in_a_raw_byte_needs_no_terminator():
    keys = {
        "terminator": "",
        "reply_terminator": "",
        "checksum": {"kind": "xor8", "after": "\x02", "format": "c"},
    }
    sensor = {"query": "\x040011PV\x05", "pattern": r"\x02PV{number}\x03{checksum}"}
    actuator = {"command": "\x040011\x02OP{value}\x03{checksum}", "decimals": 0, "reply": r"\x06"}
    with Peer(lambda heard: b"\x02PV19\x03\r" if b"PV" in heard else b"\x06", terminator=None) as peer:
        device = build("serial", {"port": peer.port, **keys, **QUICK}, {"y": sensor}, {"u": actuator})
        async with opened(device):
            assert await device.read() == {"y": 19}
            await device.write({"u": 50})
    assert peer.heard[-1] == b"\x040011\x02OP50\x03\x19"


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.floats(width=32, allow_nan=False, min_value=-(2.0**100), max_value=2.0**100), st.data())
def test_a_frame_with_one_byte_changed_or_lost_gives_its_own_value_or_none(number, data):
    kind = data.draw(st.sampled_from(["sum8", "xor8", "lrc8", "crc8", "crc16-modbus"]))
    checksum = Checksum(kind=kind, after="*", format=data.draw(st.sampled_from([None, "05d", ">c"])))
    pattern = typed(r"\*{hex}{checksum}", "float32")
    frame = bytearray(filled(f"*{struct.pack('>f', number).hex()}{{checksum}}", checksum), "latin-1")

    def read():
        return {
            extract(pattern, x, checksum) for x in Splitter("\r", checksum, [pattern]).feed(frame + b"\r")
        }

    assert read() == {number}
    at = data.draw(st.integers(0, len(frame) - 1))
    frame[at : at + 1] = data.draw(st.binary(max_size=1))
    assert read() <= {number, None}


@pytest.mark.parametrize(
    ("pattern", "reading", "noticed"),
    [
        ("S{number}", 8.98, True),
        ("S{number}", math.nan, True),
        ("S{number}", -8.98, False),
        ("S{hex}", 22, False),
    ],
)
def test_check_is_told_of_a_device_written_in_hexadecimal_and_read_in_decimal(pattern, reading, noticed):
    sensor = {"query": "M07", "pattern": pattern, "scale": 0.01}
    device = build("serial", UNOPENED, {"y": sensor}, {"u": {"command": "M00{value:04X}"}})
    assert (
        any("sensors.y is read in decimal" in remark for remark in device.remarks({"y": reading})) == noticed
    )


@pytest.mark.parametrize(
    ("device", "sensor", "actuator", "message"),
    [
        ({}, {"type": "int16"}, {}, "sensors.y.type: says what hexadecimal"),
        ({}, {"pattern": "{hex}", "type": "int16", "invalid": [0xC504]}, {}, "sensors.y.invalid"),
        ({}, {"pattern": "{hex},{number}"}, {}, "only once"),
        ({}, {}, {"type": "int16"}, "actuators.u.type"),
        ({}, {}, {"command": "{value:04X}", "type": "int8", "max": 200}, "actuators.u.max: 200 does not fit"),
        ({}, {}, {"command": "{value:04X}", "min": -1}, 'a type such as "int16"'),
        ({}, {"query": "Y{checksum}"}, {}, "sensors.y: holds {checksum}"),
        (SUM, {}, {}, "checksum: is unused"),
        (SUM, {"query": "Y{checksum}"}, {}, "lacks the checksum's `after`"),
        (SUM, {"query": "*Ω{checksum}"}, {}, "not one byte"),
        ({"checksum": {"kind": "crc16-modbas"}}, {}, {}, 'Did you mean "CRC-16/MODBUS"'),
        ({"checksum": {"kind": "crc32", "format": "c"}}, {}, {}, "has 4 bytes"),
        ({"checksum": {"kind": "sum8", "format": ".2f"}}, {}, {}, "needs a format"),
    ],
)
def test_a_config_that_could_not_work_is_refused(device, sensor, actuator, message):
    with pytest.raises((SpecError, ValidationError), match=message):
        build(
            "serial",
            UNOPENED | device,
            {"y": {"query": "Y"} | sensor},
            {"u": {"command": "{value}"} | actuator},
        )
