"""A clock whose period can change during a run."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import Future

from nzpc_daemon.core.tick import Slot
from nzpc_daemon.system.clock import Clock, Idle
from nzpc_daemon.system.realtime import T

_BREATH = 0.01  # seconds between ticks that have no period


class PacedClock:
    """Ticks follow each other at once, and none is late, until `period` is set."""

    def __init__(self, clock_at: Callable[[float], Clock]) -> None:
        self.period: float | None = None
        self.now = 0.0  # the time of the latest slot
        self._clock_at, self._began = clock_at, math.nan
        self._clock: Clock | None = None
        self._clock_period: float | None = None
        self._origin = 0.0
        self._started = self._woken = False

    async def next_slot(self, idle: Idle) -> Slot:
        if self.period != self._clock_period and self.period:
            self._clock, self._clock_period, self._origin = self._clock_at(self.period), self.period, self.now
            if self._woken:
                self._clock.wake()
            if self._started:
                await self._clock.next_slot(idle)  # its first slot is the one that has just been used
        if self._clock:
            slot = await self._clock.next_slot(idle)
        else:
            await idle()
            await asyncio.sleep(_BREATH)
            self._began = self._began if self._started else time.monotonic()
            slot = Slot(time.monotonic() - self._began, time.time())
        self._started, self.now = True, self._origin + slot.time
        return slot._replace(time=self.now)

    def remaining(self) -> float:
        return self._clock.remaining() if self._clock else math.inf

    def submit(self, work: Callable[[], T]) -> Future[T]:
        assert self._clock
        return self._clock.submit(work)

    def wake(self) -> None:
        self._woken = True
        if self._clock:
            self._clock.wake()
