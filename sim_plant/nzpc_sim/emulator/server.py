"""The emulator: a rig, a protocol and a wire, on a thread of their own."""

import asyncio
import math
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from time import monotonic
from typing import Any, Self

from nzpc_drivers import DeviceError, SpecError
from nzpc_drivers.link import Link
from nzpc_sim.emulator import protocols
from nzpc_sim.emulator.faults import LASTING_FAULTS, Faults
from nzpc_sim.emulator.log import Entry
from nzpc_sim.emulator.options import EmulatorOptions
from nzpc_sim.emulator.rig import Rig
from nzpc_sim.emulator.wires import Pty, Tcp, Wire
from nzpc_sim.loading import PlantError

PROTOCOLS: dict[str, type[protocols.Protocol]] = {
    "modbus-tcp": protocols.ModbusTcp,
    "modbus-rtu": protocols.ModbusRtu,
    "tclab": protocols.TcLab,
}
ONLY_FOR = {
    "link": ("modbus-rtu", "tclab"),
    "echo": ("modbus-rtu",),
    "watchdog": ("modbus-tcp", "modbus-rtu"),
}


class Emulator:
    """`with Emulator("tclab", transport="modbus-rtu") as emulator:` serves at `emulator.address`.

    The keywords are those of `EmulatorOptions`. Methods may be called from any thread or coroutine, and have
    taken effect when they return. An emulator starts once.
    """

    def __init__(self, plant: str, **options: Any) -> None:
        self.options = o = EmulatorOptions(plant=plant, **options)
        for key, transports in ONLY_FOR.items():
            if getattr(o, key) and o.transport not in transports:
                raise SpecError(key, f"needs the transport {' or '.join(transports)}")
        protocol = PROTOCOLS[o.transport]
        self._faults = Faults(protocol.faults, o.faults, o.fault_seconds, o.seed)
        self.rig = Rig(o)  # its `plant`, `inputs` and `outputs` show the truth, whatever a fault serves
        self.failure: Exception | None = None  # why it stopped by itself
        self._protocol = protocol(self.rig, o.device_id)
        self._cleanup = ExitStack()
        self._cleanup.callback(self.rig.log.close)
        self._wire = self._make_wire()
        self._started: Future[None] = Future()
        self._thread = threading.Thread(target=self._run, name="emulator", daemon=True)
        self._stop, self._changed, self._settled = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._pulled_until = 0.0

    @property
    def address(self) -> str:
        """HOST:PORT, or the path of the serial port."""
        return self._wire.address

    @property
    def port(self) -> int | str:
        """The value for `port` in a config's device table."""
        return self._wire.port if isinstance(self._wire, Tcp) else self.address

    @property
    def fault_kinds(self) -> tuple[str, ...]:
        return self._faults.kinds

    @property
    def faults_waiting(self) -> int:
        """How many injected faults have not met a request yet."""
        return self._faults.waiting.copy().total()

    def log(self, kind: str = "write") -> list[Entry]:
        return self.rig.log.entries(kind)

    def start(self) -> Self:
        """Returns once clients can connect."""
        self._thread.start()
        self._started.result()
        return self

    def stop(self) -> None:
        if self._thread.is_alive():
            with suppress(RuntimeError):  # it has just stopped by itself
                self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()
        self._cleanup.close()

    def wait(self, timeout: float | None = None) -> bool:
        """Whether it stopped within the time."""
        self._thread.join(timeout)
        return not self._thread.is_alive()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()
        if self.failure:
            raise self.failure

    def inject(self, kind: str, *, count: int = 1, seconds: float | None = None) -> None:
        """Spoil the next `count` replies, or start a lasting fault now. `seconds` may be `math.inf`."""
        self._faults.require_known(kind)
        length = self._faults.seconds if seconds is None else seconds
        if kind in LASTING_FAULTS:
            self._call(lambda: self._strike(kind, length))
        else:
            self._call(lambda: self._faults.waiting.update(Counter({(kind, length): count})))

    def set_rates(self, rates: Mapping[str, float]) -> None:
        """Replace the chance of each fault per request."""
        self._faults.set_rates(rates)

    def heal(self) -> None:
        """Return a pulled port, thaw the sensors, and forget the faults that are waiting. Rates stay."""

        def heal() -> None:
            self._faults.waiting.clear()
            self.rig.freeze(0)
            if monotonic() < self._pulled_until:
                self._pull(0)

        self._call(heal)

    def _make_wire(self) -> Wire:
        o = self.options
        if o.transport == "modbus-tcp":
            return Tcp(o.host, o.port)
        if o.link:
            return Pty(o.link)
        return Pty(Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="nzpc-")), "port"))

    def _call(self, action: Callable[[], None]) -> None:
        async def call() -> None:
            action()
            await self._settled.wait()

        if not self._thread.is_alive():
            raise self.failure or RuntimeError("the emulator is not running")
        asyncio.run_coroutine_threadsafe(call(), self._loop).result(timeout=30)

    def _run(self) -> None:
        try:
            asyncio.run(self._main())
        except Exception as error:
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            self.failure = error
            self._cleanup.close()
            if not self._started.done():
                self._started.set_exception(error)

    async def _main(self) -> None:
        self._loop = asyncio.get_running_loop()
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._keep_time()), group.create_task(self._keep_wire(group))]
            await self._stop.wait()
            for task in tasks:
                task.cancel()

    async def _keep_time(self) -> None:
        while True:
            self.rig.catch_up()
            await asyncio.sleep(min(max(self.rig.wall_period, 0.005), 0.05))

    async def _keep_wire(self, group: asyncio.TaskGroup) -> None:
        while True:
            self._changed.clear()
            if (remaining := self._pulled_until - monotonic()) > 0:
                self._settled.set()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._changed.wait(), min(remaining, 60))
                continue
            wire = group.create_task(self._wire.run(self._serve, self._ready))
            try:
                await self._changed.wait()
            finally:
                wire.cancel()
            await asyncio.wait([wire])

    def _ready(self) -> None:
        if not self._changed.is_set():
            self._settled.set()
        if not self._started.done():
            self._started.set_result(None)

    async def _serve(self, link: Link) -> None:
        heard = b""
        try:
            while True:
                data = await link.receive(math.inf)
                if self.options.echo:
                    await link.send(data, monotonic() + 1)
                request, heard = self._protocol.split(heard + data)
                while request:
                    await link.send(await self._answer(request), monotonic() + 1)
                    request, heard = self._protocol.split(heard)
                await asyncio.sleep(0)
        except PlantError:
            raise
        except DeviceError:
            link.close()

    async def _answer(self, request: bytes) -> bytes:
        """The reply as the client gets it. Like a real device, a late one holds up the requests behind it."""
        if self._changed.is_set():  # the wire is being pulled, and requests still in it are lost
            return b""
        self.rig.catch_up()
        fault, seconds = self._faults.draw(self._protocol.reads_sensor(request))
        if fault:
            self._strike(fault, seconds)
        if fault in ("unplug", "restart"):
            return b""
        reply = self._protocol.answer(request, fault)
        if fault == "late":
            await asyncio.sleep(seconds)
        if fault == "lost" or not reply:
            return b""
        if fault == "short":
            return reply[: self._faults.rng.integers(1, max(len(reply) - 1, 2))]
        return self._protocol.garble(reply, self._faults.rng) if fault == "garbled" else reply

    def _strike(self, kind: str, seconds: float) -> None:
        self.rig.log.add("fault", self.rig.steps, {}, kind)
        if kind == "frozen":
            self.rig.freeze(seconds)
        if kind == "restart":
            self.rig.reset("restart")
        if kind in ("unplug", "restart"):
            self._pull(seconds)

    def _pull(self, seconds: float) -> None:
        self._pulled_until = monotonic() + seconds
        self._settled.clear()
        self._changed.set()
