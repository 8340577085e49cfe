"""What a broker and the local socket have in common: the messages that wait to go out, and the commands."""

import asyncio
import selectors
import threading
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from nzpc import Episode
from nzpc_daemon.config import Config
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.core.commands import Inbox
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.core.tick import OWED, PERIOD, Event, Tick, TickOrEvent, Unconfirmed
from nzpc_daemon.mqtt import payloads
from nzpc_daemon.mqtt.command_gate import CommandGate, Reply
from nzpc_daemon.mqtt.connection import until_one_ends
from nzpc_daemon.mqtt.decimator import Decimator, Sample
from nzpc_daemon.sinks.base import CLOSE_SECONDS, Backlog, Sink
from nzpc_daemon.system.realtime import Slack

POLL_SECONDS = 0.02


class _BetweenTicks(selectors.DefaultSelector):
    """Holds back every step of its event loop, the client's own included, while a tick is due."""

    def __init__(self, slack: Slack) -> None:
        super().__init__()
        self._slack = slack

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        ready = super().select(timeout)
        self._slack.wait()
        return ready


class Outlet(Sink):
    """Works between ticks, in a thread of its own that `_start` starts. Control never waits for it.

    Commands go to `inbox`. One that is refused before that becomes an event for `sinks`, on this thread.
    """

    def __init__(
        self,
        config: Config,
        table: MqttTable,
        slack: Slack,
        inbox: Inbox | None,
        sinks: Sequence[Sink],
        episodes: Sequence[Episode],
    ) -> None:
        self._slack, self._sinks = slack, sinks
        self._meta_at: Callable[[float], bytes] = lambda period: payloads.meta(
            replace(config, period=period), table, episodes
        )
        self._meta, self._names = self._meta_at(config.period), payloads.Names.of(config)
        self._decimator = Decimator(self._names.sensors, config.period, table.telemetry_rate)
        self._gate = CommandGate(inbox if table.commands else None, self._report_refusal)
        self._records = Backlog[TickOrEvent](10_000, slack)
        self._samples, self._events = deque[Sample](maxlen=500), deque[Event](maxlen=200)
        self._state = (Mode.STANDBY, "starting", Unconfirmed())  # as the status gives it
        self._ticks = self._ticks_at_reply = 0  # those that had run; and when a command was last answered
        self._news = asyncio.Event()
        self._closing = self._closed = False  # asked to close; and every record has been sorted since

    def put(self, item: TickOrEvent) -> None:
        self._records.put(item)

    def close(self) -> None:
        self._closing = True
        self._thread.join(CLOSE_SECONDS)

    @abstractmethod
    async def _serve(self) -> None:
        """Send what waits, until `_closed`. Telemetry from before a command must precede its reply."""

    def _start(self, name: str) -> None:
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def _report_refusal(self, message: str, details: Reply) -> None:
        event = Event(time.time(), "refused", "warning", message, self._state[0], details)
        for sink in self._sinks:
            sink.put(event)

    def _work(self) -> None:
        selector = _BetweenTicks(self._slack)
        with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner:
            runner.run(until_one_ends(self._sort_records(), self._serve()))

    async def _sort_records(self) -> None:
        """Runs whether or not anyone listens, so that the totals count every tick."""
        while True:
            closing = self._closing
            for record in self._records.drain():
                if isinstance(record, Tick):
                    self._ticks = record.number + 1
                    if sample := self._decimator.add(record):
                        self._samples.append(sample)
                else:
                    self._take_event(record)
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
        elif event.kind == PERIOD and event.data:
            self._meta = self._meta_at(event.data["period"])
            self._decimator.retime(event.data["period"])
        elif event.kind == "command" and event.data:
            self._gate.answer(event.data["command"]["id"], event.data["error"])
            self._decimator.hurry()
            if event.data["ok"]:
                self._ticks_at_reply = self._ticks

    def _predates_reply(self, sample: Sample) -> bool:
        return sample.tick.number < self._ticks_at_reply

    async def _wait_for_news(self) -> None:
        await self._news.wait()
        self._news.clear()
