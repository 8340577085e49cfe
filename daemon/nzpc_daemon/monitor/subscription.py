"""Feeds a `Fleet` from a broker, and carries commands to its rigs."""

import asyncio
import json
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import aiomqtt
from pydantic import ValidationError

from nzpc_daemon.errors import RunError
from nzpc_daemon.monitor.fleet import LEAVES, Fleet
from nzpc_daemon.monitor.messages import MAX_BYTES, Reply
from nzpc_daemon.mqtt.access import Access
from nzpc_daemon.mqtt.connection import RETRY_SECONDS, BrokerError, Client, connect, until_one_ends

PROBE_SECONDS = 2.0
REPLY_SECONDS = 5.0  # plus two periods, since a command is applied between ticks


class Subscription:
    def __init__(self, access: Access, rig: str | None = None) -> None:
        self.fleet = Fleet()
        self.address = access.table.address
        self.settled = asyncio.Event()  # set once what the broker retains has arrived
        self._access, self._only = access, rig
        self._topics = [
            (f"nzpc/{rig or '+'}/{leaf}", int(leaf != "telemetry")) for leaf in (*LEAVES, "reply")
        ]
        self._client: Client | None = None
        self._awaited: dict[tuple[str, object], asyncio.Future[Reply]] = {}

    async def follow(self) -> None:
        """Follow the broker for one connection. Ends only by raising BrokerError."""
        try:
            async with connect(self._access, f"nzpc+{secrets.token_hex(6)}", MAX_BYTES) as client:
                self._client = client
                self.fleet.connected(time.monotonic())
                await until_one_ends(self._read(client), self._subscribe_and_probe(client))
        except BrokerError as error:
            self.fleet.problem = str(error)
            raise
        finally:
            self._client = None

    async def follow_for_good(self, tell: Callable[[str], None] | None = None) -> NoReturn:
        """`tell` hears of each new cause for having no connection."""
        while True:
            before = self.fleet.problem
            with suppress(BrokerError):
                await self.follow()
            if tell and self.fleet.problem != before:
                tell(f"{self.fleet.problem}. It is tried again every second.")
            await asyncio.sleep(RETRY_SECONDS)

    async def send(
        self, name: str, fields: dict[str, Any], sender: str, timeout: float | None = None
    ) -> Reply:
        """Send a command once, and return its reply or raise RunError. `sender` begins its id."""
        rig, client = self.fleet.rigs.get(name), self._client
        if client is None:
            raise BrokerError(f"not sent: {self.fleet.problem}")
        if rig is None or rig.status is None:
            raise RunError(f"not sent: the broker holds no status for {name}")
        state, detail = rig.condition(time.monotonic())
        if state == "offline":
            raise RunError(f"not sent: {name} is offline ({detail})")
        timeout = timeout or REPLY_SECONDS + 2 * (rig.meta.period if rig.meta else 0)
        command_id = f"{sender}-{secrets.token_hex(5)}"
        reply = self._awaited[name, command_id] = asyncio.get_running_loop().create_future()
        try:
            await client.publish(f"nzpc/{name}/command", json.dumps({**fields, "id": command_id}), qos=1)
            return await asyncio.wait_for(reply, timeout)
        except (TimeoutError, aiomqtt.MqttError):
            advice = "it may still be applied, so check the rig's status, and the broker's access list"
            raise RunError(f"no reply from {name} within {timeout:.3g} s; {advice}") from None
        finally:
            del self._awaited[name, command_id]

    async def _subscribe_and_probe(self, client: Client) -> None:
        await client.subscribe(self._topics)
        while True:
            await client.unsubscribe("nzpc/none")  # changes nothing, but a frozen broker does not answer it
            self._take(client.waiting())
            self.settled.set()
            await asyncio.sleep(PROBE_SECONDS)

    async def _read(self, client: Client) -> None:
        while True:
            self._take(await client.receive())

    def _take(self, messages: list[aiomqtt.Message]) -> None:
        for message in messages:
            name, _, leaf = message.topic.value.removeprefix("nzpc/").partition("/")
            if self._only not in (None, name):  # amqtt also sends retained messages that were not asked for
                continue
            if leaf != "reply":
                self.fleet.take(name, leaf, message.payload, message.retain, time.monotonic())
            elif self._awaited:
                with suppress(ValidationError):
                    reply = Reply.model_validate_json(message.payload)
                    if (awaited := self._awaited.get((name, reply.id))) and not awaited.done():
                        awaited.set_result(reply)
