"""All the devices of one rig, as one vector of sensors and one of actuators."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from itertools import count

from nzpc import Settings
from nzpc_daemon.safety.guard import Guard
from nzpc_drivers import Device, DeviceError

RETRY_SECONDS = 0.5
SAFE_ATTEMPTS = 3

ByName = Mapping[str, float]


class RigDevice:
    """One device. While it is being opened again in the background, it is left out of the ticks."""

    def __init__(self, device: Device, guards: Mapping[str, Guard]) -> None:
        self.device = device
        self.problem: str | None = None  # what went wrong in this tick
        self._guards = {actuator.name: guards[actuator.name] for actuator in device.spec.actuators}
        self._opening: asyncio.Task[None] | None = None
        self._why_closed = "not connected"
        self._ticks_to_retry = 0

    @property
    def ready(self) -> bool:
        return (self._opening is None or self._opening.done()) and self.device.connected

    def forget(self) -> None:
        """Something else may have moved the actuators."""
        if not self.device.simulated:
            for guard in self._guards.values():
                guard.forget()

    async def open(self) -> None:
        try:
            if not self.device.connected:
                self.forget()  # it may have restarted
                await self.device.open()
            self.problem, self._why_closed = None, "not connected"
        except DeviceError as error:
            self._why_closed = str(error)
            self._fail(error)

    async def read(self, into: dict[str, float]) -> None:
        self.problem = None
        if not self.ready:
            self._fail(self._why_closed)
            await self._reopen()
            return
        try:
            into.update(await self.device.read())
        except DeviceError as error:
            self._fail(error)

    async def write(self, wanted: ByName, taken: dict[str, float]) -> None:
        """The only call that moves an actuator."""
        if not self._guards:
            return
        if not self.ready:
            self._fail(self._why_closed)
            return
        try:
            took = await self.device.write({n: guard.admit(wanted[n]) for n, guard in self._guards.items()})
        except DeviceError as error:
            self._fail(error)
            return
        for name, guard in self._guards.items():
            guard.confirm(took[name])
        taken.update(took)

    async def feed(self) -> None:
        try:
            await self.device.feed()
        except DeviceError as error:
            self._fail(error)

    async def make_safe(self, patience: float) -> None:
        """Never raises: a broken driver must not keep the other devices from their safe values."""
        self.problem = None
        if not self._guards:
            return
        await self._settle()
        give_up = time.monotonic() + (0 if self.device.simulated else patience)
        for attempt in count(1):
            try:
                await self.open()
                await self.write({name: guard.safe for name, guard in self._guards.items()}, {})
            except Exception as error:
                self._fail(repr(error))
            if self.problem is None or (attempt >= SAFE_ATTEMPTS and time.monotonic() >= give_up):
                return
            if attempt >= SAFE_ATTEMPTS:
                await asyncio.sleep(RETRY_SECONDS)

    async def close(self) -> None:
        await self._settle()
        await self.device.close()

    def _fail(self, why: object) -> None:
        self.problem = f"device {self.device.spec.name}: {why}"

    async def _reopen(self) -> None:
        self._ticks_to_retry -= 1
        if self._opening and self._opening.done():
            opening, self._opening = self._opening, None
            opening.result()  # a driver's bug is raised here
        if self._opening is None and self._ticks_to_retry <= 0:
            self._ticks_to_retry = math.ceil(RETRY_SECONDS / self.device.spec.period)
            self._opening = asyncio.create_task(self.open())
        await asyncio.sleep(0)  # on a virtual clock, nothing else would let it run

    async def _settle(self) -> None:
        if self._opening:
            await asyncio.gather(self._opening, return_exceptions=True)


class Rig:
    """Reads and writes every device at once. A value that is missing is NaN, and `problem` says why."""

    def __init__(self, devices: Sequence[Device], settings: Settings) -> None:
        guards = {limits.name: Guard(limits) for limits in settings.inputs}
        self.safe = tuple(guard.safe for guard in guards.values())
        self.unwritten = (math.nan,) * len(guards)
        self.held = self.safe  # the last value that each actuator confirmed
        self.driven = False  # whether an actuator may hold a value of ours that is not its safe one
        self._driving = False  # whether that value is from this process, so that the guards know it
        self._members = [RigDevice(device, guards) for device in devices]
        self._sensors = [*(output.name for output in settings.outputs), *settings.disturbances]
        self._actuators = list(guards)

    @property
    def problem(self) -> str | None:
        """What went wrong with the devices since the last `open`, `read` or `make_safe` began."""
        return "; ".join([member.problem for member in self._members if member.problem]) or None

    @property
    def resources(self) -> list[str]:
        return [name for member in self._members for name in member.device.resources]

    async def open(self) -> None:
        await self._each(RigDevice.open)

    async def read(self) -> tuple[float, ...]:
        """The sensors, and then the measured disturbances."""
        values = dict.fromkeys(self._sensors, math.nan)
        await self._each(lambda member: member.read(values))
        return tuple([y if math.isfinite(y) else math.nan for y in values.values()])

    async def drive(self, u: Sequence[float]) -> tuple[float, ...]:
        """Write `u` through the guards, and return what the devices took."""
        if not self._driving:
            self.driven = self._driving = True
            for member in self._members:
                member.forget()
        return await self._write(u)

    async def release(self) -> tuple[float, ...]:
        """Try once to write the safe values. The rig counts as driven until every device has taken them."""
        taken = await self._write(self.safe)
        self.driven = math.isnan(sum(taken))
        self._driving &= self.driven
        return taken

    async def feed(self) -> None:
        """Feed the devices' own watchdogs."""
        await self._each(RigDevice.feed)

    async def make_safe(self, patience: float) -> None:
        """Write the safe values, connecting and trying again for `patience` seconds if need be."""
        await self._each(lambda member: member.make_safe(patience))
        self.driven = self.problem is not None

    async def close(self) -> None:
        await self._each(RigDevice.close)

    async def _write(self, u: Sequence[float]) -> tuple[float, ...]:
        wanted = dict(zip(self._actuators, u, strict=True))
        taken = dict.fromkeys(self._actuators, math.nan)
        await self._each(lambda member: member.write(wanted, taken))
        took = tuple(taken.values())
        self.held = tuple([old if math.isnan(new) else new for old, new in zip(self.held, took, strict=True)])
        return took

    def _each(self, action: Callable[[RigDevice], Awaitable[None]]) -> Awaitable[None]:
        if len(self._members) == 1:
            return action(self._members[0])
        return _together([action(member) for member in self._members])


async def _together(actions: Sequence[Awaitable[None]]) -> None:
    """Run all to their end, since a device is never cancelled, and then raise the first failure."""
    for outcome in await asyncio.gather(*actions, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
