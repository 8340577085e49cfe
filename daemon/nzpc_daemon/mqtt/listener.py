"""Receives the `command` topic, and finds out which of its messages are retained."""

import asyncio

from aiomqtt import Message

from nzpc_daemon.mqtt.command_gate import BUSY, RETAINED, CommandGate
from nzpc_daemon.mqtt.connection import MAX_QUEUED, Client


class Listener:
    """A broker marks a message as retained only when it sends it for a new subscription.

    So before it passes commands on, the listener subscribes again, and sees whether one of them comes back.
    """

    def __init__(self, topic: str, gate: CommandGate) -> None:
        self._topic, self._gate = topic, gate
        self._refused: set[bytes] = set()  # the retained command, which is answered once

    async def subscribe(self, client: Client) -> None:
        await client.subscribe(self._topic, qos=1)

    async def listen(self, client: Client) -> None:
        later: list[Message] = []
        while True:
            batch = later or await client.receive()
            fresh = [m.payload for m in batch if m.payload and not m.retain]  # an empty one clears the topic
            later = await self._ask_for_retained(client) if fresh else []
            flooded = len(later) >= MAX_QUEUED  # the broker's answer may have been dropped
            retained = {m.payload for m in batch + later if m.retain and m.topic.value == self._topic}
            for payload in retained - self._refused - set(fresh):
                self._gate.refuse(payload, RETAINED)
            self._refused = retained or self._refused
            for payload in fresh:
                if flooded or payload in retained:
                    self._gate.refuse(payload, BUSY if flooded else RETAINED)
                else:
                    self._gate.take(payload)
                await asyncio.sleep(0)  # gives way to a tick that is due

    async def _ask_for_retained(self, client: Client) -> list[Message]:
        await self.subscribe(client)
        await client.unsubscribe(f"{self._topic}/none")  # changes nothing, and is answered after the rest
        return client.waiting()
