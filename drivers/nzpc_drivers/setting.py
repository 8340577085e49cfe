"""What an actuator is known to hold."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

from nzpc_drivers.base import Actuator, DeviceError, RestartError
from nzpc_drivers.connection import Connection
from nzpc_drivers.rounding import Rounder

LAPSE_PERIODS = 1.5  # a watchdog that is fed this late has missed a tick, and may have fired
_PROBES = 3  # before a register counts as one that cannot be read back

Ask = Callable[[], Awaitable[float]]  # for the raw value that the device holds


class Setting:
    """`write_on_change` and `max_step` both rest on the last write, which a device loses when it restarts.

    From a new connection alone, a restart cannot be told from a device that closes idle ones. So the device
    is asked what it holds. If it cannot say, only the end of a connection that it had long kept is a restart.
    """

    def __init__(self, actuator: Actuator, rounder: Rounder, readable: bool | None, slack: float = 0) -> None:
        """`readable` is None if `probe` has to find out. A raw value that is read may be off by `slack`."""
        self.actuator, self.rounder = actuator, rounder
        self._on_change: bool = actuator.options.write_on_change
        self.matters = self._on_change or actuator.max_step is not None
        self._readable, self._slack = bool(readable), slack
        self._must_probe = readable is None
        self._probes = _PROBES * self._must_probe
        self._reviewed, self._left_alone = (0, 0), False
        self.forget()

    def forget(self) -> None:
        self._confirmed: float | None = None
        self._lowest, self._highest = math.inf, -math.inf  # of the raw values that it may hold

    def doubt(self) -> None:
        """The next value is written even if it is the same."""
        self._confirmed = None

    def note_read(self) -> None:
        """After a tick with no write, the actuator may have been in someone else's hands."""
        if self._left_alone:
            self.doubt()
        self._left_alone = True

    def needs(self, raw: float) -> bool:
        self._left_alone = False
        return not self._on_change or raw != self._confirmed

    def sending(self, raw: float) -> None:
        self._confirmed = None
        self._lowest, self._highest = min(self._lowest, raw), max(self._highest, raw)

    def confirm(self, raw: float, value: float) -> None:
        self._confirmed = self._lowest = self._highest = raw
        self.rounder.last = value

    def found(self, raw: float) -> float:
        """The value of a raw one that was read back, whoever set it. It stands in for the last write."""
        value = self.rounder.found(raw)
        self._confirmed, self._lowest, self._highest = None, raw, raw
        return value

    async def review(self, connection: Connection, ask: Ask, *, always: bool = False) -> None:
        """Before a write. Raises RestartError if a step could no longer be measured from the last one."""
        await connection.link()
        now, then = (connection.renewals, connection.surprises), self._reviewed
        lost = False
        if self._lowest <= self._highest and (always or now != then):
            lost = not self._may_hold(await ask()) if self._readable else now[1] != then[1]
        self._reviewed = now
        if lost:
            if self._must_probe and self._readable:
                self._readable, self._probes = False, _PROBES
            self._lose()

    def compare(self, held: float, *, is_safe: bool) -> None:
        """As `review`, where the raw value that the device holds is known. A safe value needs no step."""
        if self._lowest <= self._highest and not self._may_hold(held):
            if not is_safe:
                self._lose()
            self.forget()

    async def probe(self, ask: Ask) -> None:
        """After a write. Some registers refuse a read, and some read as 0 or as something else."""
        if self._probes and self._confirmed:
            self._probes -= 1
            with suppress(DeviceError):
                if await ask() == self._confirmed:
                    self._readable, self._probes = True, 0

    def _may_hold(self, raw: float) -> bool:
        return self._lowest - self._slack <= raw <= self._highest + self._slack

    def _lose(self) -> None:
        self.forget()
        if self.actuator.max_step is not None:
            raise RestartError(f"{self.actuator.name} may have lost its value; did the device restart?")
