"""One device of a rig: its part in a tick, and the safe values that it is owed."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from nzpc_daemon.safety.guard import ANY, Guard, Interval
from nzpc_drivers import Device, DeviceError, RestartError

RETRY_SECONDS = 0.5
FIRST_ATTEMPTS = 2  # at the safe values, back to back; the second is on a fresh connection
_FIRST_PAUSE = 0.05  # before the next; it doubles up to RETRY_SECONDS

ByName = Mapping[str, float]
Room = Callable[[str], Interval]  # what the shared limits leave to an actuator


def unshared(name: str) -> Interval:
    return ANY


class RigDevice:
    """After `owe`, a task of its own writes the safe values until each actuator has confirmed its own.

    That task takes turns with the ticks, and cuts short the one that is under way. While the device is being
    opened again in the background, it is left out of the ticks.
    """

    def __init__(self, device: Device, guards: Mapping[str, Guard], on_progress: Callable[[], None]) -> None:
        self.device = device
        self.problem: str | None = None  # what went wrong in this tick
        self.owed: dict[str, str] = {}  # the actuators that are owed their safe value, and why still
        self.released = False  # whether they have been owed it since they were last driven
        self.driving = False  # whether the actuators are ours to move
        self._guards = {actuator.name: guards[actuator.name] for actuator in device.spec.actuators}
        self._safe = {name: guard.safe for name, guard in self._guards.items()}
        self._turn = asyncio.Lock()
        self._opening: asyncio.Task[None] | None = None
        self._why_closed = "not connected"
        self._ticks_to_retry = 0
        self._paying: asyncio.Task[None] | None = None
        self._hurry = asyncio.Event()
        self._attempts = 0
        self._give_up = math.inf, math.inf  # once both this many attempts and this time are reached
        self._on_progress, self._awaited = on_progress, False
        device.on_progress = self._progress

    @property
    def ready(self) -> bool:
        return (self._opening is None or self._opening.done()) and self.device.connected

    @property
    def only_sent(self) -> list[str]:
        paid = [name for name in self._guards if self.released and name not in self.owed]
        return [name for name in paid if self.device.unconfirmable(name)]

    async def open(self) -> None:
        async with self._turn:
            try:
                if not self.device.connected:
                    self._forget()  # it may have restarted
                    await self.device.open()
                self.problem, self._why_closed = None, "not connected"
            except DeviceError as error:
                self._why_closed = str(error)
                self._fail(error)

    async def read(self, into: dict[str, float]) -> None:
        self.problem = None
        for guard in self._guards.values():
            guard.tick()
        if not self.ready:
            self._fail(self._why_closed)
            await self._reopen()
            return
        async with self:
            into.update(await self.device.read())

    async def read_back(self, into: dict[str, float]) -> None:
        """What the actuators hold, as far as the device says. One that is owed its safe value is left out."""
        self.problem = None
        for _ in range(FIRST_ATTEMPTS):
            if self._guards and self.ready and not self.owed:
                async with self:
                    into.update(await self.device.read_back())
                    self.problem = None
                    return

    def take_over(self, found: ByName) -> None:
        """Begin to drive, from what was `found` on the actuators. The safe values are then no longer owed."""
        if not self.owed:
            self._forget()  # something else may have moved the actuators
        for name, guard in self._guards.items():
            if name in found:
                guard.start_from(found[name])
            if not self.device.simulated:
                guard.start_hold()
        self.driving, self.released = True, False
        self.owed.clear()

    async def drive(self, wanted: ByName, room: Room, taken: dict[str, float]) -> None:
        """The only call that moves an actuator away from its safe value."""
        if self._guards and self._require_ready():
            async with self:
                if self.driving:
                    await self._write(wanted, room, taken)

    async def drive_again(self, wanted: ByName, room: Room, taken: dict[str, float]) -> None:
        """Later in the same tick, if the first write got through and is not yet what is wanted."""
        confirmed = not any(math.isnan(taken[name]) for name in self._guards)
        if confirmed and any(wanted[name] != guard.written for name, guard in self._guards.items()):
            taken |= dict.fromkeys(self._guards, math.nan)
            await self.drive(wanted, room, taken)

    async def feed(self) -> None:
        async with self:
            if self.driving:
                await self.device.feed()

    def interrupt(self) -> None:
        if self._turn.locked():
            self.device.interrupt()

    def owe(self) -> None:
        """Stop driving, and start on the safe values now. If they are already owed, that just goes on."""
        self.driving, self.released = False, True
        if self.owed:
            return
        self.interrupt()  # even with no actuator, since it may be holding up a bus
        if self._guards:
            self.owed = dict.fromkeys(self._guards, "not tried yet")
            self._attempts = 0
            self._give_up = (FIRST_ATTEMPTS, 0) if self.device.simulated else (math.inf, math.inf)
            self._start_paying()

    async def first_attempts(self, taken: dict[str, float]) -> None:
        """Return when the first attempts at the safe values are over, whoever makes them."""
        if self.owed:
            async with self:
                if not self._attempts:
                    await self._pay(taken)

    async def pay(self, taken: dict[str, float]) -> None:
        """A tick's own attempt at what is still owed. On a virtual clock, there is no other."""
        if self.owed and self.ready:
            async with self:
                await self._pay(taken)
        self._report_debt()

    async def hold_safe(self, taken: dict[str, float]) -> None:
        """Write the safe values once more, in case something has moved an actuator."""
        if self._guards.keys() <= taken.keys():
            return
        if self._require_ready():
            async with self:
                await self._write(self._safe, unshared, taken)
                for name in [name for name in self.owed if not self.device.unconfirmable(name)]:
                    del self.owed[name]
                await self._pay(taken)  # of the others, a plain write shows only that the kernel took it
        if not self._guards.keys() <= taken.keys():
            self.owe()

    async def settle(self, patience: float) -> None:
        """Wait for the safe values, for `patience` seconds and at least one more attempt."""
        if self.owed:
            until = 0.0 if self.device.simulated else time.monotonic() + patience
            self._give_up = max(self._attempts + 1, FIRST_ATTEMPTS), until
            self._start_paying()
        if self._paying:
            self._awaited = True
            await self._paying
        self.problem = None
        self._report_debt()

    async def close(self) -> None:
        self._give_up = 0, 0
        self._hurry.set()
        self.interrupt()
        await asyncio.gather(*filter(None, [self._opening, self._paying]), return_exceptions=True)
        await self.device.close()

    async def __aenter__(self) -> None:
        """A tick's turn at the device. A DeviceError within it becomes the `problem`."""
        self._awaited = True
        await self._turn.acquire()

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        self._turn.release()
        self._progress()
        self._awaited = False
        if isinstance(error, DeviceError):
            self._fail(error)
        return isinstance(error, DeviceError)

    async def _write(self, wanted: ByName, room: Room, taken: dict[str, float]) -> None:
        def admitted() -> ByName:
            return {name: guard.admit(wanted[name], room(name)) for name, guard in self._guards.items()}

        try:
            took = await self.device.write(admitted())
        except RestartError as error:
            self._fail(error)
            self._forget()
            if not self.driving:
                return
            took = await self.device.write(admitted())
        for name, guard in self._guards.items():
            taken[name] = guard.confirm(took[name])

    def _start_paying(self) -> None:
        self._hurry.set()
        if self._paying is None or self._paying.done():
            self._paying = asyncio.create_task(self._keep_paying())

    async def _keep_paying(self) -> None:
        while self._is_due():
            async with self._turn:
                if self._is_due():
                    await self._pay({})
            if self._is_due() and not self._hurry.is_set():
                pause = _FIRST_PAUSE * 2 ** min(self._attempts - FIRST_ATTEMPTS, 10)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._hurry.wait(), min(pause, RETRY_SECONDS))

    def _is_due(self) -> bool:
        attempts, until = self._give_up
        return bool(self.owed) and (self._attempts < attempts or time.monotonic() < until)

    async def _pay(self, taken: dict[str, float]) -> None:
        """Never raises: a broken driver must not keep the other devices from their safe values."""
        while owed := self.owed:
            self._hurry.clear()
            self._attempts += 1
            for name in owed:
                self._guards[name].admit(self._safe[name])
            try:
                if not self.device.connected:
                    self._forget()
                outcomes = await self.device.write_safe(list(owed), again=self._attempts > 1)
            except Exception as error:
                why = error if isinstance(error, DeviceError) else DeviceError(repr(error))
                outcomes = dict.fromkeys(owed, why)
            for name in list(owed):
                outcome = outcomes.get(name, DeviceError(f"its driver did not confirm {name}"))
                if isinstance(outcome, DeviceError):
                    owed[name] = str(outcome)
                    self._why_closed = "not connected" if self.device.connected else owed[name]
                else:
                    del owed[name]
                    taken[name] = self._guards[name].confirm(outcome)
            self._progress()
            if self._attempts >= FIRST_ATTEMPTS:
                return

    def _report_debt(self) -> None:
        if self.owed:
            self._fail("; ".join(dict.fromkeys(self.owed.values())))

    def _progress(self) -> None:
        """Work in the background is no sign of life while a tick hangs on another device."""
        if self._awaited:
            self._on_progress()

    def _forget(self) -> None:
        if not self.device.simulated:
            for guard in self._guards.values():
                guard.forget()

    def _require_ready(self) -> bool:
        if not (ready := self.ready):
            self._fail(self._why_closed)
        return ready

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
