"""The time before there is a loop, in which data is read and fitted. The rig is not left alone in it."""

import asyncio
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import structlog

from nzpc_daemon.persist import StateFiles
from nzpc_daemon.runtime.lifecycle import SAFE_PATIENCE, safe_values_in_words
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.sinks.logs import logging_to_stderr
from nzpc_daemon.system import lock
from nzpc_daemon.system.realtime import Slack
from nzpc_daemon.system.sd_notify import SdNotifier

log = structlog.get_logger()

_POLL_SECONDS = 0.02
_NOTIFY_SECONDS = 1.0


@contextmanager
def starting_up(rig: Rig, files: StateFiles, doing: str) -> Iterator[None]:
    """Holds the rig, and keeps systemd waiting, while the body does slow work that may fail.

    Safe values that the last run left owed come first. The body begins once they are written, or after
    SAFE_PATIENCE; they are then tried for as long as it lasts. What is still owed passes to the loop.
    """
    paid, over = threading.Event(), threading.Event()
    with ExitStack() as stack:
        stack.enter_context(lock.claim([*rig.resources, files.resource]))
        if owed := files.load_owed() or files.load_trip() is not None:
            stack.enter_context(logging_to_stderr(Slack()))
        threads = stack.enter_context(ThreadPoolExecutor(thread_name_prefix="startup"))
        stack.callback(over.set)
        threads.submit(_keep_systemd_waiting, doing, over)
        paying = threads.submit(asyncio.run, _pay(rig, files, paid, over)) if owed else None
        if paying:
            paid.wait(SAFE_PATIENCE)
        yield
    if paying:
        paying.result()  # a driver's bug is raised here


def _keep_systemd_waiting(doing: str, over: threading.Event) -> None:
    notifier = SdNotifier.from_environment()
    notifier.starting(doing)
    while not over.wait(_NOTIFY_SECONDS):
        notifier.starting(doing)


async def _pay(rig: Rig, files: StateFiles, paid: threading.Event, over: threading.Event) -> None:
    rig.owe()
    while rig.driven and not over.is_set():  # noqa: ASYNC110 - `over` belongs to another thread
        await asyncio.sleep(_POLL_SECONDS)
    await rig.settle(0)
    (log.error if rig.problem else log.info)(f"after the last run, {safe_values_in_words(rig)}")
    await rig.close()
    with suppress(OSError):  # the run itself reports a folder that cannot be written
        files.save_owed(rig.driven)
    paid.set()
