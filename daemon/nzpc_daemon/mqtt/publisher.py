"""The daemon's side of MQTT, in a thread of its own that works between ticks. Control never waits for it."""

import asyncio
import selectors
import threading
import time
from collections import deque
from collections.abc import Sequence

import aiomqtt
import structlog

from nzpc import Episode
from nzpc_daemon.config import Config, ConfigError
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.core.commands import Inbox
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.core.tick import OWED, Event, Tick, TickOrEvent, Unconfirmed
from nzpc_daemon.mqtt import payloads
from nzpc_daemon.mqtt.access import Access, AccessError
from nzpc_daemon.mqtt.command_gate import MAX_BYTES, CommandGate, Reply
from nzpc_daemon.mqtt.connection import RETRY_SECONDS, BrokerError, Client, connect, until_one_ends
from nzpc_daemon.mqtt.decimator import Decimator, Sample
from nzpc_daemon.mqtt.listener import Listener
from nzpc_daemon.sinks.base import CLOSE_SECONDS, Backlog, Sink
from nzpc_daemon.system.realtime import Slack

log = structlog.get_logger()

POLL_SECONDS = 0.02
# The status is repeated. That finds a frozen broker, and corrects a late will from an earlier connection.
STATUS_SECONDS = 5.0


class _BetweenTicks(selectors.DefaultSelector):
    """Holds back every step of its event loop, the client's own included, while a tick is due."""

    def __init__(self, slack: Slack) -> None:
        super().__init__()
        self._slack = slack

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        ready = super().select(timeout)
        self._slack.wait()
        return ready


class MqttPublisher(Sink):
    """Events wait for a broker, up to a bound. Telemetry does not, since it would arrive stale.

    Commands go to `inbox`. One that is refused before that becomes an event for `sinks`, on this thread.
    """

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
        self._name, self._slack, self._sinks = config.name, slack, sinks
        self._meta, self._names = payloads.meta(config, table, episodes), payloads.Names.of(config)
        self._decimator = Decimator(self._names.sensors, config.period, table.telemetry_rate)
        self._gate = CommandGate(inbox if table.commands else None, self._report_refusal)
        self._listener = Listener(self._topic("command"), self._gate)
        self._records = Backlog[TickOrEvent](10_000, slack)
        self._samples, self._events = deque[Sample](maxlen=500), deque[Event](maxlen=200)
        self._state = (Mode.STANDBY, "starting", Unconfirmed())  # as the status gives it
        self._news = asyncio.Event()
        self._closing = self._closed = False  # asked to close; and every record has been sorted since
        self._thread = threading.Thread(target=self._work, name="mqtt", daemon=True)
        self._thread.start()

    def put(self, item: TickOrEvent) -> None:
        self._records.put(item)

    def close(self) -> None:
        self._closing = True
        self._thread.join(CLOSE_SECONDS)

    def _topic(self, leaf: str) -> str:
        return f"nzpc/{self._name}/{leaf}"

    def _report_refusal(self, message: str, details: Reply) -> None:
        event = Event(time.time(), "refused", "warning", message, self._state[0], details)
        for sink in self._sinks:
            sink.put(event)

    def _work(self) -> None:
        selector = _BetweenTicks(self._slack)
        with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner:
            runner.run(until_one_ends(self._sort_records(), self._stay_connected()))

    async def _sort_records(self) -> None:
        """Runs with or without a broker, so that the totals count every tick."""
        while True:
            closing = self._closing
            for record in self._records.drain():
                if not isinstance(record, Tick):
                    self._take_event(record)
                elif sample := self._decimator.add(record):
                    self._samples.append(sample)
            if closing and (sample := self._decimator.flush()):
                self._samples.append(sample)
            self._gate.report_the_rest()
            self._closed = closing
            self._news.set()
            await asyncio.sleep(POLL_SECONDS)

    def _take_event(self, event: Event) -> None:
        self._events.append(event)
        mode, reason, unconfirmed = self._state
        if event.kind == "mode":
            self._state = (event.mode, event.message, unconfirmed)
        elif event.kind == OWED:
            self._state = (mode, reason, Unconfirmed.of(event))
        elif event.kind == "stop":
            self._state = (event.mode, event.message, Unconfirmed.of(event))
        elif event.kind == "command" and event.data:
            self._gate.answer(event.data["command"]["id"], event.data["error"])
            self._decimator.hurry()

    async def _stay_connected(self) -> None:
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
        await client.publish(self._topic("meta"), self._meta, qos=1, retain=True)
        published, repeat_at = None, 0.0
        while True:
            closed, state, replies = self._closed, self._state, len(self._gate.replies)
            if state != published or time.monotonic() > repeat_at:
                await client.publish(self._topic("status"), payloads.status(True, *state), qos=1, retain=True)
                published, repeat_at = state, time.monotonic() + STATUS_SECONDS
            for _ in range(replies):  # only those whose effect the status already shows
                reply = payloads.encode(self._gate.replies.popleft())
                await client.publish(self._topic("reply"), reply, qos=1)
            for _ in range(len(self._samples)):
                telemetry = payloads.telemetry(self._samples.popleft(), self._names)
                await client.publish(self._topic("telemetry"), telemetry)
            await self._publish_events(client)
            if closed:
                break
            await self._wait_for_news()
        await client.publish(self._topic("status"), payloads.status(False, *self._state), qos=1, retain=True)

    async def _publish_events(self, client: Client) -> None:
        for _ in range(len(self._events)):
            event = self._events[0]  # stays queued until the broker has it
            await client.publish(self._topic("event"), payloads.event(event), qos=1)
            if self._events[0] is event:
                self._events.popleft()

    async def _wait_for_news(self) -> None:
        await self._news.wait()
        self._news.clear()
