"""Real-time scheduling, without which any other program can hold up a tick for some milliseconds."""

import os
import sys
import threading
from contextlib import suppress

import structlog

log = structlog.get_logger()


def take_priority(wanted: int) -> int:
    """Give this thread the SCHED_FIFO priority `wanted`, and return the one that it then has; 0 is none.

    The other threads that are running get one less. A tick must wait for whichever of them has the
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
    os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    for thread in threading.enumerate():
        if thread.native_id and thread is not threading.current_thread():
            with suppress(ProcessLookupError):  # it has just ended
                os.sched_setscheduler(thread.native_id, os.SCHED_FIFO, os.sched_param(max(priority - 1, 1)))
