"""Replies that are cut, merged and garbled give the right value or a DeviceError, and never another value."""

import asyncio
import binascii
import random
import struct
from contextlib import suppress

import pytest
from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from nzpc_drivers import DeviceError
from tests.drivers.support import build, persist, synchronous

RTU, TCP = FramerRTU(DecodePDU(is_server=True)), FramerSocket(DecodePDU(is_server=True))
WORD = {"y": {"address": 0, "type": "int32"}}
SYNC = {"sync": {"send": "ID", "expect": "box"}}


def tcp_reply(request, value):
    return TCP.encode(b"\x04\x04" + struct.pack(">i", value), 1, int.from_bytes(request[:2]))


def rtu_reply(request, value):
    return RTU.encode(request[1:-2] if request[1] == 8 else b"\x04\x04" + struct.pack(">i", value), 1, 0)


def line_reply(request, value):
    return b"box\r\n" if request == b"ID\n" else f"{'-' if value < 0 else '+'}{abs(value):>11} g\r\n".encode()


def ascii_reply(request, value):
    asked = bytes.fromhex(request[3:-4].decode())
    body = asked if asked[0] == 8 else b"\x04\x04" + struct.pack(">i", value)
    return FramerAscii(DecodePDU(is_server=True)).encode(body, 1, 0)


def hex_reply(request, value):
    return b"box\r\n" if request == b"ID\n" else b"=%08X\r\n" % (value % 2**32)


def summed_reply(request, value):
    digits = b"%08x" % (value % 2**32)
    return b"box\r\n" if request == b"ID\n" else b"*%s%02x\r\n" % (digits, sum(digits) % 256)


def crc_reply(request, value):
    text = b"\x02%d\x03" % value
    return (b"box" if request == b"ID\n" else text + binascii.crc_hqx(text, 0).to_bytes(2)) + b"\r\n"


def flip_header(reply, rng):
    """Modbus TCP leaves its data to TCP's own checksum."""
    return flip(reply, rng.randrange(9), rng.randrange(1, 256))


def flip_any(reply, rng):
    return flip(reply, rng.randrange(len(reply)), rng.randrange(1, 256))


def flip_top_bit(reply, rng):
    """Text has no checksum, so a digit that becomes another cannot be noticed."""
    return flip(reply, rng.randrange(len(reply)), 0x80)


def flip(reply, index, mask):
    return reply[:index] + bytes([reply[index] ^ mask]) + reply[index + 1 :]


def asked(pattern, **keys):
    return {"y": {"query": "Y", "pattern": pattern, **keys}}


PROTOCOLS = {
    "modbus-tcp": (tcp_reply, flip_header, WORD),
    "modbus-rtu": (rtu_reply, flip_any, WORD),
    "modbus-ascii": (ascii_reply, flip_any, WORD),
    "serial": (line_reply, flip_top_bit, asked("{number} g")),
    "hex": (hex_reply, flip_top_bit, asked("={hex}", type="int32")),
    "sum": (summed_reply, flip_any, asked(r"\*{hex}{checksum}", type="int32")),
    "raw crc": (crc_reply, flip_any, asked(r"\x02{number}\x03{checksum}")),
}
CHECKSUMS = {"sum": {"kind": "sum8", "after": "*"}, "raw crc": {"kind": "crc16-xmodem", "format": ">c"}}
KINDS = "whole", "pieces", "cut", "rest later", "all later", "twice", "noise", "garbled"


class Mangler:
    """Answers each request with a new value, and does one thing to the bytes. It keeps them in order."""

    def __init__(self, driver, rng):
        self._reply, self._garble, _ = PROTOCOLS[driver]
        self._rng, self._held, self.kind, self.value = rng, b"", "whole", None

    def _pieces(self, request):
        rng, self.value = self._rng, self._rng.randrange(-(2**31), 2**31)
        reply, held = self._reply(request, self.value), self._held
        kind, self.kind, at = self.kind, "whole", rng.randrange(1, len(reply) - 2)
        self._held = {"rest later": reply[at:], "all later": reply}.get(kind, b"")
        data = held + {
            "cut": reply[:at],
            "rest later": reply[:at],
            "all later": b"",
            "noise": bytes(rng.randrange(128, 256) for _ in range(at)) + reply,
            "garbled": self._garble(reply, rng),
            "twice": reply * 2,
        }.get(kind, reply)
        cuts = sorted(rng.sample(range(1, len(data)), 3)) if kind == "pieces" else []
        return [data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True)]

    async def serve(self, reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            while request := await reader.read(256):
                for piece in self._pieces(request):
                    writer.write(piece)
                    await asyncio.sleep(0.001)
        writer.close()


async def trial(driver, seed):
    rng = random.Random(seed)
    mangler, good = Mangler(driver, rng), set()
    async with await asyncio.start_server(mangler.serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        place = {"host": "127.0.0.1", "port": port}
        if driver != "modbus-tcp":
            place = {"port": f"socket://127.0.0.1:{port}", "baudrate": 115200}
        if not driver.startswith("modbus"):
            place |= SYNC | {"checksum": CHECKSUMS.get(driver)}
        kind = driver if driver.startswith("modbus") else "serial"
        device = build(kind, place | {"timeout": 0.05}, PROTOCOLS[driver][2])
        for kind in rng.sample(KINDS * 3, 3 * len(KINDS)):
            assert await persist(device, device.read) == {"y": mangler.value}, (seed, "before", kind)
            for mangler.kind in (kind, rng.choice(KINDS))[
                : rng.randint(1, 2)
            ]:  # the second strikes the recovery
                with suppress(DeviceError):
                    assert await device.read() == {"y": mangler.value}, (seed, kind)
                    good.add(kind)
        await device.close()
    return good


@pytest.mark.parametrize("drivers", [list(PROTOCOLS)[k::3] for k in range(3)], ids=", ".join)
@synchronous
async def test_a_mangled_reply_gives_its_own_value_or_an_error(drivers):
    trials = [asyncio.gather(*(trial(driver, seed) for seed in range(12))) for driver in drivers]
    for good in await asyncio.gather(*trials):  # side by side, as they mostly wait
        assert {"whole", "pieces"} <= set().union(*good)
