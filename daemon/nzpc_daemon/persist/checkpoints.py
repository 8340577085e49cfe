"""The loop's side of the state: what it starts from, and when a snapshot is taken."""

import math

import structlog

from nzpc import Controller
from nzpc_daemon.core.modes import TRIPPED, Modes
from nzpc_daemon.core.targets import TargetSchedules
from nzpc_daemon.core.tick import Snapshot
from nzpc_daemon.persist.saved_targets import overrides_in_words
from nzpc_daemon.persist.writer import StateWriter

log = structlog.get_logger()


class Checkpoints:
    """Without a writer nothing is read or written. Without a controller, nothing learned is."""

    def __init__(self, controller: Controller | None, writer: StateWriter | None, save_every: float) -> None:
        self._controller, self._writer = controller, writer
        self._save_every = self._due = save_every if writer else math.inf
        self._trusted: Snapshot | None = None  # the latest snapshot from a time when no sensor was suspect
        self._to_restore: Snapshot | None = None
        self._latched = False
        self._watching: bool | None = None
        self.owed = False  # whether the rig is noted as still to be given its safe values

    def recall(self, modes: Modes, schedules: TargetSchedules) -> None:
        if writer := self._writer:
            if (reason := writer.files.load_trip()) is not None:
                self._latched = True
                modes.mode, modes.reason = TRIPPED, reason
            self.owed = writer.files.load_owed()
            schedules.override(writer.files.load_targets(schedules))
            if self._controller and writer.files.load_learned(self._controller.restore):
                self._to_restore = self._controller.snapshot()  # migrated, so that it is learned only once
        if self._controller:
            self._trusted = self._controller.snapshot()
        for note in (*overrides_in_words(schedules), *schedules.beyond_limits()):
            log.warning(note)

    def note_mode(self, modes: Modes) -> None:
        tripped = modes.mode is TRIPPED
        if self._writer and tripped != self._latched:
            self._writer.keep_trip(modes.reason if tripped else None)
        self._latched = tripped

    def note_owed(self, owed: bool) -> None:
        if self._writer and owed != self.owed:
            self._writer.keep_owed(owed)
        self.owed = owed

    def note_watching(self, watching: bool, drives: bool) -> None:
        """The mark must be gone before the rig is driven, so it is not left to the writer's thread."""
        if self._writer and (watching or drives) and watching != self._watching:
            self._writer.files.save_watching(watching)
            self._watching = watching

    def note_targets(self, schedules: TargetSchedules) -> None:
        if self._writer:
            self._writer.keep_targets(schedules)

    def due(self, time: float) -> bool:
        return time >= self._due

    def checkpoint(self, time: float) -> None:
        self._due = time + self._save_every
        if self._controller and self._writer:
            self._trusted = self._to_restore or self._controller.snapshot()
            self._writer.keep_learned(self._trusted)

    def roll_back(self) -> None:
        """Have the next tick unlearn all since the last checkpoint."""
        self._to_restore = self._trusted

    def take_restore(self) -> Snapshot | None:
        snapshot, self._to_restore = self._to_restore, None
        return snapshot
