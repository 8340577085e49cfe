"""Keeps replies paired with their requests on a line that has no transaction numbers."""

from collections.abc import Awaitable, Callable

from nzpc_drivers.base import DeviceError
from nzpc_drivers.connection import Connection

Marker = Callable[[], Awaitable[object]]


class Resync:
    """After a request goes unanswered, its reply may still come, and would pass for the next one's.

    A device answers in order. So we send a marker, a harmless request whose reply looks like no other, and
    discard everything before that reply. For a device that has never answered a marker, all we can do is to
    wait for a quiet line.
    """

    def __init__(self, answers_markers: bool = False) -> None:
        self.in_step = False  # the owner clears this whenever a reply is missing, damaged or unasked for
        self._answers_markers = answers_markers
        self._markers_owed = False  # a marker's reply may then be to an earlier marker

    def answered(self) -> None:
        """A request got its own reply, so nothing older can still come."""
        self.in_step = True
        self._markers_owed = False

    async def restore(
        self, connection: Connection, quiet: float, marker: Marker | None, check: Callable[[], None]
    ) -> None:
        """Return once the next reply will be to the next request.

        `marker` sends one and awaits its reply. `check` is called before each wait, and may raise.
        """
        if self.in_step:
            return
        check()
        if marker is None or not await self._mark(connection, marker) or self._markers_owed:
            check()
            await connection.drain(quiet, check)
        self.in_step = True

    async def _mark(self, connection: Connection, marker: Marker) -> bool:
        try:
            await marker()
        except DeviceError:
            self._markers_owed = True
            if self._answers_markers or not connection.is_open:
                raise
            return False
        self._answers_markers = True
        return True
