"""The loop's side of the state: what it starts from, and when a snapshot is taken."""

import math

from nzpc import Controller
from nzpc_daemon.goals import Goals
from nzpc_daemon.modes import TRIPPED, Modes
from nzpc_daemon.persist.keeper import Keeper
from nzpc_daemon.pilot import Snapshot


class Memory:
    """Without a keeper nothing is read or written. Without a controller, nothing learned is."""

    def __init__(self, controller: Controller | None, keeper: Keeper | None, save_every: float) -> None:
        self._controller, self._keeper = controller, keeper
        self._save_every = self._due = save_every if keeper else math.inf
        self._trusted: Snapshot | None = None  # the latest snapshot from a time when no sensor was suspect
        self._to_restore: Snapshot | None = None
        self._latched = False
        self.owed = False  # whether the rig is noted as still to be given its safe values

    def recall(self, modes: Modes, goals: Goals) -> None:
        if keeper := self._keeper:
            if (reason := keeper.files.load_trip()) is not None:
                self._latched = True
                modes.mode, modes.reason = TRIPPED, reason
            self.owed = keeper.files.load_owed()
            goals.override(keeper.files.load_targets(goals))
            if self._controller:
                self._to_restore = keeper.files.load_learned(self._controller.restore)
        if self._controller:
            self._trusted = self._controller.snapshot()

    def note_mode(self, modes: Modes) -> None:
        tripped = modes.mode is TRIPPED
        if self._keeper and tripped != self._latched:
            self._keeper.keep_trip(modes.reason if tripped else None)
        self._latched = tripped

    def note_owed(self, owed: bool) -> None:
        if self._keeper and owed != self.owed:
            self._keeper.keep_owed(owed)
        self.owed = owed

    def note_targets(self, goals: Goals) -> None:
        if self._keeper:
            self._keeper.keep_targets(goals)

    def due(self, time: float) -> bool:
        return time >= self._due

    def checkpoint(self, time: float) -> None:
        self._due = time + self._save_every
        if self._controller and self._keeper:
            self._trusted = self._to_restore or self._controller.snapshot()
            self._keeper.keep_learned(self._trusted)

    def roll_back(self) -> None:
        """Have the next tick unlearn all since the last checkpoint."""
        self._to_restore = self._trusted

    def take_restore(self) -> Snapshot | None:
        snapshot, self._to_restore = self._to_restore, None
        return snapshot
