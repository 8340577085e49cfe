"""The sink interface, and the bounded queue and thread that keep a slow sink away from the tick."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

from nzpc_daemon.core.tick import TickOrEvent
from nzpc_daemon.system.realtime import Slack

Item = TypeVar("Item")

POLL_SECONDS = 0.05  # consumers poll, because waking a thread would cost the tick a system call
CLOSE_SECONDS = 3.0


class Consumer(ABC, Generic[Item]):
    dropped = 0  # items that were lost because it could not keep up
    failure: str | None = None  # why it gave up, if it did

    @abstractmethod
    def put(self, item: Item) -> None:
        """Take an item."""

    def flush(self) -> None:
        """Called by `Background` whenever its queue has run empty."""

    def close(self) -> None:
        """Finish what was taken."""


# On the wall clock, a sink's `put` must return at once. Wrap any other sink in `Background`.
Sink = Consumer[TickOrEvent]


class Backlog(Generic[Item]):
    """A queue between threads that drops its oldest item when full."""

    def __init__(self, limit: int, slack: Slack) -> None:
        self._items: deque[Item] = deque(maxlen=limit)
        self._slack = slack

    def put(self, item: Item) -> bool:
        """Returns whether an older item was dropped for it."""
        full = len(self._items) == self._items.maxlen
        self._items.append(item)
        return full

    def drain(self) -> Iterator[Item]:
        """The items that are waiting now, each handed over between two ticks. For one thread only."""
        for _ in range(len(self._items)):
            self._slack.wait()
            yield self._items.popleft()


class Background(Consumer[Item]):
    """Runs a consumer in a thread of its own. If it stalls or fails, only its own items are lost."""

    def __init__(self, inner: Consumer[Item], slack: Slack, limit: int = 10_000) -> None:
        self._inner = inner
        self._backlog = Backlog[Item](limit, slack)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name=type(inner).__name__, daemon=True)
        self._thread.start()

    def put(self, item: Item) -> None:
        if self.failure or self._backlog.put(item):
            self.dropped += 1

    def close(self) -> None:
        self._closing.set()
        self._thread.join(CLOSE_SECONDS)
        if self._thread.is_alive():
            self.failure = f"{self._thread.name} is stalled, so its last output is lost"

    def _work(self) -> None:
        try:
            closing = False
            while not closing:
                closing = self._closing.wait(POLL_SECONDS)
                for item in self._backlog.drain():
                    self._inner.put(item)
                self._inner.flush()
                self.failure = self._inner.failure
            self._inner.close()
            self.failure = self._inner.failure
        except Exception as error:
            self.failure = f"{self._thread.name} failed: {error!r}"
