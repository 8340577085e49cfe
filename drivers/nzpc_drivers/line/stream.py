"""A device that sends its readings unasked."""

import asyncio
import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from time import monotonic

from nzpc_drivers.base import DeviceError
from nzpc_drivers.connection import Connection
from nzpc_drivers.errand import Errand
from nzpc_drivers.line.dialogue import Dialogue
from nzpc_drivers.line.options import Command, SerialOptions
from nzpc_drivers.line.patterns import extract
from nzpc_drivers.line.splitter import Splitter
from nzpc_drivers.link import LOOK_SECONDS, Link, SilenceError

_SILENT_AGES = 3  # times `max_age`, after which a TCP connection counts as dead


class Stream(Dialogue):
    """Keeps each sensor's newest reading, dated by the last moment at which it had not yet begun to arrive.

    So lines that sat in the port while this process was held up count as old, not as new.
    """

    def __init__(
        self,
        connection: Connection,
        options: SerialOptions,
        timeout: float,
        errand: Errand,
        splitter: Splitter,
        patterns: Mapping[str, str],
        max_age: float,
        optional: Collection[str],
    ) -> None:
        super().__init__(connection, options, timeout, errand, splitter)
        self.max_age = max_age
        self._patterns, self._began = patterns, monotonic()
        self._optional, self._stale = optional, list(patterns)
        self._newest = dict.fromkeys(patterns, (math.nan, -math.inf))
        self._recent: deque[str] = deque(maxlen=1024)
        self._last_line = ""
        self._news = asyncio.Event()
        self._failure: DeviceError | None = None
        self._link: Link | None = None
        self._pump: asyncio.Task[None] | None = None  # reads that link

    @property
    def in_step(self) -> bool:
        """A stream has no step to get into."""
        return True

    @property
    def overdue(self) -> bool:
        """Whether every reading has stayed away for longer than it may."""
        ages = [monotonic() - max(at, self._began) for _, at in self._newest.values()]
        return min(ages, default=0) > self.max_age + self._timeout

    async def goes_on(self) -> bool:
        """Whether anything arrives within one timeout from now."""
        link, since = self._link, monotonic()
        while link and link.last_heard < since:
            if not link.is_open or monotonic() > since + self._timeout:
                return False
            await asyncio.sleep(LOOK_SECONDS)
        return link is not None

    async def begin(self, init: Sequence[Command]) -> None:
        await self._follow(await self._connection.link())
        for command in init:
            await self.ask(command.send, command.expect)

    async def end(self) -> None:
        if self._pump:
            self._pump.cancel()
            await asyncio.wait([self._pump])

    async def readings(self, patience: float) -> dict[str, float]:
        """Every sensor's raw value, waiting up to `patience` seconds for those that are too old."""
        deadline, link = monotonic() + patience, await self._connection.link()
        await self._follow(link)
        while stale := self._awaited():
            self._errand.check()
            if not await self._wait(min(deadline, monotonic() + self._timeout)):
                if monotonic() - link.last_heard > _SILENT_AGES * self.max_age + self._timeout:
                    self.silences += 1
                    self._connection.drop()
                heard = f"The last line was {self._last_line!r:.80}" if self._last_line else "No line came"
                raise DeviceError(
                    f"no reading of {', '.join(stale)} in the last {self.max_age:g} s (max_age). {heard}"
                )
        return {name: math.nan if name in self._stale else raw for name, (raw, _) in self._newest.items()}

    async def ask(
        self, command: str, patterns: Sequence[str], *, urgent: bool = False, among_others: bool = True
    ) -> list[str]:
        """The reply is always picked out from between the readings."""

        async def talk(link: Link) -> list[str]:
            await self._follow(link)
            deadline = await self._send(command, len(patterns), link)
            lines: list[str] = []
            echo: list[str] = []
            while len(lines) < len(patterns):
                if not self._recent and not await self._wait(deadline):
                    self.silences += 1
                    raise SilenceError(f"no line fit '{patterns[len(lines)]}' after {command!r}")
                if not self._recent:
                    continue
                if self.fits(patterns[len(lines)], line := self._recent.popleft()):
                    lines.append(line)
                elif self._is_echo(command, line):
                    echo = [line]
            self._note_echo(command, echo + lines)
            return lines

        self._errand.check()
        return await self._connection.exchange(talk)

    def _awaited(self) -> list[str]:
        """The stale sensors that a read cannot do without."""
        self._stale = [name for name, (_, at) in self._newest.items() if monotonic() - at > self.max_age]
        if len(self._stale) == len(self._newest):
            return self._stale
        return [name for name in self._stale if name not in self._optional]

    def _expect_reply(self) -> None:
        self._recent.clear()

    async def _follow(self, link: Link) -> None:
        if link is not self._link:
            await self.end()
            self._link, self._failure = link, None
            self._splitter.clear(mid_line=True)
            self._pump = asyncio.create_task(self._keep_reading(link))

    async def _wait(self, deadline: float) -> bool:
        """Wait for more lines; False once the deadline has passed."""
        if self._failure:
            raise self._failure
        if monotonic() >= deadline:
            return False
        self._news.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._news.wait(), deadline - monotonic())
        return True

    async def _keep_reading(self, link: Link) -> None:
        looked = began = monotonic()
        try:
            while True:
                data = await self._receive(link, monotonic() + min(self.max_age / 8, 0.1))
                if not self._splitter.partial:
                    began = looked
                now = monotonic()
                if data and now - looked > self.max_age:
                    # The port may have overflowed, and may hold back more than one read returns.
                    while await link.receive(monotonic() + 0.002) and monotonic() < now + 0.1:
                        pass
                    self._splitter.clear(mid_line=True)
                elif lines := self._splitter.feed(data):
                    for line in lines:
                        self._take(line, began)
                        began = looked
                    self._news.set()
                looked = now
                await asyncio.sleep(0)
        except DeviceError as error:
            self._failure = error
            self._news.set()

    def _take(self, line: str, began: float) -> None:
        self._last_line = line
        self._recent.append(line)
        for name, pattern in self._patterns.items():
            if (raw := extract(pattern, line, self._options.checksum)) is not None:
                self._newest[name] = raw, began
