"""Bytes to and from a serial port or a socket, with deadlines, without blocking the event loop."""

import asyncio
import os
import select
import socket
import struct
import termios
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Protocol

from nzpc_drivers.base import DeviceError

CHUNK = 4096
MAX_BACKLOG = 64 * CHUNK  # more than a terminal driver holds


class Handle(Protocol):
    def fileno(self) -> int: ...
    def close(self) -> None: ...


class Link:
    """An open file descriptor. Deadlines are on `time.monotonic`.

    It is watched only while someone waits on it, so a hang-up cannot spin the event loop and unread input
    stays in the kernel's bounded buffer. Any failure of the descriptor closes the link.
    """

    def __init__(self, handle: Handle, name: str) -> None:
        self.name = name
        self.is_open = True
        self.last_heard = monotonic()
        self._handle = handle
        self._fd = handle.fileno()
        os.set_blocking(self._fd, False)
        self._poll = select.poll()
        self._poll.register(self._fd, select.POLLIN)

    def take(self) -> bytes:
        """Whatever has arrived, without waiting."""
        self._require_open()
        data = b""
        # A terminal reads as empty both when idle and when gone; only the second polls as ready.
        while len(data) < MAX_BACKLOG and self._poll.poll(0):
            try:
                chunk = os.read(self._fd, CHUNK)
            except BlockingIOError:
                break
            except OSError as error:
                raise self._lost(error.strerror) from error
            if not chunk and data:
                break
            if not chunk:
                raise self._lost("the other end closed it, or it was unplugged")
            data += chunk
            self.last_heard = monotonic()
        return data

    async def receive(self, deadline: float) -> bytes:
        """The next bytes to arrive, or none at the deadline."""
        loop = asyncio.get_running_loop()
        while not (data := self.take()) and monotonic() < deadline:
            await self._wait(loop.add_reader, loop.remove_reader, deadline)
        return data

    async def send(self, data: bytes, deadline: float) -> None:
        self._require_open()
        loop = asyncio.get_running_loop()
        while data:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:
                if monotonic() >= deadline:
                    raise self._lost("it takes no more data") from None
                await self._wait(loop.add_writer, loop.remove_writer, deadline)
            except OSError as error:
                raise self._lost(error.strerror) from error

    async def drain(self, quiet: float) -> None:
        """Discard input until `quiet` seconds pass without any."""
        give_up = monotonic() + 3 * quiet
        while await self.receive(monotonic() + quiet):
            if monotonic() > give_up:
                raise DeviceError(f"{self.name} keeps sending unasked; is something else on the line?")
            await asyncio.sleep(0)

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            with suppress(OSError):
                self._handle.close()

    def abort(self) -> None:
        """Close, and drop what is still on its way: an old write must not land after a newer one."""
        if self.is_open:
            with suppress(OSError, termios.error):
                if isinstance(self._handle, socket.socket):
                    self._handle.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                else:
                    termios.tcflush(self._fd, termios.TCOFLUSH)
        self.close()

    async def _wait(
        self,
        watch: Callable[[int, Callable[[], None]], object],
        unwatch: Callable[[int], object],
        deadline: float,
    ) -> None:
        ready = asyncio.Event()
        watch(self._fd, ready.set)
        timer = asyncio.get_running_loop().call_later(min(deadline - monotonic(), 60), ready.set)
        try:
            await ready.wait()
        finally:
            timer.cancel()
            unwatch(self._fd)

    def _require_open(self) -> None:
        if not self.is_open:
            raise DeviceError(f"{self.name} is not connected")

    def _lost(self, why: str | None) -> DeviceError:
        self.abort()
        return DeviceError(f"lost the connection to {self.name}: {why}")


def default_timeout(period: float) -> float:
    """Half a tick, but long enough for a busy machine and short enough to notice a dead device."""
    return min(max(period / 2, 0.2), 1.0)


async def connect(host: str, port: int, timeout: float) -> Link:
    """Open a TCP connection."""
    name = f"{host}:{port}"
    try:
        connection = await asyncio.to_thread(socket.create_connection, (host, port), timeout)
    except (OSError, UnicodeError) as error:
        raise DeviceError(
            f"cannot connect to {name}: {error}. Check the host and port, and that the device is on"
        ) from error
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return Link(connection, name)


def host_identities(host: str) -> list[str]:
    """The addresses behind a host name, so that two names for one machine have one in common."""
    try:
        addresses = {str(info[4][0]) for info in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        addresses = set()
    this_machine = {"localhost", "0.0.0.0", "::", "::1", "::ffff:127.0.0.1"}
    return sorted({"127.0.0.1" if name in this_machine else name for name in addresses | {host.lower()}})
