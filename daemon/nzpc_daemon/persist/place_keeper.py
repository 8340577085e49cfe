"""When a program's place is saved, with the commanded ramps and the actuators in manual."""

import time

import structlog

from nzpc_daemon.config import Config
from nzpc_daemon.core.modes import Modes
from nzpc_daemon.core.sequencer import Sequencer
from nzpc_daemon.persist.saved_progress import save_interval, take_up, to_saved
from nzpc_daemon.persist.writer import StateWriter

log = structlog.get_logger()


class PlaceKeeper:
    """Nothing is written before `recall`."""

    def __init__(self, config: Config, sequencer: Sequencer, modes: Modes) -> None:
        self._config, self._sequencer, self._modes = config, sequencer, modes
        self._writer: StateWriter | None = None
        self._saved: tuple[object, ...] | None = self._essentials()
        self._due = 0.0

    def recall(self, writer: StateWriter) -> None:
        self._writer = writer
        if saved := writer.files.load_progress():
            for note in take_up(saved, self._sequencer, self._modes, self._config.settings, time.time()):
                log.warning(note)
            # A daemon that keeps failing to start does not renew the time within which a program goes on.
            self._saved = self._essentials() if self._sequencer.active else None

    def note(self, elapsed: float = -1.0) -> None:
        """Saves any change at once, and a running program's time if it is due at the `elapsed` of a tick."""
        if not self._writer:
            return
        run, essentials = self._sequencer.active, self._essentials()
        if essentials != self._saved or (run and elapsed >= self._due):
            period = self._config.period
            self._writer.keep_progress(to_saved(self._sequencer, self._modes.mode, time.time(), period))
            self._saved, self._due = (
                essentials,
                elapsed + save_interval(run.progress) if run and elapsed >= 0 else 0.0,
            )

    def _essentials(self) -> tuple[object, ...]:
        sequencer, run = self._sequencer, self._sequencer.active
        program = run and (run.progress.leg, run.progress.state == "paused", self._modes.mode)
        return program, sequencer.rates, sequencer.pinned
