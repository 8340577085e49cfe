"""One emulated device: a wire to the plant, and the faults that last on it."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing, suppress
from time import monotonic

from nzpc_drivers import DeviceError
from nzpc_drivers.link import Link
from nzpc_sim.emulator.faults import Faults
from nzpc_sim.emulator.options import EmulatorOptions
from nzpc_sim.emulator.protocols import PROTOCOLS, Garble
from nzpc_sim.emulator.rig import Rig
from nzpc_sim.emulator.wires import Wire
from nzpc_sim.loading import PlantError

IDLE_SECONDS = 0.02  # for the fault "idle-close"
_LOOK_SECONDS = 0.01
_IN_USE = b"Port already in use\r\n"  # as ser2net says


class Station(ABC):
    """For the emulator's own thread only."""

    def __init__(self, wire: Wire, rig: Rig, faults: Faults, options: EmulatorOptions) -> None:
        self.wire = wire
        self.settled = asyncio.Event()  # set while the wire is neither being pulled nor being returned
        self._rig, self._faults, self._options = rig, faults, options
        self._changed = asyncio.Event()
        self._pulled_until = 0.0
        self._until: dict[tuple[str, int | None], float] = {}  # by kind, and by unit for "dead"
        self._hearing: set[Link] = set()  # the connections that are not half-open
        self._echo = options.echo
        self._free_at = 0.0  # when a box for one client takes the next

    def strike(self, kind: str, seconds: float, unit: int | None = None) -> None:
        self._rig.log.add("fault", self._rig.steps, {}, kind)
        if kind == "frozen":
            self._rig.freeze(seconds)
        if kind == "restart":
            self._rig.reset("restart")
        if kind in ("unplug", "restart"):
            self._pull(seconds)
        if kind == "half-open":
            self._hearing.clear()
        if kind in ("dead", "idle-close", "hang-up"):
            self._until[kind, unit if kind == "dead" else None] = monotonic() + seconds

    def swap_adapter(self, echo: bool) -> None:
        self._rig.log.add("fault", self._rig.steps, {}, "adapter")
        self._echo = echo
        self._pull(0)

    def heal(self) -> None:
        self._until.clear()
        if monotonic() < self._pulled_until:
            self._pull(0)

    async def run(self, group: asyncio.TaskGroup, started: Callable[[], None]) -> None:
        def ready() -> None:
            if not self._changed.is_set():
                self.settled.set()
            started()

        while True:
            self._changed.clear()
            if (remaining := self._pulled_until - monotonic()) > 0:
                self.settled.set()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._changed.wait(), min(remaining, 60))
                continue
            wire = group.create_task(self.wire.run(self._serve, ready))
            try:
                await self._changed.wait()
            finally:
                wire.cancel()
            await asyncio.wait([wire])

    def _lasts(self, kind: str, unit: int | None = None) -> bool:
        return monotonic() < self._until.get((kind, unit), 0)

    async def _serve(self, link: Link) -> None:
        release = self._options.one_client
        if release is not None and monotonic() < self._free_at:
            with closing(link), suppress(DeviceError):
                await link.send(_IN_USE, monotonic() + 1)
            return
        self._free_at, linger = math.inf, 0.0
        self._hearing.add(link)
        try:
            await self._converse(link)
        except PlantError:
            raise
        except DeviceError:  # the client has left
            linger = release or 0.0
        finally:
            self._free_at = monotonic() + linger
            self._hearing.discard(link)
            link.close()

    @abstractmethod
    async def _converse(self, link: Link) -> None:
        """Returns when it is the device that ends the connection."""

    def _draw(self, reads_sensor: bool, unit: int | None = None) -> tuple[str, float] | None:
        """The fault that strikes a request, or "", and its length. None if the device does not hear it."""
        # While the wire is being pulled, requests that are still in it are lost.
        is_pulled = self._changed.is_set() or monotonic() < self._pulled_until
        if is_pulled or self._lasts("dead") or self._lasts("dead", unit):
            return None
        self._rig.catch_up()
        fault, seconds = self._faults.draw(reads_sensor)
        if fault:
            self.strike(fault, seconds, unit)
        return None if fault in ("unplug", "restart", "dead", "half-open") else (fault, seconds)

    async def _spoil(self, reply: bytes, fault: str, seconds: float, garble: Garble) -> bytes:
        """The reply as the client gets it. Like a real device, a late one holds up the requests behind it."""
        if fault == "late":
            await asyncio.sleep(seconds)
        if fault == "lost" or not reply:
            return b""
        if fault == "short":
            return reply[: self._faults.rng.integers(1, max(len(reply) - 1, 2))]
        return garble(reply, self._faults.rng) if fault == "garbled" else reply

    def _pull(self, seconds: float) -> None:
        self._pulled_until = monotonic() + seconds
        self.settled.clear()
        self._changed.set()


class ProtocolStation(Station):
    """Answers each request by one of `protocols`."""

    def __init__(self, wire: Wire, rig: Rig, faults: Faults, options: EmulatorOptions) -> None:
        super().__init__(wire, rig, faults, options)
        self._protocol = PROTOCOLS[options.transport](rig, options)

    @property
    def _idle_limit(self) -> float:
        """0 closes a connection after each reply."""
        usual = math.inf if self._options.idle_close is None else self._options.idle_close
        return min(
            usual, 0 if self._lasts("hang-up") else IDLE_SECONDS if self._lasts("idle-close") else usual
        )

    async def _converse(self, link: Link) -> None:
        heard = b""
        while True:
            limited = self._options.over_tcp and self._idle_limit < math.inf
            data = await link.receive(monotonic() + _LOOK_SECONDS if limited else math.inf)
            if link not in self._hearing:
                continue
            if not data and 0 < self._idle_limit < monotonic() - link.last_heard:
                return
            if self._echo:
                await link.send(data, monotonic() + 1)
            request, heard = self._protocol.split(heard + data)
            while request:
                await link.send(reply := await self._answer(request), monotonic() + 1)
                if reply and not self._idle_limit:
                    return
                request, heard = self._protocol.split(heard)
            await asyncio.sleep(0)

    async def _answer(self, request: bytes) -> bytes:
        protocol = self._protocol
        if (drawn := self._draw(protocol.reads_sensor(request), protocol.unit(request))) is None:
            return b""
        return await self._spoil(protocol.answer(request, drawn[0]), *drawn, protocol.garble)
