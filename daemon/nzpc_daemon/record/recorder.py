"""The sink that records a run."""

import os
import threading
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import structlog

from nzpc import Controller
from nzpc_daemon.config import Config
from nzpc_daemon.core.modes import DRIVING, Mode
from nzpc_daemon.core.tick import Event, Level, Tick, TickOrEvent
from nzpc_daemon.persist import StateFiles
from nzpc_daemon.record.blocks import pack_episodes
from nzpc_daemon.record.setup import Setup
from nzpc_daemon.record.store import Store
from nzpc_daemon.record.writer import Checkpoint, Writer
from nzpc_daemon.sinks import Background, Sink
from nzpc_daemon.system.realtime import Slack

log = structlog.get_logger()

_SNAPSHOT_BYTES_PER_TICK = 32  # sets how often a snapshot is taken, and so their share of the file
_FILE_BYTES_PER_TICK = 500  # in a small file, more often than that, so that one is always in it
_FEWEST_TICKS = 200  # between two snapshots


def record_path(config: Config) -> Path:
    return config.state_dir / f"{config.name}.record.sqlite"


def resource(path: Path) -> str:
    """What to claim before recording."""
    return f"the record {os.path.realpath(path)}"


class Recorder(Sink):
    """Ticks must come from the loop's thread, as each ends. Events may come from any.

    Without `slack` the clock is virtual, and the file is written in `put`. Troubles with the file become
    events for the `others`. After `close`, `lost` is the number of ticks and events that are not in it.
    """

    def __init__(
        self,
        path: Path,
        config: Config,
        controller: Controller | None,
        slack: Slack | None = None,
        others: Sequence[Sink] = (),
    ) -> None:
        setup = Setup.of(config, version("nzpc"), virtual=slack is None)
        episodes = pack_episodes(controller.episodes) if controller else None
        store = Store(path, config.record.max_size, setup.to_json(), config.text, episodes)
        self._controller, self._others, self._mode = controller, others, Mode(config.start)
        size = sum(array.nbytes for array in controller.snapshot().values()) if controller else 0
        if len(episodes or b"") > store.largest:
            log.warning("record.max_size is too small for the offline data, so this run will not replay")
        ticks = min(size // _SNAPSHOT_BYTES_PER_TICK, config.record.max_size // _FILE_BYTES_PER_TICK)
        self._between_snapshots = max(_FEWEST_TICKS, ticks)
        self._snapshot_due = self._between_snapshots
        self._ticks = self._events = self.lost = 0
        self._virtual, self._stamp = slack is None, time.time()
        self._counting = threading.Lock()
        self._background: Background[TickOrEvent | Checkpoint] | None = None  # its thread may ask at once
        self._writer = writer = Writer(
            store,
            config.settings,
            slack or Slack(),
            self._announce,
            StateFiles(config).set_aside,
            lambda: self._background.dropped if self._background else 0,
            config.record.commit_every,
        )
        self._background = Background(writer, slack) if slack else None
        self._queue = self._background or writer

    def put(self, item: TickOrEvent) -> None:
        if isinstance(item, Tick):
            self._queue.put(item)
            self._ticks, self._mode, self._stamp = self._ticks + 1, item.mode, item.slot.stamp
            if item.number >= self._snapshot_due and self._controller and item.mode in DRIVING:
                self._snapshot_due = item.number + self._between_snapshots
                self._queue.put(Checkpoint(item.number + 1, self._controller.snapshot()))
        elif item.kind != "record":
            with self._counting:
                self._events += 1
            # Some events bear the wall clock's time, which a virtual clock has left behind.
            self._queue.put(item._replace(stamp=self._stamp) if self._virtual else item)

    def close(self) -> None:
        self._queue.close()
        self.lost = max(self._ticks + self._events - self._writer.written, 0)
        if self._queue.failure:
            log.error(f"the record is incomplete: {self._queue.failure}")

    def _announce(self, level: Level, message: str) -> None:
        event = Event(time.time(), "record", level, message, self._mode)
        self._writer.add_event(event)
        if level == "info":  # the end of a trouble: from here on a replay can take up the run again
            self._snapshot_due = 0
        for sink in self._others:
            sink.put(event)
