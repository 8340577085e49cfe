"""Commands and their reply lines, on a device that speaks only when asked."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from time import monotonic

from nzpc_drivers.base import DeviceError
from nzpc_drivers.connection import Connection
from nzpc_drivers.errand import Errand
from nzpc_drivers.line.checksum import filled
from nzpc_drivers.line.options import Command, SerialOptions
from nzpc_drivers.line.patterns import fits, misfit
from nzpc_drivers.line.splitter import Splitter, encode
from nzpc_drivers.link import Link, LostError, SilenceError
from nzpc_drivers.resync import Resync

TYPICAL_REPLY = 32  # bytes allowed for, on top of the timeout
PAUSE_SECONDS = 0.05  # ends a reply that has no terminator; a USB adapter alone makes pauses of 16 ms


class Dialogue:
    """Lives from one opening of its connection to the next."""

    def __init__(
        self,
        connection: Connection,
        options: SerialOptions,
        timeout: float,
        errand: Errand,
        splitter: Splitter,
    ) -> None:
        self.silences = 0  # requests that went unanswered
        self.echo_free = False  # whether a reply has come without our own command before it
        self._connection, self._options, self._timeout, self._errand = connection, options, timeout, errand
        self._splitter = splitter
        self._pause = max(PAUSE_SECONDS, 4 * options.byte_time) if options.reply_terminator == "" else 0.0
        self._resync = Resync(answers_markers=True)
        self._free_at = 0.0

    @property
    def in_step(self) -> bool:
        return self._resync.in_step

    def fits(self, pattern: str, line: str) -> bool:
        return fits(pattern, line, self._options.checksum)

    async def begin(self, init: Sequence[Command]) -> None:
        """The device may talk unasked, or ignore `sync`, until it has had `init`. So that goes first."""
        if init and self._options.sync:
            with suppress(DeviceError):
                await self._restore()
        for command in init:
            self._errand.check()
            await self._exchange(command.send, command.expect, among_others=True)
        await self._restore()

    async def end(self) -> None:
        """Called before the connection closes."""

    async def ask(
        self, command: str, patterns: Sequence[str], *, urgent: bool = False, among_others: bool = False
    ) -> list[str]:
        """Send a command and return its reply, which has a line to fit each pattern.

        An urgent command may make the rig safe, so it is sent even to a device that we cannot hear.
        If other lines may come first, they are no error, and the result may hold some of them.
        """
        try:
            await self._restore()
        except DeviceError:
            if urgent and not self._errand.interrupted:
                await self.tell(command)
            raise
        self._errand.check()
        lines = await self._exchange(command, patterns, among_others)
        if len(lines) == len(patterns):
            self._note_echo(command, lines)
        return lines

    async def tell(self, command: str, patience: float = 0.0) -> None:
        """Send a command whatever the state of the line. Its reply gets `patience` seconds, unread."""
        self._resync.in_step = False
        await self._connection.exchange(partial(self._send, command, 0))
        await asyncio.sleep(patience)

    async def _restore(self) -> None:
        if (self._splitter.partial + await self._connection.take()).strip():
            self._resync.in_step = False
        marker = self._mark if self._options.sync else None
        await self._resync.restore(self._connection, self._timeout, marker, self._errand.check)
        self._splitter.clear()

    async def _exchange(self, command: str, patterns: Sequence[str], among_others: bool = False) -> list[str]:
        was_in_step, self._resync.in_step = self._resync.in_step, False
        talk = self._pick if among_others else self._talk
        lines = await self._connection.exchange(partial(talk, command, patterns))
        if was_in_step and len(lines) == len(patterns):
            self._resync.in_step = True
            if patterns:
                self._resync.answered()
        return lines

    async def _talk(self, command: str, patterns: Sequence[str], link: Link) -> list[str]:
        deadline = await self._send(command, len(patterns), link)
        lines: list[str] = []
        while len(lines) < len(patterns):
            lines += await self._listen(link, command, deadline, lines)
            if len(lines) > len(patterns):
                raise DeviceError(f"{command!r} got {len(lines)} lines, not {len(patterns)}: {lines!r:.200}")
            for pattern, line in zip(patterns, lines, strict=False):
                if not self.fits(pattern, line):
                    raise misfit(command, pattern, line, self._options.checksum)
        return lines

    async def _pick(self, command: str, patterns: Sequence[str], link: Link) -> list[str]:
        """The last lines heard, once the reply has been among them."""
        deadline = await self._send(command, len(patterns), link)
        wanted, lines = list(patterns), list[str]()
        while wanted:
            for line in await self._listen(link, command, deadline, lines):
                lines = [*lines[-len(patterns) :], line]
                if wanted and self.fits(wanted[0], line):
                    del wanted[0]
        return lines

    async def _mark(self) -> None:
        sync = self._options.sync
        assert sync is not None

        async def talk(link: Link) -> None:
            deadline = await self._send(sync.send, 1, link)
            lines: list[str] = []
            heard: list[str] = []
            # What is left of a cut reply may stand before the marker's, so any start of the line will do.
            while not (lines and self.fits(f".*(?:{sync.expect})", lines[-1])):
                lines = await self._listen(link, sync.send, deadline, lines[-1:]) or lines
                heard = [line for line in (*heard, *lines) if self._is_echo(sync.send, line)][:1] or lines
            self._note_echo(sync.send, heard)

        await self._connection.exchange(talk)

    async def _send(self, command: str, reply_lines: int, link: Link) -> float:
        """Returns the deadline for the reply."""
        o = self._options
        await asyncio.sleep(self._free_at - monotonic())
        data = encode(filled(command, o.checksum) + o.terminator, o.checksum)
        self._expect_reply()
        await link.send(data, monotonic() + self._timeout)
        sent = monotonic() + len(data) * o.byte_time
        gap = o.gap or (0.0 if o.terminator else PAUSE_SECONDS)  # or two commands would run together
        self._free_at = sent + gap if gap else 0.0
        return sent + self._timeout + reply_lines * TYPICAL_REPLY * o.byte_time

    def _note_echo(self, command: str, heard: Sequence[str]) -> None:
        """The command alone shows nothing: it may be an adapter's echo, or the device's way to agree."""
        echoes = [self._is_echo(command, line) for line in heard]
        if not all(echoes):
            self.echo_free = not any(echoes)

    def _is_echo(self, command: str, line: str) -> bool:
        return line.strip() == filled(command, self._options.checksum).strip()

    def _expect_reply(self) -> None:
        self._splitter.clear()

    async def _listen(self, link: Link, command: str, deadline: float, so_far: list[str]) -> list[str]:
        if monotonic() < deadline + self._timeout and (data := await self._receive(link, deadline)):
            return self._splitter.feed(data)
        self.silences += 1
        if heard := [*so_far, *filter(None, [self._splitter.partial])]:
            raise SilenceError(f"{command!r} got only {heard!r:.200} within {self._timeout:g} s")
        raise SilenceError(
            f"no reply to {command!r} on {link.name} within {self._timeout:g} s. "
            "Check the cable, baudrate, terminator and startup_delay"
        )

    async def _receive(self, link: Link, deadline: float) -> bytes:
        """The next bytes, or none at the deadline. Where a pause ends a reply, it reads as a line's end."""
        if not (self._pause and self._splitter.partial):
            return await link.receive(deadline)
        try:
            return await link.receive(link.last_heard + self._pause) or b"\n"
        except LostError:
            if self._connection.over_tcp:  # closing is how some servers end a reply
                return b"\n"
            raise
