"""Real-time scheduling, without which any other program can hold up a tick for some milliseconds."""

import os
import sys
import threading
from contextlib import suppress

import structlog

log = structlog.get_logger()


def take_priority(wanted: int) -> int:
    """Give this thread the SCHED_FIFO priority `wanted`, and return the one that it then has; 0 is none.

    Every other thread gets one less, whenever it starts. A tick must wait for whichever of them has the
    interpreter's lock, so no other program may interrupt them either. A priority that the process was started
    with is never lowered, and programs that a driver starts do not inherit one.
    """
    if wanted and sys.platform == "linux":
        with suppress(OSError):  # not permitted
            _set_for_all_threads(max(wanted, _current()))
    if (granted := _current()) < wanted:
        log.warning(
            f"real-time priority {wanted} is not permitted, so other programs can delay a tick. "
            f"Run it as a service or raise `ulimit -r` to {wanted}; priority = 0 in the config does without"
        )
    return granted


def _current() -> int:
    return os.sched_getparam(0).sched_priority if sys.platform == "linux" else 0


def _set_for_all_threads(priority: int) -> None:
    _set(0, priority)
    lower = max(priority - 1, 1)

    def on_start(*_: object) -> None:
        sys.setprofile(None)
        with suppress(OSError):
            _set(0, lower)

    # The kernel starts a thread at ordinary priority, so each takes its own. The profile hook is the first
    # thing that a thread runs, a library's or a driver's too. One that is already past it is listed below.
    threading.setprofile(on_start)
    for thread in threading.enumerate():
        if thread.native_id and thread is not threading.current_thread():
            with suppress(ProcessLookupError):  # it has just ended
                _set(thread.native_id, lower)


def _set(thread: int, priority: int) -> None:
    os.sched_setscheduler(thread, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
