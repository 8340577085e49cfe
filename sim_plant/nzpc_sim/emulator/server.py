"""The emulator: a rig and the devices that reach it, on a thread of their own."""

import asyncio
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from nzpc_drivers import SpecError
from nzpc_sim.emulator.faults import LASTING_FAULTS, TCP_FAULTS, Faults
from nzpc_sim.emulator.log import Entry
from nzpc_sim.emulator.options import EmulatorOptions
from nzpc_sim.emulator.protocols import PROTOCOLS
from nzpc_sim.emulator.rig import Rig
from nzpc_sim.emulator.station import ProtocolStation, Station
from nzpc_sim.emulator.wires import Pty, Tcp, Wire

_MODBUS_LINES = "modbus-rtu", "modbus-ascii"
_LINES, _MODBUS = (*_MODBUS_LINES, "tclab"), ("modbus-tcp", *_MODBUS_LINES)
ONLY_FOR = {
    "link": _LINES,
    "socket": _LINES,
    "echo": _MODBUS_LINES,
    "mute": ("tclab",),
    "watchdog": _MODBUS,
    "broker": ("mqtt",),
}


def _station(options: EmulatorOptions) -> tuple[type[Station], tuple[str, ...]]:
    """With its kinds of fault. A library's server is imported only when it is needed."""
    if options.transport == "mqtt":
        from nzpc_sim.emulator.mqtt import MqttStation

        return MqttStation, MqttStation.faults
    if options.transport == "opcua":
        if find_spec("asyncua") is None:
            raise SpecError("transport", "opcua needs asyncua; install nzpc with its opcua extra")
        from nzpc_sim.emulator.opcua import OpcUaStation

        return OpcUaStation, OpcUaStation.faults
    return ProtocolStation, PROTOCOLS[options.transport].faults + TCP_FAULTS * options.over_tcp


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
        for key in ("idle_close", "one_client"):
            if getattr(o, key) is not None and not (o.over_tcp and o.transport in PROTOCOLS):
                raise SpecError(key, "needs the transport modbus-tcp, or socket")
        if o.units > 1 and (o.transport not in _MODBUS or o.device_id + o.units > 248):
            raise SpecError("units", "needs a Modbus transport, and ids that end at 247")
        if o.devices > 1 and o.broker:
            raise SpecError("devices", "must be 1 with a broker, where they would share their topics")
        station, kinds = _station(o)
        self._faults = Faults(kinds, o.faults, o.fault_seconds, o.seed)
        self.rig = Rig(o)  # its `plant`, `inputs` and `outputs` show the truth, whatever a fault serves
        self.failure: Exception | None = None  # why it stopped by itself
        self._cleanup = ExitStack()
        self._cleanup.callback(self.rig.log.close)
        self._stations = [station(self._make_wire(k), self.rig, self._faults, o) for k in range(o.devices)]
        self._starting = set(self._stations)
        self._started: Future[None] = Future()
        self._thread = threading.Thread(target=self._run, name="emulator", daemon=True)
        self._stop = asyncio.Event()

    @property
    def address(self) -> str:
        """HOST:PORT, or the path of the serial port, of the first device."""
        return self.addresses[0]

    @property
    def addresses(self) -> list[str]:
        return [station.wire.address for station in self._stations]

    @property
    def port(self) -> int | str:
        """The value for `port` in a config's table for the first device."""
        return self.ports[0]

    @property
    def ports(self) -> list[int | str]:
        if self.options.socket:
            return [f"socket://{address}" for address in self.addresses]
        return [s.wire.port if isinstance(s.wire, Tcp) else s.wire.address for s in self._stations]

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

    def inject(
        self,
        kind: str,
        *,
        count: int = 1,
        seconds: float | None = None,
        device: int | None = None,
        unit: int | None = None,
    ) -> None:
        """Spoil the next `count` replies, or start a lasting fault now. `seconds` may be `math.inf`.

        A lasting fault strikes every device, or the one of this index. "dead" may be for one `unit` id.
        """
        self._faults.require_known(kind)
        length = self._faults.seconds if seconds is None else seconds
        stations = self._stations if device is None else [self._stations[device]]

        def strike() -> None:
            for station in stations:
                station.strike(kind, length, unit)

        if kind in LASTING_FAULTS:
            self._call(strike)
        else:
            self._call(lambda: self._faults.waiting.update(Counter({(kind, length): count})))

    def swap_adapter(self, *, echo: bool, device: int = 0) -> None:
        """Pull a device's port, and return it at once behind an adapter that does or does not echo."""
        if self.options.transport not in ONLY_FOR["echo"]:
            raise SpecError("echo", f"needs the transport {' or '.join(ONLY_FOR['echo'])}")
        self._call(lambda: self._stations[device].swap_adapter(echo))

    def set_rates(self, rates: Mapping[str, float]) -> None:
        """Replace the chance of each fault per request."""
        self._faults.set_rates(rates)

    def heal(self) -> None:
        """End the faults that last, and forget those that are waiting. Rates stay."""

        def heal() -> None:
            self._faults.waiting.clear()
            self.rig.freeze(0)
            for station in self._stations:
                station.heal()

        self._call(heal)

    def _make_wire(self, index: int) -> Wire:
        o = self.options
        if o.over_tcp:
            return Tcp(o.host, o.port and o.port + index)
        if o.link:
            return Pty(Path(f"{o.link}.{index + 1}") if index else o.link)
        return Pty(Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="nzpc-")), "port"))

    def _call(self, action: Callable[[], None]) -> None:
        async def call() -> None:
            action()
            for station in self._stations:
                await station.settled.wait()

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
            tasks = [group.create_task(self._keep_time())]
            tasks += [group.create_task(s.run(group, partial(self._ready, s))) for s in self._stations]
            await self._stop.wait()
            for task in tasks:
                task.cancel()

    async def _keep_time(self) -> None:
        while True:
            self.rig.catch_up()
            await asyncio.sleep(min(max(self.rig.wall_period, 0.005), 0.05))

    def _ready(self, station: Station) -> None:
        self._starting.discard(station)
        if not self._starting and not self._started.done():
            self._started.set_result(None)
