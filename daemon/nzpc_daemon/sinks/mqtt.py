"""Publishes status, meta, telemetry and events from a thread of its own. Control never waits for it."""

import asyncio
import contextlib
import threading
import time

import aiomqtt
import structlog

from nzpc_daemon.config import Config
from nzpc_daemon.config.schema import MqttTable
from nzpc_daemon.realtime import Slack
from nzpc_daemon.records import Event, Record, Tick
from nzpc_daemon.sinks import payloads
from nzpc_daemon.sinks.base import CLOSE_SECONDS, Backlog, Sink

log = structlog.get_logger()

POLL_SECONDS = 0.02
RETRY_SECONDS = 1.0
TIMEOUT_SECONDS = 3.0
KEEPALIVE_SECONDS = 10
# The status is repeated. That finds a frozen broker, and corrects a late will from an earlier connection.
STATUS_SECONDS = 5.0


class MqttPublisher(Sink):
    """Events wait for a broker, up to a bound. Telemetry does not, since it would arrive stale."""

    def __init__(self, config: Config, broker: MqttTable, slack: Slack, inbox: object = None) -> None:
        self._name, self._broker = config.name, broker
        self._sensors, self._actuators = list(config.wiring.sensors), list(config.wiring.actuators)
        self._meta = payloads.meta(config)
        self._ticks, self._events = Backlog[Tick](1000, slack), Backlog[Event](200, slack)
        self._state = (config.start, "starting")  # the mode and its reason
        self._reachable = True  # so that an outage is logged once
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="mqtt", daemon=True)
        self._thread.start()

    def put(self, item: Record) -> None:
        if isinstance(item, Tick):
            self._ticks.put(item)
            return
        self._events.put(item)
        if item.kind in ("mode", "stop"):
            self._state = (item.mode, item.message)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(CLOSE_SECONDS)

    def _topic(self, leaf: str) -> str:
        return f"nzpc/{self._name}/{leaf}"

    def _work(self) -> None:
        while True:
            try:
                # A new client and event loop each time: a reused client takes a frozen broker as live.
                asyncio.run(self._connection())
                return
            except Exception as error:
                if self._reachable:
                    message = "no MQTT broker; control goes on, and it is tried again every second"
                    log.warning(message, host=self._broker.host, port=self._broker.port, cause=str(error))
                self._reachable = False
            if self._closing.wait(RETRY_SECONDS):
                return
            self._ticks.clear()

    async def _connection(self) -> None:
        topic, lost = self._topic("status"), payloads.status(False, None, "connection lost")
        async with aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            identifier=f"nzpc-{self._name}",
            will=aiomqtt.Will(topic, lost, qos=1, retain=True),
            timeout=TIMEOUT_SECONDS,
            keepalive=KEEPALIVE_SECONDS,
        ) as client:
            self._reachable = True
            log.info(
                "publishing to MQTT", host=self._broker.host, port=self._broker.port, topic=self._topic("#")
            )
            try:
                await self._publish_until_closed(client)
            except Exception:
                with contextlib.suppress(aiomqtt.MqttError):  # leaving `async with` cancels the will
                    await client.publish(topic, lost, retain=True)
                raise
            await client.publish(topic, payloads.status(False, *self._state), qos=1, retain=True)

    async def _publish_until_closed(self, client: aiomqtt.Client) -> None:
        """Each message is awaited until it has left, so the client's unbounded queue never grows."""
        await client.publish(self._topic("meta"), self._meta, qos=1, retain=True)
        published, repeat_at = None, 0.0
        while True:
            closing, state = self._closing.is_set(), self._state
            if state != published or time.monotonic() > repeat_at:
                await client.publish(self._topic("status"), payloads.status(True, *state), qos=1, retain=True)
                published, repeat_at = state, time.monotonic() + STATUS_SECONDS
            for tick in self._ticks.drain():
                payload = payloads.telemetry(tick, self._sensors, self._actuators)
                await client.publish(self._topic("telemetry"), payload)
            for event in self._events.drain():
                await client.publish(self._topic("event"), payloads.event(event), qos=1)
            if closing:
                return
            await asyncio.sleep(POLL_SECONDS)
