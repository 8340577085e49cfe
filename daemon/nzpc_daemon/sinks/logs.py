"""Logs on stderr: readable on a terminal, JSON elsewhere. A log call only queues, so it never blocks."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, NoReturn

import structlog
from structlog.typing import EventDict

from nzpc_daemon.core.tick import Event, TickOrEvent
from nzpc_daemon.sinks.base import Background, Consumer, Sink
from nzpc_daemon.system.realtime import Slack

log = structlog.get_logger()


class EventLog(Sink):
    def put(self, item: TickOrEvent) -> None:
        if isinstance(item, Event):
            getattr(log, item.level)(item.message, kind=item.kind, mode=item.mode.value)


class _Stderr(Consumer[EventDict]):
    def __init__(self) -> None:
        self._terminal = os.isatty(2)
        colors = not os.environ.get("NO_COLOR")
        readable = structlog.dev.ConsoleRenderer(
            colors=colors, exception_formatter=structlog.dev.plain_traceback
        )
        self._render = readable if self._terminal else structlog.processors.JSONRenderer()

    def put(self, item: EventDict) -> None:
        when = datetime.fromtimestamp(item["timestamp"], UTC)
        item["timestamp"] = f"{when.astimezone():%H:%M:%S}" if self._terminal else when.isoformat()
        line = f"{self._render(None, '', item)!s}\n"
        with contextlib.suppress(OSError):
            if self._terminal:
                sys.stderr.write(line)  # a live view replaces sys.stderr, to keep the logs above itself
            else:
                os.write(2, line.encode())  # holds no lock that the exit would wait for, if the pipe stalls


class _FromLibraries(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log.log(record.levelno, record.getMessage(), logger=record.name, exc_info=record.exc_info)


@contextlib.contextmanager
def logging_to_stderr(slack: Slack, level: int = logging.INFO) -> Iterator[None]:
    writer = Background(_Stderr(), slack, limit=1000)

    def enqueue(_logger: Any, _method: str, entry: EventDict) -> NoReturn:
        entry["timestamp"] = time.time()
        if writer.dropped:
            entry["lines_dropped"] = writer.dropped
        writer.put(entry)
        raise structlog.DropEvent

    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.format_exc_info, enqueue],
        wrapper_class=structlog.make_filtering_bound_logger(level),
    )
    logging.basicConfig(handlers=[_FromLibraries()], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    # It would repeat, at every attempt, what the daemon reports once as a fault.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        writer.close()
