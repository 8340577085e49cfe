"""The way to a device, which outlives any one TCP connection."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic
from typing import TypeVar

from nzpc_drivers.base import DeviceError
from nzpc_drivers.link import LOOK_SECONDS, Link, LostError, SilenceError
from nzpc_drivers.port import Port
from nzpc_drivers.tcp import Address

Reply = TypeVar("Reply")
CONNECT_SECONDS = 1.0  # at least, when opening
_CLOSE_FOLLOWS = 0.05  # seconds after its reply, from a server that takes one request a connection
_GRACE, _GRACE_STEP = 0.1, 0.02  # seconds for a server with room for one connection to be free of the last
_LINGER = 0.2  # seconds for the other end to close in its turn
_IDLE_SILENCES = 2  # in a row, after which an idle connection is replaced unasked
_REVIEWS = 3  # of one write, while the other end keeps closing


class Connection:
    """Over TCP it connects again within a request whenever the other end has closed, and after a silence.

    Many devices close a connection that is idle, or after each reply, and a peer that lost power never closes
    its end. Only when a new connection fails as well is this one no longer open. A serial port that is lost
    stays lost until `open`.
    """

    def __init__(self, end: Port | Address, timeout: float, startup_delay: float, period: float) -> None:
        self.name, self.over_tcp = end.name, isinstance(end, Address)
        self.openings = 0  # by `open`
        self.renewals = 0  # new connections other than by `open`
        self.surprises = 0  # those among them for which the other end closed one that it had long kept
        self._end, self._timeout, self._startup_delay, self._period = end, timeout, startup_delay, period
        self._link: Link | None = None
        self._replies = 0  # on this link
        self._first_used = self._last_used = 0.0
        self._one_request = self._dropped = False
        self._idle_silences = 0
        self._breaks = 0  # closings by the other end, other than its habit of closing after each reply
        self._breaks_allowed: int | None = None

    @property
    def is_open(self) -> bool:
        return self._link is not None and (self.over_tcp or self._link.is_open)

    @property
    def live(self) -> Link | None:
        """The link that is open now, with no new one made."""
        return self._link if self._link is not None and self._link.is_open else None

    async def open(self) -> None:
        self.close()
        self.openings += 1
        await self._connect(max(self._timeout, CONNECT_SECONDS))

    def close(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.close()

    def drop(self) -> None:
        """Give up on this TCP connection, and on what is still in it. The next request makes a new one."""
        if self.over_tcp and self._link is not None:
            self._dropped = True
            self._link.abort()

    async def finish(self) -> None:
        """As `drop`, but what has been sent is first given time to be read."""
        if self._link is not None:
            await self._link.finish(monotonic() + _LINGER)
        self.drop()

    async def see_off(self, *, admitted: bool = False) -> bool:
        """After a command that gets no reply. Returns whether the connection is still open.

        The kernel accepts bytes for a peer that is gone, and for a box that is about to turn us away as it
        has a client. So this raises unless the other end has taken them. With `admitted`, a new connection
        also has to last for one timeout.
        """
        if (link := self._link) is None:
            raise DeviceError(f"{self.name} is not connected")
        if not self.over_tcp:
            return True
        deadline = monotonic() + self._timeout
        watch_ends = link.opened + self._timeout if admitted else monotonic() + _CLOSE_FOLLOWS
        while not link.refused:
            if link.hung_up:
                return False
            if not link.unacknowledged and monotonic() > watch_ends:
                return True
            if link.unacknowledged and monotonic() > deadline:
                self.drop()
                raise SilenceError(f"{self.name} did not take what was sent within {self._timeout:g} s")
            await asyncio.sleep(LOOK_SECONDS)
        raise LostError(f"{self.name} closed the connection on a write; does it have another client?")

    async def link(self) -> Link:
        """A link that is open, as far as can be told without sending."""
        link = self._link
        if link is None or not self.is_open:
            raise DeviceError(f"{self.name} is not connected")
        if not self.over_tcp:
            return link
        if self._one_request and self._replies and link.is_open:
            with suppress(LostError):  # a command that gets no reply would vanish in a closing connection
                while await link.receive(self._last_used + _CLOSE_FOLLOWS):
                    if monotonic() > self._last_used + _CLOSE_FOLLOWS:
                        break
                self._one_request = False
        if link.is_open and not link.hung_up:
            if self._idle_silences < _IDLE_SILENCES or not self._is_idle(link):
                return link
            self.drop()  # a firewall forgets an idle connection, and tells neither end
        return await self._renew(link)

    async def exchange(self, talk: Callable[[Link], Awaitable[Reply]]) -> Reply:
        """`talk` sends one request and awaits its reply. It runs again if the connection was just closing."""
        grace_ends = monotonic() + _GRACE
        while True:
            before = self._link
            link = await self.link()
            if self._breaks_allowed not in (None, self._breaks):
                raise DeviceError(f"{self.name} closed the connection during a write")
            heard, idle = link.last_heard, self._is_idle(link)
            try:
                reply = await talk(link)
            except SilenceError:
                self._idle_silences += idle
                self.drop()
                raise
            except LostError:
                if not self.over_tcp or (link is not before and monotonic() > grace_ends):
                    raise
                if link is not before:
                    await asyncio.sleep(_GRACE_STEP)
            else:
                if link.last_heard != heard:
                    self._replies += 1
                    self._idle_silences *= not idle
                self._last_used = monotonic()
                return reply

    async def write_after(
        self, review: Callable[[], Awaitable[None]], write: Callable[[], Awaitable[None]]
    ) -> None:
        """For a write that rests on what `review` finds in the device.

        A closing may be a restart. So nothing of the write is sent after one until `review` has run again.
        """
        for left in reversed(range(_REVIEWS)):
            await self.link()
            breaks = self._breaks
            await review()
            self._breaks_allowed = breaks
            try:
                await write()
                return
            except DeviceError:
                if self._breaks == breaks or not (left and self.is_open):
                    raise
            finally:
                self._breaks_allowed = None

    async def take(self) -> bytes:
        """Whatever has arrived unasked."""
        with suppress(*self._passing):
            return (await self.link()).take()
        return b""

    async def drain(self, quiet: float, check: Callable[[], None]) -> None:
        """Discard input until `quiet` seconds pass without any. `check` may raise to cut that short."""
        link, give_up = await self.link(), monotonic() + 3 * quiet
        with suppress(*self._passing):
            while await link.receive(monotonic() + quiet):
                if monotonic() > give_up:
                    raise DeviceError(f"{self.name} keeps sending unasked; is something else on the line?")
                await asyncio.sleep(0)
                check()

    @property
    def _passing(self) -> tuple[type[DeviceError], ...]:
        return (LostError,) if self.over_tcp else ()

    def _is_idle(self, link: Link) -> bool:
        return monotonic() - max(self._first_used, link.last_heard) > max(self._period / 4, _GRACE)

    async def _renew(self, old: Link) -> Link:
        """It counts as open meanwhile, also to the other tables on a bus."""
        self.renewals += 1
        if not self._dropped:
            self._breaks += self._replies > (1 if self._one_request else 0)
            self._one_request = self._replies == 1
            self.surprises += self._replies > 2 and self._last_used - self._first_used > 2 * self._period
        old.close()
        grace_ends = monotonic() + min(_GRACE, self._timeout / 2)
        while True:
            try:
                return await self._connect(self._timeout)
            except DeviceError as error:
                if monotonic() > grace_ends:
                    self.close()
                    raise DeviceError(f"lost the connection, and {error}") from error
            await asyncio.sleep(_GRACE_STEP)

    async def _connect(self, timeout: float) -> Link:
        self._link = link = await self._end.open(timeout)
        self._replies, self._dropped = 0, False
        if self._startup_delay:
            await asyncio.sleep(self._startup_delay)
        self._first_used = self._last_used = monotonic()
        return link
