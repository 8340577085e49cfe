"""One rig's state files. They are apart so that damage to one costs nothing of the others."""

import io
import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
import structlog

from nzpc_daemon.config import Config
from nzpc_daemon.core.targets import Overrides, TargetSchedules
from nzpc_daemon.core.tick import Snapshot
from nzpc_daemon.errors import RunError
from nzpc_daemon.persist.saved_progress import SavedProgress
from nzpc_daemon.persist.saved_targets import Recalled, SavedTargets, recall, to_saved
from nzpc_daemon.system import lock

log = structlog.get_logger()

VERSION: Literal[1] = 1
_MAX_TEXT = 1_000_000
Loaded = TypeVar("Loaded")


class StateFiles:
    """Saving raises OSError. Loading sets aside a file that it cannot use, and carries on without it."""

    def __init__(self, config: Config) -> None:
        self._config, self.folder = config, config.state_dir
        self.trip, self.driving, self.watching, self.targets, self.progress, self.learned = (
            self.folder / f"{config.name}.{kind}"
            for kind in ("trip", "driving", "watching", "targets.json", "progress.json", "learned.npz")
        )
        self._rig = json.dumps({"period": config.period, "channels": list(config.channels)})

    @property
    def resource(self) -> str:
        """What to claim before changing these files."""
        return lock.state(self.folder, self._config.name)

    def require_writable(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            problem = None if os.access(self.folder, os.W_OK | os.X_OK) else "Permission denied"
        except OSError as error:
            problem = error.strerror
        if problem:
            raise RunError(f"the state folder {self.folder} cannot be written: {problem}; set state_dir")

    def load_trip(self) -> str | None:
        """The file is the latch: whatever it holds, the rig is tripped while it exists."""
        if not os.path.lexists(self.trip):
            return None
        try:
            return str(json.loads(_read_text(self.trip))["reason"])
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            return f"the cause is lost, since {self.trip} is damaged"

    def save_trip(self, reason: str | None) -> None:
        if reason is None:
            self.trip.unlink(missing_ok=True)
            _sync(self.folder)
        else:
            self.trip.touch()  # an empty file still latches, and usually fits on a full disk
            _replace(self.trip, json.dumps({"version": VERSION, "reason": reason}).encode())

    def load_owed(self) -> bool:
        """Whether the last run drove the rig and never got the safe values to it, as after a power cut."""
        return os.path.lexists(self.driving)

    def save_owed(self, owed: bool) -> None:
        if owed:
            self.driving.touch()
        else:
            self.driving.unlink(missing_ok=True)
        _sync(self.folder)

    def load_watching(self) -> bool:
        """Whether the last run only read the rig. In a read-only folder, the mark may be stale."""
        return os.path.lexists(self.watching) and os.access(self.folder, os.W_OK) and not self.load_owed()

    def save_watching(self, watching: bool) -> None:
        """Not synced: it is only for the `nzpc safe` that follows a killed run, and no power cut has one."""
        with suppress(OSError):
            if watching:
                self.watching.touch()
            else:
                self.watching.unlink(missing_ok=True)

    def read_targets(self, schedules: TargetSchedules) -> Recalled:
        """Changes nothing, and raises for a file that cannot be used."""
        saved = SavedTargets.model_validate_json(_read_text(self.targets))
        self._require_same_rig(saved.rig)
        return recall(saved.overrides, self._config.settings, schedules)

    def load_targets(self, schedules: TargetSchedules) -> Overrides:
        overrides, dropped = self._load(self.targets, lambda: self.read_targets(schedules)) or Recalled(
            {}, []
        )
        for note in dropped:
            log.warning(note)
        if dropped:
            with suppress(OSError):  # or else undoing the edit would bring an old command back
                self.save_targets(schedules, overrides)
        return overrides

    def save_targets(self, schedules: TargetSchedules, overrides: Overrides) -> None:
        saved = SavedTargets(version=VERSION, rig=self._rig, overrides=to_saved(schedules, overrides))
        _replace(self.targets, saved.model_dump_json(indent=1).encode())

    def load_progress(self) -> SavedProgress | None:
        return self._load(self.progress, lambda: SavedProgress.model_validate_json(_read_text(self.progress)))

    def save_progress(self, saved: SavedProgress) -> None:
        if saved.program or saved.rates or saved.pinned:
            _replace(self.progress, saved.model_dump_json(indent=1).encode())
        else:
            self.progress.unlink(missing_ok=True)
            _sync(self.folder)

    def load_learned(self, check: Callable[[Snapshot], None]) -> Snapshot | None:
        """`check` raises for a snapshot that does not fit the controller."""

        def load() -> Snapshot:
            with self.learned.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            if arrays.pop("file_version") != VERSION:
                raise ValueError("its format is not known to this version")
            self._require_same_rig(str(arrays.pop("rig")))
            check(arrays)
            return arrays

        return self._load(self.learned, load)

    def save_learned(self, snapshot: Snapshot) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, file_version=VERSION, rig=self._rig, **snapshot)
        _replace(self.learned, buffer.getbuffer())

    def set_aside(self, path: Path) -> Path:
        stamp = time.strftime("%Y%m%d-%H%M%S")
        names = (path.with_name(f"{path.name}.aside-{stamp}-{n}") for n in count(1))
        try:
            return path.rename(next(name for name in names if not os.path.lexists(name)))
        except OSError as error:
            raise RunError(f"{path} cannot be set aside: {error.strerror}; move it yourself") from None

    def _require_same_rig(self, rig: str) -> None:
        before, period, channels = json.loads(rig), self._config.period, list(self._config.channels)
        changes = []
        if before["period"] != period:
            changes.append(f"period was {before['period']}, and is now {period}")
        if before["channels"] != channels:
            changes.append(
                f"the channels were {', '.join(before['channels'])}, and are now {', '.join(channels)}"
            )
        if changes:
            raise ValueError("; ".join(changes))

    def _load(self, path: Path, load: Callable[[], Loaded]) -> Loaded | None:
        if not os.path.lexists(path):
            return None
        try:
            return load()
        except Exception as error:  # a damaged archive can raise nearly anything
            cause = " ".join(str(error).split())[:500] or type(error).__name__
            log.warning(
                "a state file cannot be used, and is set aside", file=str(self.set_aside(path)), cause=cause
            )
            return None


def _read_text(path: Path) -> str:
    with path.open(encoding="utf-8-sig") as file:
        return file.read(_MAX_TEXT)


def _replace(path: Path, content: bytes | memoryview) -> None:
    """After a kill or a power cut at any moment, `path` is whole: the old one or the new."""
    draft = path.with_name(f"{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync(path.parent)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
