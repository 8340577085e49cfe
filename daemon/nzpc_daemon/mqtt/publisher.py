"""The daemon's side of MQTT."""

import time
from collections import deque
from collections.abc import Sequence

import aiomqtt
import structlog

from nzpc import Episode
from nzpc_daemon.config import Config, ConfigError
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.core.commands import Inbox
from nzpc_daemon.mqtt import payloads
from nzpc_daemon.mqtt.access import Access, AccessError
from nzpc_daemon.mqtt.command_gate import MAX_BYTES
from nzpc_daemon.mqtt.connection import RETRY_SECONDS, BrokerError, Client, connect, until_one_ends
from nzpc_daemon.mqtt.listener import Listener
from nzpc_daemon.mqtt.outlet import Outlet
from nzpc_daemon.sinks.base import Sink
from nzpc_daemon.system.realtime import Slack

log = structlog.get_logger()

# The status is repeated. That finds a frozen broker, and corrects a late will from an earlier connection.
STATUS_SECONDS = 5.0


class MqttPublisher(Outlet):
    """Events wait for a broker, up to a bound. Telemetry does not, since it would arrive stale."""

    def __init__(
        self,
        config: Config,
        table: MqttTable,
        slack: Slack,
        inbox: Inbox | None = None,
        sinks: Sequence[Sink] = (),
        client_id: str | None = None,
        episodes: Sequence[Episode] = (),
    ) -> None:
        self._client_id = client_id or f"nzpc-{config.name}"
        self._access = Access(table, config.path.parent)
        try:
            self._access.check()
        except AccessError as error:
            raise ConfigError(config.path, str(error)) from None
        super().__init__(config, table, slack, inbox, sinks, episodes)
        self._name = config.name
        self._listener = Listener(self._topic("command"), self._gate)
        self._start("mqtt")

    def _topic(self, leaf: str) -> str:
        return f"nzpc/{self._name}/{leaf}"

    async def _serve(self) -> None:
        will = aiomqtt.Will(self._topic("status"), payloads.status(False, None, "connection lost"), 1, True)
        logged: deque[str] = deque(maxlen=4)  # so that each cause of an outage is logged once
        while True:
            try:
                async with connect(self._access, self._client_id, MAX_BYTES, will) as client:
                    await self._listener.subscribe(client)
                    log.info("publishing to MQTT", broker=self._access.table.address, topic=self._topic("#"))
                    logged.clear()
                    await until_one_ends(self._publish(client), self._listener.listen(client))
                return
            except Exception as error:
                problem = str(error) if isinstance(error, BrokerError) else f"MQTT failed: {error!r}"
                if problem not in logged:
                    logged.append(problem)
                    log.warning(f"{problem}. Control goes on, and the broker is tried again every second")
            retry_at = time.monotonic() + RETRY_SECONDS
            while time.monotonic() < retry_at:
                if self._closed:
                    return
                await self._wait_for_news()
            self._samples.clear()

    async def _publish(self, client: Client) -> None:
        """Each message is awaited until it has left, so the client's unbounded queue never grows."""
        meta, published, repeat_at = None, None, 0.0
        while True:
            if meta is not self._meta:
                await client.publish(self._topic("meta"), meta := self._meta, qos=1, retain=True)
            closed, state, replies = self._closed, self._state, len(self._gate.replies)
            if state != published or time.monotonic() > repeat_at:
                await client.publish(self._topic("status"), payloads.status(True, *state), qos=1, retain=True)
                published, repeat_at = state, time.monotonic() + STATUS_SECONDS
            await self._publish_telemetry(client, sum(map(self._predates_reply, self._samples)))
            for _ in range(replies):  # only those whose effect the status already shows
                reply = payloads.encode(self._gate.replies.popleft())
                await client.publish(self._topic("reply"), reply, qos=1)
            await self._publish_telemetry(client, len(self._samples))
            await self._publish_events(client)
            if closed:
                break
            await self._wait_for_news()
        await client.publish(self._topic("status"), payloads.status(False, *self._state), qos=1, retain=True)

    async def _publish_telemetry(self, client: Client, count: int) -> None:
        for _ in range(count):
            telemetry = payloads.telemetry(self._samples.popleft(), self._names)
            await client.publish(self._topic("telemetry"), telemetry)

    async def _publish_events(self, client: Client) -> None:
        for _ in range(len(self._events)):
            event = self._events[0]  # stays queued until the broker has it
            await client.publish(self._topic("event"), payloads.event(event), qos=1)
            if self._events[0] is event:
                self._events.popleft()
