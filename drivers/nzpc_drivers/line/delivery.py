"""What can be known of a safe value that its device does not confirm.

None of it shows that the device obeyed. It keeps a value that cannot have arrived from counting as sent.
"""

from collections.abc import Mapping, Sequence

from nzpc_drivers.base import DeviceError
from nzpc_drivers.connection import Connection
from nzpc_drivers.line.dialogue import Dialogue
from nzpc_drivers.line.options import Sync
from nzpc_drivers.line.stream import Stream


class Delivery:
    """`queries` are the sensors', each with a pattern for every line of its reply."""

    def __init__(
        self, connection: Connection, sync: Sync | None, queries: Mapping[str, Sequence[str]]
    ) -> None:
        self._connection, self._any_reply = connection, sync is None
        self._harmless = (sync.send, [f".*(?:{sync.expect})"]) if sync else next(iter(queries.items()), None)

    async def follow(self, dialogue: Dialogue) -> None:
        """After each command. A reply to a harmless query shows that what went before it came through.

        The device may answer the command although the config expects nothing, so that may come first.
        """
        connection = self._connection
        stayed_open = await connection.see_off()
        if self._harmless:
            (query, patterns), renewals = self._harmless, connection.renewals
            expected = [".*"] * len(patterns) if self._any_reply else patterns
            lines = await dialogue.ask(query, expected, among_others=True)
            if stayed_open and connection.renewals != renewals:
                raise DeviceError(f"{connection.name} closed the connection during a write")
            if not all(map(dialogue.fits, patterns, lines)):  # a failed probe, or a box that says it is busy
                await connection.see_off()

    async def shows_life(self, dialogue: Dialogue) -> bool:
        """After the last command: whether the device has been heard since."""
        if self._harmless:
            return True
        heard = isinstance(dialogue, Stream) and await dialogue.goes_on()
        await self._connection.see_off(admitted=True)
        return heard
