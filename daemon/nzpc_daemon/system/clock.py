"""When ticks happen: at absolute deadlines on the wall clock, or back to back on a virtual one."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Protocol

from nzpc.experiment.pilot import at_once
from nzpc_daemon.core.tick import Slot
from nzpc_daemon.system.realtime import Slack, T

# The event loop's timers are rounded up to a millisecond, so the last stretch is a plain sleep.
_LAST_STRETCH = 0.0015
# A core that idles deeply wakes late and runs slowly at first, so a fast loop only takes short naps.
_NAPS_BELOW = 0.004
_NAP = 5e-5
_TICKS_PER_YIELD = 64
_IDLE_SECONDS = 0.05

Idle = Callable[[], Awaitable[None]]


class Clock(Protocol):
    async def next_slot(self, idle: Idle) -> Slot:
        """Wait until a tick is due, or until `wake`. `idle` runs first, and often during a long wait."""

    def remaining(self) -> float:
        """Seconds until the current slot ends."""

    def wake(self) -> None:
        """End this wait and all later ones at once. Call it on the event loop."""

    def submit(self, work: Callable[[], T]) -> Future[T]:
        """Begin long work, which must make no tick late."""


class WallClock:
    """After a late tick it takes the next slot that has half its time left. It never catches up."""

    def __init__(self, period: float, slack: Slack) -> None:
        self._period, self._slack = period, slack
        self._nap = _NAP if period < _NAPS_BELOW else math.inf
        self._origin = math.nan
        self._index = -1
        self._was_punctual = True
        self._woken = asyncio.Event()

    async def next_slot(self, idle: Idle) -> Slot:
        await idle()
        period, previous = self._period, self._index
        if previous < 0:
            self._origin, self._index = time.monotonic(), 0
            self._slack.begin(self._origin)
            return Slot(0.0, time.time())
        index = max(previous + 1, round((time.monotonic() - self._origin) / period))
        await self._sleep_until(self._origin + index * period, idle)
        elapsed = time.monotonic() - self._origin
        self._index = index = max(index, int(elapsed / period))
        lateness, skipped = elapsed - index * period, index - previous - 1
        punctual = lateness < period / 2
        regular = punctual and self._was_punctual and not skipped
        self._was_punctual = punctual
        return Slot(index * period, time.time(), lateness, skipped, regular)

    def remaining(self) -> float:
        return self._origin + (self._index + 1) * self._period - time.monotonic()

    def wake(self) -> None:
        self._woken.set()

    def submit(self, work: Callable[[], T]) -> Future[T]:
        return self._slack.submit(work)

    async def _sleep_until(self, due: float, idle: Idle) -> None:
        self._slack.begin(due)
        while due - time.monotonic() > 2 * _IDLE_SECONDS and not self._woken.is_set():
            await self._doze(time.monotonic() + _IDLE_SECONDS)
            await idle()
        if due - time.monotonic() > 2 * _LAST_STRETCH:
            await self._doze(due - _LAST_STRETCH)
        else:
            await asyncio.sleep(0)
        while not self._woken.is_set() and (rest := due - time.monotonic()) > 0:
            time.sleep(min(rest, self._nap))  # noqa: ASYNC251 - only the devices share this event loop

    async def _doze(self, until: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(until):
                await self._woken.wait()


class VirtualClock:
    """No time passes within a tick, so none is ever late and a run is repeatable."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._epoch = time.time()
        self._index = -1

    async def next_slot(self, idle: Idle) -> Slot:
        await idle()
        self._index += 1
        if self._index % _TICKS_PER_YIELD == 0:
            await asyncio.sleep(0)  # lets a request to stop through
        elapsed = self._index * self._period
        return Slot(elapsed, self._epoch + elapsed)

    def remaining(self) -> float:
        return math.inf

    def wake(self) -> None:
        """There is never a wait to end."""

    def submit(self, work: Callable[[], T]) -> Future[T]:
        return at_once(work)
