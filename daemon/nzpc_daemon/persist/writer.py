"""Saves state from a thread of its own, so that a slow or full disk holds up no tick."""

import threading
from collections.abc import Callable
from functools import partial

import structlog

from nzpc_daemon.core.targets import TargetSchedules
from nzpc_daemon.core.tick import Snapshot
from nzpc_daemon.persist.files import StateFiles
from nzpc_daemon.persist.saved_progress import SavedProgress
from nzpc_daemon.system.realtime import Slack

log = structlog.get_logger()

RETRY_SECONDS = 1.0
CLOSE_SECONDS = 10.0
_PARTS = ("trip latch", "driving mark", "progress", "targets", "learned data")  # most urgent first


class StateWriter:
    """Only the newest version of each part waits, and it is tried again until it is on the disk."""

    def __init__(self, files: StateFiles, slack: Slack) -> None:
        self.files, self._slack = files, slack
        self._wanted: dict[str, Callable[[], None]] = {}  # written by the loop alone
        self._saved: dict[str, Callable[[], None]] = {}  # and this by the thread alone
        self._failing: set[str] = set()
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._work, name="state", daemon=True)
        self._thread.start()

    def keep_trip(self, reason: str | None) -> None:
        self._keep("trip latch", partial(self.files.save_trip, reason))

    def keep_owed(self, owed: bool) -> None:
        self._keep("driving mark", partial(self.files.save_owed, owed))

    def keep_targets(self, schedules: TargetSchedules) -> None:
        self._keep("targets", partial(self.files.save_targets, schedules, schedules.overrides))

    def keep_progress(self, saved: SavedProgress) -> None:
        self._keep("progress", partial(self.files.save_progress, saved))

    def keep_learned(self, snapshot: Snapshot) -> None:
        self._keep("learned data", partial(self.files.save_learned, snapshot))

    def close(self) -> str | None:
        """Save what is waiting, and say what could not be saved."""
        self._closing = True
        self._wake.set()
        self._thread.join(CLOSE_SECONDS)
        lost = " and the ".join(
            part for part in _PARTS if self._wanted.get(part) is not self._saved.get(part)
        )
        return f"the {lost} could not be saved in {self.files.folder}" if lost else None

    def _keep(self, part: str, save: Callable[[], None]) -> None:
        self._wanted[part] = save
        self._wake.set()

    def _work(self) -> None:
        closing = False
        while not closing:
            self._wake.wait(RETRY_SECONDS if self._failing else None)
            self._wake.clear()
            closing = self._closing
            for part in _PARTS:
                if (save := self._wanted.get(part)) and save is not self._saved.get(part):
                    self._slack.wait()
                    self._try(part, save)

    def _try(self, part: str, save: Callable[[], None]) -> None:
        try:
            self.files.folder.mkdir(parents=True, exist_ok=True)
            save()
        except OSError as error:
            if part not in self._failing:
                log.error(
                    f"the {part} cannot be saved; control goes on",
                    folder=str(self.files.folder),
                    cause=error.strerror,
                )
            self._failing.add(part)
            return
        self._saved[part] = save
        if part in self._failing:
            self._failing.remove(part)
            log.info(f"saving the {part} works again")
