"""From records to rows, and from rows to the file for as long as it takes them."""

import json
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nzpc import Settings
from nzpc_daemon.core.tick import Event, Level, Snapshot, Tick, TickOrEvent
from nzpc_daemon.errors import RunError
from nzpc_daemon.record.blocks import Packer
from nzpc_daemon.record.schema import BlockRow, EventRow, ForeignError, Row, size_of
from nzpc_daemon.record.store import Store
from nzpc_daemon.sinks.base import Consumer
from nzpc_daemon.system.realtime import Slack

COMMIT_SECONDS = 0.5  # by default, and after a change of mode; also between two looks for a moved file
QUIET_SECONDS = 5.0  # without a failure, before a trouble counts as over
MOST_WAITING = 4_000_000  # bytes of rows that are held while the file cannot be written
_LARGEST_BLOCK = 64_000  # bytes, before compression


class Checkpoint(NamedTuple):
    before: int  # the number of the tick that follows
    state: Snapshot


class Writer(Consumer[TickOrEvent | Checkpoint]):
    """A trouble with the file costs at most the oldest rows that wait for it, and is announced once."""

    def __init__(
        self,
        store: Store,
        settings: Settings,
        slack: Slack,
        announce: Callable[[Level, str], None],
        set_aside: Callable[[Path], Path],
        dropped_before: Callable[[], int],
        commit_every: float | None,
    ) -> None:
        self._store, self._packer, self._slack = store, Packer(settings), slack
        self._announce, self._dropped_before = announce, dropped_before
        self._set_aside: Callable[[Path], Path] | None = set_aside
        self._waiting: deque[Row] = deque()
        self._waiting_size = self._next_tick = self._lost_seen = self._lost_announced = 0
        self._checkpoint: Checkpoint | None = None
        self._commit_due, self._snapshot_refused = 0.0, False
        self._commit_every, self._check_due = commit_every or COMMIT_SECONDS, 0.0
        self._trouble: str | None = None
        self._troubled_at = -math.inf
        self.written = 0  # ticks and events

    @property
    def lost(self) -> int:
        return self.dropped + self._dropped_before()

    def put(self, item: TickOrEvent | Checkpoint) -> None:
        if isinstance(item, Tick):
            self._add_tick(item)
        elif isinstance(item, Event):
            self.add_event(item)
            if item.kind == "mode":  # a trip is what the record will be opened for
                self._commit_due = min(self._commit_due, time.monotonic() + COMMIT_SECONDS)
        else:
            self._checkpoint = item
        self.flush()

    def add_event(self, event: Event) -> None:
        message = event.message.encode(errors="replace").decode()  # SQLite refuses a lone surrogate
        data = None if event.data is None else json.dumps(event.data, default=str)
        self._hold(EventRow(event.stamp, event.kind, event.level, message, event.mode.value, data))

    def flush(self) -> None:
        if (now := time.monotonic()) >= self._check_due:
            self._check_due = now + COMMIT_SECONDS
            self._store.notice_move()
        if now >= self._commit_due:
            self._seal()
            self._commit()
            self._review()

    def close(self) -> None:
        self._seal()
        self._commit()
        self.dropped += sum(map(_count, self._waiting))
        if self._trouble or self.lost > self._lost_announced:
            cause = f" ({self._trouble})" if self._trouble else ""
            self._announce("warning", f"the record lacks {self.lost:,} ticks and events of this run{cause}")
            self._commit()
        self._store.close()

    def _add_tick(self, tick: Tick) -> None:
        state, checkpoint, self._checkpoint = tick.restored, self._checkpoint, None
        if state is None and checkpoint and checkpoint.before == tick.number:
            state = checkpoint.state
        if state is not None or tick.number != self._next_tick or self._packer.size > _LARGEST_BLOCK:
            self._seal()
        self._packer.add(tick, state)
        self._next_tick = tick.number + 1
        if self._waiting_size > self._store.batch and not self._trouble:
            self._commit()

    def _seal(self) -> None:
        if self._packer.size:
            self._slack.wait()
            block = self._packer.seal()
            if block.state and size_of(block) > self._store.largest:
                block = block._replace(state=None)
                if not self._snapshot_refused:
                    self._announce(
                        "warning", "record.max_size is too small for the snapshots that replay needs"
                    )
                self._snapshot_refused = True
            self._hold(block)

    def _hold(self, row: Row) -> None:
        self._waiting.append(row)
        self._waiting_size += size_of(row)
        while self._trouble and self._waiting_size > MOST_WAITING and len(self._waiting) > 1:
            self.dropped += self._release()

    def _release(self) -> int:
        row = self._waiting.popleft()
        self._waiting_size -= size_of(row)
        return _count(row)

    def _commit(self) -> None:
        self._commit_due = time.monotonic() + self._commit_every
        while self._waiting:
            batch, size = list[Row](), 0
            for row in self._waiting:
                size += size_of(row)
                if batch and size > self._store.batch:
                    break
                batch.append(row)
            self._slack.wait()
            try:
                self._store.write(batch, self.lost)
            except ForeignError as error:
                if not self._start_over(str(error)):
                    return
            except (OSError, sqlite3.Error) as error:
                self._note_trouble(getattr(error, "strerror", None) or str(error))
                return
            else:
                self.written += sum(self._release() for _ in batch)

    def _start_over(self, problem: str) -> bool:
        """Only once in a run, or a failing disk would be filled with files that are set aside."""
        path = self._store.path
        self._store.disconnect()
        try:
            if self._set_aside is None:
                raise RunError(f"it {problem}; move it away")
            aside = self._set_aside(path)
        except RunError as error:
            self._note_trouble(str(error))
            return False
        self._set_aside = None
        for suffix in ("-wal", "-shm", "-journal"):
            with suppress(OSError):
                Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
        self._announce("warning", f"the record {problem}. It is set aside as {aside}, and a new one begins")
        return True

    def _note_trouble(self, cause: str) -> None:
        known, self._trouble, self._troubled_at = self._trouble, cause, time.monotonic()
        if not known:
            self._announce("warning", f"{self._store.path} cannot be written: {cause}; control goes on")

    def _review(self) -> None:
        lost = self.lost
        if lost > self._lost_seen:
            self._note_trouble(self._trouble or "the disk is too slow")
            if self._lost_seen == self._lost_announced:
                self._announce("warning", "the record is losing ticks and events")
            self._lost_seen = lost
        elif self._trouble and not self._waiting and time.monotonic() - self._troubled_at >= QUIET_SECONDS:
            count, self._lost_announced, self._trouble = lost - self._lost_announced, lost, None
            self._announce("info", f"the record works again; ticks and events lost: {count:,}")


def _count(row: Row) -> int:
    """The ticks and events in it. What the record says of itself is not counted."""
    return row.length if isinstance(row, BlockRow) else int(row.kind != "record")
