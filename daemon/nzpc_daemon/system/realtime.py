"""Keeps the interpreter's other work, threads and garbage collection, out of the tick's way."""

import gc
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCH_INTERVAL = 1e-4  # how long a thread may keep the interpreter from a tick; Python's default is 5 ms
_LONGEST_WAIT = 0.05


class Slack:
    """The time between ticks. A background thread calls `wait` before each small piece of work."""

    def __init__(self) -> None:
        self._due = math.inf  # stays in the past while a tick runs
        self._began = threading.Condition()

    def begin(self, due: float = math.inf) -> None:
        """The loop is idle until the monotonic time `due`; by default, for good."""
        with self._began:
            self._due = due
            self._began.notify_all()

    def wait(self, needed: float = 3e-4) -> None:
        """Return at once if no tick is due for `needed` seconds, and otherwise when that tick has ended.

        The wait is bounded, so that a loop that hangs does not also silence the logs.
        """
        with self._began:
            if time.monotonic() + needed > self._due:
                self._began.wait(_LONGEST_WAIT)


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
