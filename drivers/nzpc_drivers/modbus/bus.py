"""One Modbus request and its reply, over TCP or RTU.

pymodbus builds and parses the frames. Its clients are not used: on RTU they return a late reply as the next
request's data, and what to discard after a failure has to be decided at the byte level.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict
from contextlib import suppress
from time import monotonic
from typing import ClassVar

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from nzpc_drivers.base import DeviceError
from nzpc_drivers.link import Link, connect
from nzpc_drivers.modbus.options import RtuOptions
from nzpc_drivers.port import Port
from nzpc_drivers.resync import Resync

DECODER = DecodePDU(is_server=False)
ERROR_BIT = 0x80
BIT_READS, REGISTER_READS = (1, 2), (3, 4)
DIAGNOSTIC_ECHO = bytes([8, 0, 0])  # function 8, "return query data": it changes nothing in a device
EXCEPTIONS = {
    1: "illegal function; check table and write_function",
    2: "illegal address; check table and address, which counts from 0",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to it; check device_id",
    11: "it did not answer the gateway; check device_id",
}


class Bus(ABC):
    """A connection to one or more Modbus devices."""

    link: Link | None = None

    @property
    def connected(self) -> bool:
        return self.link is not None and self.link.is_open

    async def request(self, request: ModbusPDU, timeout: float) -> ModbusPDU:
        """The reply, checked against the request. pymodbus checks neither its length nor for an exception."""
        body = bytes([request.function_code]) + DECODER.encode(request)
        head, size = _expected(request, body)
        reply = await self._exchange(request.dev_id, body, head, size, timeout)
        what = f"function {request.function_code} at address {request.address}"
        if len(reply) == 2 and reply[0] == body[0] | ERROR_BIT:
            why = EXCEPTIONS.get(reply[1], "see its manual")
            raise DeviceError(f"device id {request.dev_id} refused {what} with exception {reply[1]}: {why}")
        if len(reply) == size and reply.startswith(head):
            with suppress(ModbusException):
                return DECODER.decode(reply)
        raise DeviceError(f"device id {request.dev_id} answered {what} wrongly: {reply[:16].hex(' ')}")

    @abstractmethod
    async def _exchange(self, device_id: int, body: bytes, head: bytes, size: int, timeout: float) -> bytes:
        """Send a PDU and return the reply's, which should start with `head` and have `size` bytes."""

    def _open_link(self) -> Link:
        if self.link is None or not self.link.is_open:
            raise DeviceError("not connected")
        return self.link


def _expected(request: ModbusPDU, body: bytes) -> tuple[bytes, int]:
    """How a good reply starts, and its size."""
    if request.function_code in BIT_READS + REGISTER_READS:
        data = 2 * request.count if request.function_code in REGISTER_READS else (request.count + 7) // 8
        return bytes([request.function_code, data]), 2 + data
    return body[:5], 5  # a write is confirmed by its address, and its value or count


class TcpBus(Bus):
    """Late replies are told by their transaction number, and a damaged stream is closed."""

    _framer = FramerSocket(DECODER)

    def __init__(self) -> None:
        self._transaction = 0
        self._pending = b""
        self._silences = 0

    async def open(self, host: str, port: int, timeout: float) -> None:
        self.close()
        self.link = await connect(host, port, timeout)
        self._pending, self._silences = b"", 0

    def close(self) -> None:
        if self.link is not None:
            self.link.close()

    async def _exchange(self, device_id: int, body: bytes, head: bytes, size: int, timeout: float) -> bytes:
        link = self._open_link()
        deadline = monotonic() + timeout
        self._transaction = self._framer.next_transaction_id(self._transaction)
        await link.send(self._framer.encode(body, device_id, self._transaction), deadline)
        while data := await link.receive(deadline):
            self._pending += data
            while frame := self._next_frame(link):
                _, sender, transaction, reply = self._framer.decode(frame)
                # Devices that are addressed by IP alone (id 0 or 255) may answer under their own id.
                if transaction == self._transaction and device_id in (sender, 0, 255):
                    self._silences = 0
                    return reply
            if monotonic() > deadline:
                break
        self._silences += 1
        # Part of a frame would shift all later ones, and a peer that lost power never closes its end.
        if self._pending or self._silences >= 3:
            link.abort()
        raise DeviceError(f"no reply from device id {device_id} at {link.name} within {timeout:g} s")

    def _next_frame(self, link: Link) -> bytes:
        if len(self._pending) < 6:
            return b""
        size = 6 + int.from_bytes(self._pending[4:6])
        if self._pending[2:4] != b"\0\0" or not 9 <= size <= 260:
            link.abort()
            raise DeviceError(f"{link.name} sent something other than Modbus TCP")
        if len(self._pending) < size:
            return b""
        frame, self._pending = self._pending[:size], self._pending[size:]
        return frame


class RtuBus(Bus):
    """One serial port. Every [devices] table that names the port shares it, one request at a time."""

    _framer = FramerRTU(DECODER)
    _in_use: ClassVar[list["RtuBus"]] = []

    def __init__(self, port: Port, options: RtuOptions) -> None:
        self._port = port
        self._options = options
        self._users: set[object] = set()
        self._turn = asyncio.Lock()
        self._resync: defaultdict[int, Resync] = defaultdict(Resync)
        self._markers = 0

    async def join(self, user: object) -> "RtuBus":
        """Open this bus, or share the one that already has its port."""
        bus = next((b for b in self._in_use if b._port.target == self._port.target), self)
        if (bus._port.settings, bus._options.echo) != (self._port.settings, self._options.echo):
            raise DeviceError(f"the tables that share {self._port.path} need the same line settings and echo")
        if bus is not self:
            self.leave(user)
        if bus not in self._in_use:
            self._in_use.append(bus)
        bus._users.add(user)
        async with bus._turn:
            if not bus.connected:
                bus.link = await bus._port.open()
                for resync in bus._resync.values():
                    resync.in_step = False
        return bus

    def leave(self, user: object) -> None:
        self._users.discard(user)
        if not self._users and self in self._in_use:
            self._in_use.remove(self)
            if self.link is not None:
                self.link.close()

    async def greet(self, device_id: int, timeout: float) -> None:
        """Get in step with a device now, so that the first tick does not pay for it."""
        async with self._turn:
            with suppress(DeviceError):  # one dead device must not keep the others closed
                await self._restore(self._open_link(), device_id, timeout)
            self._open_link()

    async def _exchange(self, device_id: int, body: bytes, head: bytes, size: int, timeout: float) -> bytes:
        async with self._turn:
            link = self._open_link()
            try:
                await self._restore(link, device_id, timeout)
            except DeviceError:
                if body[0] not in BIT_READS + REGISTER_READS:
                    # It may hear us though we cannot hear it, and this may be a safe value.
                    await self._ask(link, device_id, body, head, size, timeout)
                raise
            self._resync[device_id].in_step = False
            reply = await self._ask(link, device_id, body, head, size, timeout)
            self._resync[device_id].answered()
            return reply

    async def _restore(self, link: Link, device_id: int, timeout: float) -> None:
        async def marker() -> None:
            # A device without diagnostics answers with an exception, which marks the place as well.
            self._markers = (self._markers + 1) % 65536
            body = DIAGNOSTIC_ECHO + self._markers.to_bytes(2)
            await self._ask(link, device_id, body, body, len(body), timeout)

        await self._resync[device_id].restore(link, timeout, marker)

    async def _ask(
        self, link: Link, device_id: int, body: bytes, head: bytes, size: int, timeout: float
    ) -> bytes:
        o = self._options
        silence = max(3.5 * o.byte_time, 0.00175, o.gap)
        await asyncio.sleep(link.last_heard + silence - monotonic())
        if link.take():
            await link.drain(max(silence, 0.02))  # a USB adapter delivers a frame in pieces 16 ms apart
        frame = self._framer.encode(body, device_id, 0)
        deadline = monotonic() + timeout + (len(frame) + size + 3) * o.byte_time
        await link.send(frame, deadline)
        heard = b""
        while data := await link.receive(deadline):
            heard = (heard + data)[-1024:]
            rest = heard.partition(frame)[2] if o.echo else heard
            if not o.echo and heard.startswith(frame) and head != body:
                raise DeviceError(f"{link.name} repeats what is sent; set echo = true")
            for start, length in ((head, size), (bytes([body[0] | ERROR_BIT]), 2)):
                if reply := _find(rest, bytes([device_id]) + start, length + 3):
                    return reply
            if monotonic() > deadline:
                break
        if not heard or heard == frame:
            raise DeviceError(
                f"no reply from device id {device_id} on {link.name} within {timeout:g} s. "
                f"Check the wiring, device_id and line settings ({self._port.settings})"
            )
        hint = "; if the adapter does not echo, set echo = false" if o.echo and frame not in heard else ""
        raise DeviceError(f"damaged reply from device id {device_id}: {heard[:16].hex(' ')}{hint}")


def _find(heard: bytes, start: bytes, size: int) -> bytes:
    """The PDU of the first whole frame with this start, this size and a good checksum."""
    at = -1
    while 0 <= (at := heard.find(start, at + 1)) <= len(heard) - size:
        frame = heard[at : at + size]
        if FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
            return frame[1:-2]
    return b""
