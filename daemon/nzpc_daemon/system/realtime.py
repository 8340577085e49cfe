"""Keeps the interpreter's other work, threads and garbage collection, out of the tick's way."""

import gc
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

_SWITCH_INTERVAL = 1e-4  # how long a thread may keep the interpreter from a tick; Python's default is 5 ms
_LONGEST_WAIT = 0.05

T = TypeVar("T")


class Slack:
    """The time between ticks. A background thread calls `wait` before each small piece of work."""

    def __init__(self) -> None:
        self._due = math.inf  # stays in the past while a tick runs
        self._began = threading.Condition()
        self._ended = False
        self._thread = ThreadPoolExecutor(1, "slow work")

    def begin(self, due: float = math.inf) -> None:
        """The loop is idle until the monotonic time `due`; by default, for good."""
        with self._began:
            self._due = due
            self._began.notify_all()

    def end(self) -> None:
        """No tick will come, so long work is given up."""
        self._ended = True
        self.begin()

    def wait(self, needed: float = 3e-4) -> None:
        """Return at once if no tick is due for `needed` seconds, and otherwise when that tick has ended.

        The wait is bounded, so that a loop that hangs does not also silence the logs.
        """
        if time.monotonic() + needed > self._due:
            with self._began:
                if time.monotonic() + needed > self._due:
                    self._began.wait(_LONGEST_WAIT)

    def submit(self, work: Callable[[], T]) -> Future[T]:
        """Run long `work`, such as a fit, in a thread that waits before each of its function calls."""

        def between_ticks() -> T:
            sys.settrace(lambda *_: sys.exit() if self._ended else self.wait())
            try:
                return work()
            finally:
                sys.settrace(None)

        return self._thread.submit(between_ticks)


@contextmanager
def priority_to_ticks() -> Iterator[None]:
    """Inside, garbage is only collected by `collect_garbage`, which skips all that start-up made."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        gc.unfreeze()
        sys.setswitchinterval(interval)


def collect_garbage() -> None:
    """Do now what the automatic collector would have done by now."""
    young, middle, old = gc.get_count()
    if young > 700:
        gc.collect(2 if old > 10 else 1 if middle > 10 else 0)
