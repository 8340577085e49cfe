"""Runs the command of `[notify]`. Whatever that does, it touches nothing of the run."""

import json
import math
import os
import signal
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import structlog

from nzpc_daemon.config.notify import NotifyTable, Occasion
from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.core.modes import TRIPPED
from nzpc_daemon.core.tick import OWED, PROGRAM, Event, TickOrEvent
from nzpc_daemon.sinks.base import POLL_SECONDS, Sink
from nzpc_daemon.system.realtime import Slack

log = structlog.get_logger()

LONGEST_GOODBYE = 10.0  # seconds for which a daemon that ends waits for its commands
_MOST_INPUT, _MOST_ERRORS = 2000, 300  # characters of the message, which then fits a pipe; bytes of stderr


def occasion_of(event: Event) -> Occasion | None:
    data, trouble = event.data or {}, event.level != "info"
    if event.kind == "mode" and event.mode is TRIPPED:
        return "trip"
    if event.kind == "violation" and trouble:
        return "violation"
    if event.kind in ("fault", "probe") and trouble:
        return "probe"
    if event.kind in (OWED, "stop") and data.get("owed"):
        return "owed"
    if event.kind == PROGRAM and data.get("state") in ("finished", "stopped", "failed"):
        return "program"
    return None


@dataclass
class _Line:
    """One occasion's. Each has its own, so that a flood of one kind holds up no other."""

    waiting: Event | None = None
    skipped: int = 0  # events that `waiting` has replaced
    started: float = -math.inf
    process: subprocess.Popen[bytes] | None = None
    errors: bytes = b""


class Notifier(Sink):
    """An event that comes too soon waits for its turn, and a later one of its kind replaces it."""

    def __init__(self, table: NotifyTable, rig: str, folder: Path, slack: Slack) -> None:
        self._table, self._rig, self._folder, self._slack = table, rig, folder, slack
        self._lines = {occasion: _Line() for occasion in table.on}
        self._adding = threading.Lock()
        self._give_up = math.inf
        self._thread = threading.Thread(target=self._work, name="notify", daemon=True)
        self._thread.start()

    def put(self, item: TickOrEvent) -> None:
        if (
            isinstance(item, Event)
            and (occasion := occasion_of(item))
            and (line := self._lines.get(occasion))
        ):
            with self._adding:
                line.skipped, line.waiting = line.skipped + (line.waiting is not None), item

    def close(self) -> None:
        self._give_up = time.monotonic() + LONGEST_GOODBYE
        self._thread.join(LONGEST_GOODBYE + 1)

    def _work(self) -> None:
        while True:
            closing = self._give_up < math.inf
            for occasion, line in self._lines.items():
                self._tend(occasion, line, closing)
            if closing and not any(line.process or line.waiting for line in self._lines.values()):
                return
            time.sleep(POLL_SECONDS)

    def _tend(self, occasion: Occasion, line: _Line, closing: bool) -> None:
        if line.process:
            self._reap(occasion, line, line.process)
        if line.waiting and not line.process and (closing or self._due(line)):
            self._launch(occasion, line, self._notice(occasion, line))

    def _due(self, line: _Line) -> bool:
        return time.monotonic() >= line.started + self._table.min_interval

    def _notice(self, occasion: Occasion, line: _Line) -> bytes:
        with self._adding:
            event, skipped, line.waiting, line.skipped = line.waiting, line.skipped, None, 0
        assert event is not None
        notice = {
            "rig": self._rig, "kind": occasion, "time": event.stamp, "level": event.level,
            "message": reworded(event.message)[:_MOST_INPUT], "mode": event.mode, "data": event.data,
            "skipped": skipped,
        }  # fmt: skip
        return json.dumps(notice, ensure_ascii=False).encode(errors="replace") + b"\n"

    def _launch(self, occasion: Occasion, line: _Line, notice: bytes) -> None:
        line.errors, line.started = b"", time.monotonic()
        environment = {k: v for k, v in os.environ.items() if k != "NOTIFY_SOCKET"}
        self._slack.wait()
        blocked = signal.pthread_sigmask(signal.SIG_SETMASK, ())  # a child would inherit the daemon's mask
        try:
            line.process = process = subprocess.Popen(
                [os.path.expanduser(self._table.command[0]), *self._table.command[1:]],
                cwd=self._folder, env=environment, start_new_session=True, bufsize=0,
                stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE,
            )  # fmt: skip
        except OSError as error:
            _warn(occasion, f"cannot be run: {error.strerror}")
            return
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        assert process.stdin and process.stderr
        for pipe in (process.stdin, process.stderr):
            os.set_blocking(pipe.fileno(), False)
        with suppress(OSError), process.stdin:  # it need not read
            process.stdin.write(notice)

    def _reap(self, occasion: Occasion, line: _Line, process: subprocess.Popen[bytes]) -> None:
        assert process.stderr
        status, now = process.poll(), time.monotonic()
        line.errors = (line.errors + (process.stderr.read(65_536) or b""))[-_MOST_ERRORS:]
        if status is None:
            if now < min(line.started + self._table.timeout, self._give_up):
                return
            with suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGKILL)
                process.wait(POLL_SECONDS)
            _warn(occasion, f"was killed after {now - line.started:.3g} s")
        elif status:
            _warn(occasion, f"exited with status {status}: {line.errors.decode(errors='replace').strip()}")
        process.stderr.close()
        line.process = None


def _warn(occasion: Occasion, problem: str) -> None:
    log.warning(f"the command of [notify] {problem}".removesuffix(": "), occasion=occasion)
