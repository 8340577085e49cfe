"""Bytes to and from a serial port or a socket, with deadlines, without blocking the event loop."""

import asyncio
import fcntl
import os
import select
import socket
import struct
import termios
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from time import monotonic
from typing import Protocol, TypeVar

from nzpc_drivers.base import DeviceError

CHUNK = 4096
MAX_BACKLOG = 64 * CHUNK  # more than a terminal driver holds
_HUNG_UP = getattr(select, "POLLRDHUP", select.POLLHUP)
_RESET = select.POLLERR | select.POLLHUP
LOOK_SECONDS = 0.005  # between looks at a link that may already have a reader

Outcome = TypeVar("Outcome")


class LostError(DeviceError):
    """The link has closed."""


class SilenceError(DeviceError):
    """A request used up its whole timeout."""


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
        self.opened = self.last_heard = monotonic()
        self._handle = handle
        self._fd = handle.fileno()
        os.set_blocking(self._fd, False)
        self._poll = select.poll()
        self._poll.register(self._fd, select.POLLIN | _HUNG_UP)
        self._waits: set[Callable[[], None]] = set()  # each ends one

    @property
    def hung_up(self) -> bool:
        """Whether the other end has closed, even behind unread input."""
        return any(events & ~select.POLLIN for _, events in self._poll.poll(0))

    @property
    def refused(self) -> bool:
        """Whether the other end has reset a socket, or has closed it with a last word or with ours unread."""
        if not self.is_open or any(events & _RESET for _, events in self._poll.poll(0)):
            return True
        return self.hung_up and bool(self.unacknowledged or self._count(termios.FIONREAD))

    @property
    def unacknowledged(self) -> int:
        """Bytes that the kernel has accepted, and the other end of a socket has not."""
        return self._count(termios.TIOCOUTQ)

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
        loop = asyncio.get_running_loop()
        while data:
            self._require_open()
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:
                if monotonic() >= deadline:
                    raise self._lost("it takes no more data") from None
                await self._wait(loop.add_writer, loop.remove_writer, deadline)
            except OSError as error:
                raise self._lost(error.strerror) from error

    async def finish(self, deadline: float) -> None:
        """Let the other end of a socket read to the end and close first. A reset could cost it that."""
        if self.is_open and isinstance(self._handle, socket.socket):
            with suppress(OSError):
                self._handle.shutdown(socket.SHUT_WR)
            while self.is_open and not self.hung_up and monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(LOOK_SECONDS)

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            for end in list(self._waits):  # while the descriptor's number is still ours
                end()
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

        def end() -> None:
            if end in self._waits:
                self._waits.remove(end)
                unwatch(self._fd)
                ready.set()

        self._waits.add(end)
        watch(self._fd, ready.set)
        timer = asyncio.get_running_loop().call_later(min(deadline - monotonic(), 60), ready.set)
        try:
            await ready.wait()
        finally:
            timer.cancel()
            end()

    def _count(self, request: int) -> int:
        with suppress(OSError):
            return int(struct.unpack("i", fcntl.ioctl(self._fd, request, bytes(4)))[0])
        return 0

    def _require_open(self) -> None:
        if not self.is_open:
            raise LostError(f"{self.name} is not connected")

    def _lost(self, why: str | None) -> LostError:
        self.abort()
        return LostError(f"lost the connection to {self.name}: {why}")


def default_timeout(period: float) -> float:
    """Half a tick, but long enough for a busy machine and short enough to notice a dead device."""
    return min(max(period / 2, 0.2), 1.0)


def in_thread(work: Callable[[], Outcome]) -> Future[Outcome]:
    """A thread of its own: in a pool, dead devices could keep a live one waiting, and hold up the exit."""
    future = Future[Outcome]()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="connect", daemon=True).start()
    return future
