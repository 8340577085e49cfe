"""Commands and their reply lines, on a device that speaks only when asked."""

import asyncio
import re
from collections.abc import Sequence
from time import monotonic

from nzpc_drivers.base import DeviceError
from nzpc_drivers.line.options import SerialOptions
from nzpc_drivers.line.patterns import fits
from nzpc_drivers.link import Link
from nzpc_drivers.resync import Resync

MAX_LINE = 4096
TYPICAL_REPLY = 32  # bytes allowed for, on top of the timeout


class Splitter:
    """Cuts bytes into lines, without the blank ones or the spaces around the others."""

    def __init__(self, terminator: str | None) -> None:
        self._end = re.compile(re.escape(terminator.encode()) if terminator else rb"[\r\n]")
        self.partial = b""
        self._headless = False

    def feed(self, data: bytes) -> list[str]:
        *lines, self.partial = self._end.split(self.partial + data)
        if lines and self._headless:
            del lines[0]
            self._headless = False
        if len(self.partial) > MAX_LINE:
            self.clear(mid_line=True)
        texts = (line.decode(errors="replace").strip() for line in lines if len(line) <= MAX_LINE)
        return [text for text in texts if text]

    def clear(self, *, mid_line: bool = False) -> None:
        """With `mid_line`, the next line is dropped as well: "1.5" may be the end of "21.5"."""
        self.partial = b""
        self._headless = mid_line


class Dialogue:
    """Lives as long as its link."""

    def __init__(self, link: Link, options: SerialOptions, timeout: float) -> None:
        self.link = link
        self._options = options
        self._timeout = timeout
        self._splitter = Splitter(options.reply_terminator)
        self._resync = Resync(answers_markers=True)
        self._free_at = 0.0

    async def begin(self) -> None:
        await self._restore()

    async def end(self) -> None:
        self.link.close()

    async def ask(self, command: str, patterns: Sequence[str], *, urgent: bool = False) -> list[str]:
        """Send a command and return its reply, which has a line to fit each pattern.

        An urgent command may make the rig safe, so it is sent even to a device that we cannot hear.
        """
        try:
            await self._restore()
        except DeviceError:
            if urgent:
                await self._send(command)
            raise
        deadline = await self._send(command, len(patterns))
        if not patterns:
            return []
        self._resync.in_step = False
        lines: list[str] = []
        while len(lines) < len(patterns):
            lines += await self._listen(command, deadline, lines)
            if len(lines) > len(patterns):
                raise DeviceError(f"{command!r} got {len(lines)} lines, not {len(patterns)}: {lines!r:.200}")
            for pattern, line in zip(patterns, lines, strict=False):
                if not fits(pattern, line):
                    raise DeviceError(f"{command!r} got {line!r:.80}, which does not fit '{pattern}'")
        self._resync.answered()
        return lines

    async def _restore(self) -> None:
        if self._discard().strip():
            self._resync.in_step = False
        await self._resync.restore(self.link, self._timeout, self._mark if self._options.sync else None)
        self._splitter.clear()

    async def _mark(self) -> None:
        sync = self._options.sync
        assert sync is not None
        deadline = await self._send(sync.send, 1)
        lines: list[str] = []
        # What is left of a cut reply may stand before the marker's, so any start of the line will do.
        while not (lines and fits(f".*(?:{sync.expect})", lines[-1])):
            lines = await self._listen(sync.send, deadline, lines[-1:]) or lines

    def _discard(self) -> bytes:
        unasked = self._splitter.partial + self.link.take()
        self._splitter.clear()
        return unasked

    async def _send(self, command: str, reply_lines: int = 0) -> float:
        """Returns the deadline for the reply."""
        o = self._options
        await asyncio.sleep(self._free_at - monotonic())
        data = (command + o.terminator).encode()
        await self.link.send(data, monotonic() + self._timeout)
        sent = monotonic() + len(data) * o.byte_time
        self._free_at = sent + o.gap if o.gap else 0.0
        return sent + self._timeout + reply_lines * TYPICAL_REPLY * o.byte_time

    async def _listen(self, command: str, deadline: float, so_far: list[str]) -> list[str]:
        if monotonic() < deadline + self._timeout and (data := await self.link.receive(deadline)):
            return self._splitter.feed(data)
        if heard := [*so_far, *filter(None, [self._splitter.partial])]:
            raise DeviceError(f"{command!r} got only {heard!r:.200} within {self._timeout:g} s")
        raise DeviceError(
            f"no reply to {command!r} on {self.link.name} within {self._timeout:g} s. "
            "Check the cable, baudrate, terminator and startup_delay"
        )
