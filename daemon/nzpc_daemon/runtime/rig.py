"""All the devices of one rig, as one vector of sensors and one of actuators."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence

from nzpc import Settings
from nzpc_daemon.core.tick import Values
from nzpc_daemon.runtime.rig_device import RigDevice
from nzpc_daemon.safety.guard import Guard
from nzpc_drivers import Device


class Rig:
    """Reads and writes every device at once. A value that is missing is NaN, and `problem` says why.

    `owe` is the one way to the safe values. Each device then works on its own, whatever the others do.
    """

    def __init__(self, devices: Sequence[Device], settings: Settings) -> None:
        guards = {limits.name: Guard(limits) for limits in settings.inputs}
        self.safe = tuple(guard.safe for guard in guards.values())
        self.held = self.safe  # the last value that each actuator confirmed while it was driven
        self.on_progress: Callable[[], None] = lambda: None  # called as the requests of a tick end
        self._members = [RigDevice(device, guards, lambda: self.on_progress()) for device in devices]
        self._sensors = [*(output.name for output in settings.outputs), *settings.disturbances]
        self._actuators = list(guards)
        self._driving = self._newly_owed = self._ending = False

    @property
    def problem(self) -> str | None:
        """What went wrong with the devices since the last `open`, `read` or `settle` began."""
        return "; ".join([member.problem for member in self._members if member.problem]) or None

    @property
    def resources(self) -> list[str]:
        return [name for member in self._members for name in member.device.resources]

    @property
    def driven(self) -> bool:
        """Whether an actuator may hold a value of ours that is not its safe one."""
        return self._driving or any(member.owed for member in self._members)

    @property
    def owed(self) -> tuple[str, ...]:
        """The actuators whose safe value is due, and has not got through. They may still be on."""
        return self._in_order({name for member in self._members for name in member.owed})

    @property
    def only_sent(self) -> tuple[str, ...]:
        """Those whose safe value went out to a device that never confirms one. None of them is `owed`."""
        return self._in_order({name for member in self._members for name in member.only_sent})

    async def open(self) -> None:
        await self._let_safe_values_go_first()
        await self._each(RigDevice.open)

    async def read(self, watch: Callable[[Values], None] | None = None) -> Values:
        """The sensors, and then the measured disturbances. `watch` sees them as each device answers."""
        values = dict.fromkeys(self._sensors, math.nan)

        def so_far() -> Values:
            return tuple([y if math.isfinite(y) else math.nan for y in values.values()])

        async def read(member: RigDevice) -> None:
            if not self._newly_owed:  # as it may be by the time that this task starts
                await member.read(values)
            if watch:
                watch(so_far())

        if self._newly_owed:
            await self._let_safe_values_go_first()
        await self._each(read)
        return so_far()

    async def drive(self, u: Sequence[float]) -> Values:
        """Write `u` through the guards, and return what the devices took."""
        if not self._driving:
            self._driving, self.held = True, self.safe
            for member in self._members:
                member.take_over()
        wanted = dict(zip(self._actuators, u, strict=True))
        taken = dict.fromkeys(self._actuators, math.nan)
        await self._each(lambda member: member.drive(wanted, taken))
        took = tuple(taken.values())
        self.held = tuple([old if math.isnan(new) else new for old, new in zip(self.held, took, strict=True)])
        return took

    async def feed(self) -> None:
        """Feed the devices' own watchdogs."""
        await self._each(RigDevice.feed)

    def owe(self) -> None:
        """Start to write the safe values now, and go on until each is confirmed or `drive` is called."""
        if not self._ending:
            self._driving, self._newly_owed, self.held = False, True, self.safe
            for member in self._members:
                member.owe()

    async def rest(self, *, hold_safe: bool) -> Values:
        """In place of `drive`: write what is still owed, or with `hold_safe` every safe value again."""
        taken = await self._let_safe_values_go_first()
        await self._each(lambda member: member.hold_safe(taken) if hold_safe else member.pay(taken))
        return tuple([taken.get(name, math.nan) for name in self._actuators])

    async def settle(self, patience: float) -> None:
        """At the end: wait about `patience` seconds for what is owed. `problem` then says what still is."""
        self._ending = True
        await self._each(lambda member: member.settle(patience))

    async def close(self) -> None:
        self._ending = True
        await self._each(RigDevice.close)

    async def _let_safe_values_go_first(self) -> dict[str, float]:
        """Or a request to one device could hold up another's safe values on the bus that they share."""
        taken: dict[str, float] = {}
        if self._newly_owed:
            self._newly_owed = False
            await self._each(lambda member: member.first_attempts(taken))
        return taken

    def _in_order(self, names: set[str]) -> tuple[str, ...]:
        return tuple([name for name in self._actuators if name in names])

    def _each(self, action: Callable[[RigDevice], Awaitable[None]]) -> Awaitable[None]:
        if len(self._members) == 1:
            return action(self._members[0])
        return _together([action(member) for member in self._members])


async def _together(actions: Sequence[Awaitable[None]]) -> None:
    """Run all to their end, since a device is never cancelled, and then raise the first failure."""
    for outcome in await asyncio.gather(*actions, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
