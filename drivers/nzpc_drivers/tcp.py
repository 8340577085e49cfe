"""A TCP address: its identity, and connecting to it."""

import asyncio
import os
import socket
from concurrent.futures import Future
from contextlib import suppress
from functools import cached_property
from typing import Any

from nzpc_drivers.base import DeviceError
from nzpc_drivers.link import Link, in_thread

LOOKUP_SECONDS = 2.0
_THIS_MACHINE = {"localhost", "0.0.0.0", "::", "::1", "::ffff:127.0.0.1"}


class Address:
    """A name is looked up once, and again only after a failure, so a name server that dies costs nothing."""

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port = host, port
        self.name = f"{host}:{port}"
        self._lookup: Future[list[Any]] | None = None
        self._found: list[Any] = []

    @cached_property
    def identities(self) -> list[str]:
        """The addresses behind the host name, so that two names for one machine have one in common."""
        with suppress(OSError, UnicodeError):
            self._found = self._look_up().result(LOOKUP_SECONDS)
        names = {str(info[4][0]) for info in self._found} | {self.host.lower()}
        return sorted({"127.0.0.1" if name in _THIS_MACHINE else name for name in names})

    async def open(self, timeout: float) -> Link:
        problem: Exception = TimeoutError()
        try:
            for info in await self._candidates():
                try:
                    link = await self._connect(info, timeout)
                except OSError as error:
                    problem = error
                else:
                    self._found.sort(key=lambda other: other != info)
                    return link
        except (OSError, UnicodeError) as error:
            problem = error
        if self._lookup and self._lookup.done():
            self._lookup = None
            self._look_up()  # it may have moved
        number = getattr(problem, "errno", None) or 0
        why = os.strerror(number) if number > 0 else str(problem) or "timed out"
        raise DeviceError(
            f"cannot connect to {self.name}: {why}. Check the host and port, and that the device is on"
        )

    def _look_up(self) -> Future[list[Any]]:
        if self._lookup is None:
            self._lookup = in_thread(
                lambda: socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
            )
        return self._lookup

    async def _candidates(self) -> list[Any]:
        lookup = self._look_up()
        if not self._found:
            self._found = list(await asyncio.wait_for(asyncio.wrap_future(lookup), LOOKUP_SECONDS))
        elif lookup.done() and not lookup.exception() and set(lookup.result()) != set(self._found):
            self._found = list(lookup.result())
        return self._found

    async def _connect(self, info: Any, timeout: float) -> Link:
        handle = socket.socket(*info[:3])
        try:
            handle.setblocking(False)
            async with asyncio.timeout(timeout):
                await asyncio.get_running_loop().sock_connect(handle, info[4])
            handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except BaseException:
            handle.close()
            raise
        return Link(handle, self.name)
