"""Real-time scheduling, without which any other program can hold up a tick for some milliseconds."""

import os
import sys
import threading
from contextlib import suppress


def take_priority(wanted: int) -> int:
    """Give this thread the SCHED_FIFO priority `wanted`, and return the one that it then has; 0 is none.

    The other threads that are running get one less. A tick must wait for whichever of them has the
    interpreter's lock, so no other program may interrupt them either. A priority that the process was started
    with is never lowered, and programs that a driver starts do not inherit one.
    """
    if sys.platform != "linux":
        return 0
    if wanted:
        with suppress(OSError):  # not permitted
            _set_for_all_threads(max(wanted, _current()))
    return _current()


def _current() -> int:
    return os.sched_getparam(0).sched_priority


def _set_for_all_threads(priority: int) -> None:
    os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    for thread in threading.enumerate():
        if thread.native_id and thread is not threading.current_thread():
            with suppress(ProcessLookupError):  # it has just ended
                os.sched_setscheduler(thread.native_id, os.SCHED_FIFO, os.sched_param(max(priority - 1, 1)))
