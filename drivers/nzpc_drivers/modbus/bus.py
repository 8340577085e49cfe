"""One Modbus request and its reply, over TCP or a serial line.

pymodbus builds and parses the frames. Its clients are not used: on RTU they return a late reply as the next
request's data, and what to discard after a failure has to be decided at the byte level.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import ClassVar, NamedTuple

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import ModbusPDU

from nzpc_drivers.base import DeviceError
from nzpc_drivers.connection import Connection
from nzpc_drivers.errand import Errand
from nzpc_drivers.link import Link, SilenceError
from nzpc_drivers.modbus.framing import DECODER, Framing
from nzpc_drivers.modbus.options import LineOptions
from nzpc_drivers.port import Port, resources
from nzpc_drivers.resync import Resync
from nzpc_drivers.tcp import Address

ERROR_BIT = 0x80
BIT_READS, REGISTER_READS = (1, 2), (3, 4)
WRITE_COIL = 5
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
GATEWAY_FAILURES = (10, 11)


class UnconfirmedError(DeviceError):
    """A write was answered, but the answer may have been to an earlier one."""


class RefusalError(DeviceError):
    """The unit answered, and did not take a value."""


class EchoError(DeviceError):
    """The line repeats what is sent, and the config does not say so."""


class NoReplyError(SilenceError):
    """Nothing came from the unit, not even a damaged reply."""


class Query(NamedTuple):
    device_id: int
    body: bytes  # the PDU
    head: bytes  # how a good reply starts
    size: int  # of a good reply
    timeout: float


class Bus(ABC):
    """A connection to one or more Modbus devices. Hold `turn` while making requests."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.turn = asyncio.Lock()

    async def request(self, request: ModbusPDU, timeout: float, errand: Errand, hurry: bool) -> ModbusPDU:
        """The reply, checked against the request. pymodbus checks neither its length nor for an exception.

        In a `hurry`, a write costs at most one timeout, and may end in UnconfirmedError.
        """
        errand.check()
        body = bytes([request.function_code]) + DECODER.encode(request)
        head, size = _expected(request, body)
        reply = await self._exchange(Query(request.dev_id, body, head, size, timeout), errand, hurry)
        if len(reply) == size and reply.startswith(head):
            with suppress(ModbusException):
                return DECODER.decode(reply)
        what = f"function {request.function_code} at address {request.address}"
        if len(reply) == 2 and reply[0] == body[0] | ERROR_BIT:
            why = EXCEPTIONS.get(reply[1], "see its manual")
            kind = SilenceError if reply[1] in GATEWAY_FAILURES else RefusalError
            raise kind(f"device id {request.dev_id} refused {what} with exception {reply[1]}: {why}")
        raise DeviceError(f"device id {request.dev_id} answered {what} wrongly: {reply[:16].hex(' ')}")

    @abstractmethod
    async def _exchange(self, query: Query, errand: Errand, hurry: bool) -> bytes:
        """Return the reply's PDU."""


def _expected(request: ModbusPDU, body: bytes) -> tuple[bytes, int]:
    """How a good reply starts, and its size."""
    if request.function_code in BIT_READS + REGISTER_READS:
        data = 2 * request.count if request.function_code in REGISTER_READS else (request.count + 7) // 8
        return bytes([request.function_code, data]), 2 + data
    return body[:5], 5  # a write is confirmed by its address, and its value or count


class TcpBus(Bus):
    """Replies are told by their transaction number, and a damaged stream is closed."""

    _framer = FramerSocket(DECODER)

    def __init__(self, connection: Connection, gap: float) -> None:
        super().__init__(connection)
        self._gap = gap
        self._transaction = 0
        self._link: Link | None = None
        self._pending = b""  # from that link

    async def _exchange(self, query: Query, errand: Errand, hurry: bool) -> bytes:
        return await self.connection.exchange(partial(self._talk, query))

    async def _talk(self, query: Query, link: Link) -> bytes:
        if link is not self._link:
            self._link, self._pending = link, b""
        if self._gap:
            await asyncio.sleep(link.last_heard + self._gap - monotonic())
        deadline = monotonic() + query.timeout
        self._transaction = self._framer.next_transaction_id(self._transaction)
        await link.send(self._framer.encode(query.body, query.device_id, self._transaction), deadline)
        while data := await link.receive(deadline):
            self._pending += data
            while frame := self._next_frame():
                _, sender, transaction, reply = self._framer.decode(frame)
                # Devices that are addressed by IP alone (id 0 or 255) may answer under their own id.
                if transaction == self._transaction and query.device_id in (sender, 0, 255):
                    return reply
            if monotonic() > deadline:
                break
        raise SilenceError(
            f"no reply from device id {query.device_id} at {link.name} within {query.timeout:g} s"
        )

    def _next_frame(self) -> bytes:
        if len(self._pending) < 6:
            return b""
        size = 6 + int.from_bytes(self._pending[4:6])
        if self._pending[2:4] != b"\0\0" or not 9 <= size <= 260:
            self.connection.drop()
            raise DeviceError(f"{self.connection.name} sent something other than Modbus TCP")
        if len(self._pending) < size:
            return b""
        frame, self._pending = self._pending[:size], self._pending[size:]
        return frame


class LineBus(Bus):
    """One serial line. Every [devices] table that names its port shares it.

    The replies to functions 5, 6 and 8 equal their requests, so an adapter's echo would pass for one. Such a
    reply confirms a write only once another request has shown whether the line echoes.
    """

    _in_use: ClassVar[list["LineBus"]] = []

    def __init__(
        self, port: Port | Address, connection: Connection, options: LineOptions, framing: Framing
    ) -> None:
        super().__init__(connection)
        self._port, self._framing = port, framing
        self._options = options
        self._users: dict[Errand, float] = {}  # with the gap that each asks for
        self._resync: defaultdict[int, Resync] = defaultdict(Resync)
        self._markers = 0
        self._echoes: bool | None = None  # what the line has shown, where the config says that it does not
        self._shown_until = 0  # that holds until the connection has been renewed more often than this
        self._mirrored = False  # whether the last request was answered with its own bytes

    def join(self, user: Errand) -> "LineBus":
        """This bus, or the one that already has its port."""
        bus = next((b for b in self._in_use if b._has(self._port)), self)
        if len({(b._options.settings, b._options.echo, b._framing) for b in (bus, self)}) > 1:
            alike = "the same line settings and echo, and the same driver"
            raise DeviceError(f"the tables that share {self._port.name} need {alike}")
        if bus not in self._in_use:
            self._in_use.append(bus)
        bus._users[user] = self._options.gap
        return bus

    def leave(self, user: Errand) -> None:
        self._users.pop(user, None)
        if not self._users and self in self._in_use:
            self._in_use.remove(self)
            self.connection.close()

    async def open(self) -> None:
        if not self.connection.is_open:
            await self.connection.open()
            self._echoes, self._shown_until = None, self.connection.renewals  # it may be another adapter
            for resync in self._resync.values():
                resync.in_step = False

    async def get_in_step(self, device_id: int, timeout: float, errand: Errand) -> None:
        async def marker() -> None:
            # A device without diagnostics answers with an exception, which marks the place as well.
            self._markers = (self._markers + 1) % 65536
            body = DIAGNOSTIC_ECHO + self._markers.to_bytes(2)
            await self._ask(Query(device_id, body, body, len(body), timeout), errand)

        await self._resync[device_id].restore(self.connection, timeout, marker, errand.check)

    async def require_no_echo(
        self, device_id: int, coil: bool, address: int, timeout: float, errand: Errand
    ) -> None:
        """If the last reply may have been an echo, read this address. Only an echo repeats a read."""
        if self._echoes:
            raise self._echo_error()
        if self._echoes is not None or self._options.echo or not self._mirrored:
            return
        function, size = (1, 1) if coil else (3, 2)
        body = bytes([function]) + address.to_bytes(2) + (1).to_bytes(2)
        self._resync[device_id].in_step = False
        try:
            await self._ask(Query(device_id, body, bytes([function, size]), 2 + size, timeout), errand)
        except NoReplyError:  # some units ignore a read of what is only written
            self._echoes = False
            self._shown_until += 1  # this silence itself costs a TCP connection
            return
        if self._echoes is None:
            raise UnconfirmedError(f"the reply from device id {device_id} may be an echo")
        self._resync[device_id].answered()

    def _echo_error(self) -> EchoError:
        return EchoError(f"{self.connection.name} repeats what is sent; set echo = true")

    def _has(self, port: Port | Address) -> bool:
        ours = self._port
        if isinstance(ours, Address) and isinstance(port, Address) and ours.port != port.port:
            return False
        return type(ours) is type(port) and not set(resources(ours)).isdisjoint(resources(port))

    async def _exchange(self, query: Query, errand: Errand, hurry: bool) -> bytes:
        resync = self._resync[query.device_id]
        if not resync.in_step:
            if query.body[0] not in BIT_READS + REGISTER_READS:
                # It may hear us though we cannot hear it, and this may be a safe value.
                await self._ask(query, errand)
            if hurry:
                raise UnconfirmedError(f"device id {query.device_id} has not confirmed it yet")
            await self.get_in_step(query.device_id, query.timeout, errand)
            errand.check()
        resync.in_step = False
        reply = await self._ask(query, errand)
        resync.answered()
        if self._mirrored and self._echoes is None:
            coil, address = query.body[0] == WRITE_COIL, int.from_bytes(query.body[1:3])
            await self.require_no_echo(query.device_id, coil, address, query.timeout, errand)
        return reply

    async def _ask(self, query: Query, errand: Errand) -> bytes:
        for user in self._users:  # those that wait for their turn are alive too
            user.progress()
        silence = max(3.5 * self._options.byte_time, 0.00175, *self._users.values())
        await asyncio.sleep((await self.connection.link()).last_heard + silence - monotonic())
        if await self.connection.take():
            # A USB adapter delivers a frame in pieces 16 ms apart.
            await self.connection.drain(max(silence, 0.02), errand.progress)
        return await self.connection.exchange(partial(self._talk, query))

    async def _talk(self, query: Query, link: Link) -> bytes:
        o, (device_id, body, head, size, timeout) = self._options, query
        frame = self._framing.encode(device_id, body)
        deadline = monotonic() + timeout + (len(frame) + self._framing.length(size)) * o.byte_time
        self._mirrored = False
        if self.connection.renewals > self._shown_until:  # it may be another box
            self._echoes, self._shown_until = None, self.connection.renewals
        await link.send(frame, deadline)
        heard = b""
        while data := await link.receive(deadline):
            heard = (heard + data)[-1024:]
            if not o.echo and frame in heard and head != body:
                self._echoes = True
                raise self._echo_error()
            rest = heard.partition(frame)[2] if o.echo or self._echoes else heard
            for start, length in ((head, size), (bytes([body[0] | ERROR_BIT]), 2)):
                if reply := self._framing.find(rest, bytes([device_id]) + start, length):
                    self._mirrored = reply == body
                    has_room_for_echo = len(heard) >= len(frame) + self._framing.length(length)
                    if not self._mirrored and not has_room_for_echo:
                        self._echoes = False
                    return reply
            if monotonic() > deadline:
                break
        if not heard or heard == frame:
            raise NoReplyError(
                f"no reply from device id {device_id} on {link.name} within {timeout:g} s. "
                f"Check the wiring, device_id and line settings ({o.settings})"
            )
        hint = "; if the adapter does not echo, set echo = false" if o.echo and frame not in heard else ""
        raise SilenceError(f"damaged reply from device id {device_id}: {heard[:16].hex(' ')}{hint}")
