"""A station whose protocol is spoken by a library's own server, behind the wire and its faults."""

import asyncio
import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, closing, suppress
from time import monotonic

from nzpc_drivers import DeviceError
from nzpc_drivers.link import Link
from nzpc_drivers.tcp import Address
from nzpc_sim.emulator.station import Station

LOOPBACK = "127.0.0.1"


class HostedStation(Station):
    _server: Address

    @abstractmethod
    def _hosting(self) -> AbstractAsyncContextManager[Address]:
        """Runs the server, and gives its address."""

    async def run(self, group: asyncio.TaskGroup, started: Callable[[], None]) -> None:
        async with self._hosting() as self._server:
            await super().run(group, started)

    def _passes(self, link: Link) -> bool:
        return link in self._hearing

    async def _converse(self, link: Link) -> None:
        async def carry(source: Link, sink: Link) -> None:
            with suppress(DeviceError):
                while True:
                    data = await source.receive(math.inf)
                    if self._passes(link):
                        await sink.send(data, monotonic() + 1)
                    await asyncio.sleep(0)
            if self._passes(link) or source is link:
                sink.close()

        with closing(await self._server.open(1.0)) as server:
            await asyncio.gather(carry(link, server), carry(server, link))
