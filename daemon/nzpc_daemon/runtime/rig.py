"""All the devices of one rig, as one vector of sensors and one of actuators."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

from nzpc import Settings
from nzpc_daemon.config import Config
from nzpc_daemon.core.tick import Values
from nzpc_daemon.runtime.optional_device import OptionalDevice
from nzpc_daemon.runtime.rig_device import RigDevice, unshared
from nzpc_daemon.safety.budget import Budget
from nzpc_daemon.safety.guard import Guard
from nzpc_daemon.safety.probes import Probes
from nzpc_drivers import Device


class Rig:
    """Reads and writes every device at once. A value that is missing is NaN, and `problem` says why.

    `owe` is the one way to the safe values. Each device then works on its own, whatever the others do.
    """

    def __init__(self, devices: Sequence[Device], settings: Settings, probes: Probes | None = None) -> None:
        rounded = {a.name: partial(d.rounded, a.name) for d in devices for a in d.spec.actuators}
        self._guards = guards = {i.name: Guard(i, rounded.get(i.name, float)) for i in settings.inputs}
        self._budget = Budget(settings.shared_limits, guards) if settings.shared_limits else None
        self._probes, self._period = probes, devices[0].spec.period if devices else 1.0
        self.safe = tuple(guard.safe for guard in guards.values())
        self.held = self.safe  # the last value that each actuator confirmed while it was driven
        self.on_progress: Callable[[], None] = lambda: None  # called as the requests of a tick end
        self._members = [
            (OptionalDevice if _is_optional(device) else RigDevice)(
                device, guards, lambda: self.on_progress()
            )
            for device in devices
        ]
        self._sensors = [*(output.name for output in settings.outputs), *settings.disturbances]
        self._actuators = list(guards)
        self._measured = [sensor.name for device in devices for sensor in device.spec.sensors]
        self._found: dict[str, float] = {}  # by `read_back`, until driving begins
        self._driving = self._newly_owed = self._ending = False

    @classmethod
    def of(cls, config: Config, devices: Sequence[Device]) -> "Rig":
        """With the config's formulas and optional probes."""
        wiring = config.wiring
        return cls(
            devices, config.settings, Probes(config) if wiring.probes or wiring.derived.formulas else None
        )

    def retime(self, config: Config) -> None:
        """Ticks now have the period of `config`. A hold lasts as many seconds as before."""
        longer, self._period = config.period / self._period, config.period
        for limits in config.settings.inputs:
            self._guards[limits.name].retime(limits, longer)
        if self._probes:
            self._probes.retime(config.period)

    @property
    def probes(self) -> Mapping[str, float]:
        """The optional probes at the last `read`."""
        return self._probes.readings if self._probes else {}

    @property
    def lost(self) -> Mapping[str, str]:
        """Why each of them that is not in use is not."""
        return dict(self._probes.lost) if self._probes else {}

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
        await self._each(lambda member: member.open())

    async def read(self, watch: Callable[[Values], None] | None = None) -> Values:
        """The sensors, and then the measured disturbances.

        `watch` sees them as each device answers, followed by the optional probes.
        """
        probes, raw = self._probes, dict.fromkeys(self._measured, math.nan)
        watched = [*self._sensors, *self.probes]

        async def read(member: RigDevice) -> None:
            if not self._newly_owed:  # as it may be by the time that this task starts
                await member.read(raw)
            if watch:
                watch(_row(probes.so_far(raw) if probes else raw, watched))

        if self._newly_owed:
            await self._let_safe_values_go_first()
        await self._each(read)
        if not probes:
            return _row(raw, self._sensors)
        failed = [member for member in self._members if isinstance(member, OptionalDevice)]
        exact, smooth = probes.take(
            raw, {s.name: m.failure for m in failed if m.failure for s in m.device.spec.sensors}
        )
        if watch:
            watch(_row(exact, watched))
        return _row(smooth, self._sensors)

    async def read_back(self) -> Values:
        """Before driving: what it will start from. That is the safe value where a device does not say."""
        await self._let_safe_values_go_first()
        self._found = {}
        await self._each(lambda member: member.read_back(self._found))
        return self._start()

    async def drive(self, u: Sequence[float]) -> Values:
        """Write `u` through the guards, and return what the devices took.

        Under a shared limit, those that make room are written and confirmed before those that take it.
        """
        if not self._driving:
            self._driving, self.held = True, self._start()
            for member in self._members:
                member.take_over(self._found)
            self._found = {}
        wanted = dict(zip(self._actuators, u, strict=True))
        taken = dict.fromkeys(self._actuators, math.nan)
        budget = None if tuple(u) == self.safe else self._budget
        room, waiting = (budget.room, budget.waiting(wanted)) if budget else (unshared, [])
        first = wanted | {name: self._guards[name].written for name in waiting}
        await self._each(lambda member: member.drive(first, room, taken))
        if waiting:
            second = {name: guard.written for name, guard in self._guards.items()}
            second |= {name: wanted[name] for name in waiting}
            await self._each(lambda member: member.drive_again(second, room, taken))
        took = tuple(taken.values())
        self.held = tuple([old if math.isnan(new) else new for old, new in zip(self.held, took, strict=True)])
        return took

    async def feed(self) -> None:
        """Feed the devices' own watchdogs."""
        await self._each(lambda member: member.feed())

    def interrupt(self) -> None:
        """Cut short what the devices are doing, such as waiting for a first reading."""
        for member in self._members:
            member.interrupt()

    def owe(self) -> None:
        """Start to write the safe values now, and go on until each is confirmed or `drive` is called."""
        if not self._ending:
            self._driving, self._newly_owed, self.held = False, True, self.safe
            self._found = {}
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

    def _start(self) -> Values:
        return tuple(
            [guard.nearest(self._found.get(name, guard.safe)) for name, guard in self._guards.items()]
        )

    def _in_order(self, names: set[str]) -> tuple[str, ...]:
        return tuple([name for name in self._actuators if name in names])

    def _each(self, action: Callable[[RigDevice], Awaitable[None]]) -> Awaitable[None]:
        if len(self._members) == 1:
            return action(self._members[0])
        return _together([action(member) for member in self._members])


def _is_optional(device: Device) -> bool:
    return not device.spec.actuators and all(sensor.optional for sensor in device.spec.sensors)


def _row(values: Mapping[str, float], names: Sequence[str]) -> Values:
    return tuple([float(y) if math.isfinite(y := values.get(name, math.nan)) else math.nan for name in names])


async def _together(actions: Sequence[Awaitable[None]]) -> None:
    """Run all to their end, since a device is never cancelled, and then raise the first failure."""
    for outcome in await asyncio.gather(*actions, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
