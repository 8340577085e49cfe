"""The loop's side of a program: what its start and its end do to the rig, and who hears of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from nzpc_daemon.config import Config
from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.modes import AUTO, STANDBY, TRIPPED, Mode, Modes, Request
from nzpc_daemon.core.program import Progress
from nzpc_daemon.core.sequencer import Sequencer
from nzpc_daemon.core.targets import Overrides
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.persist import StateWriter
from nzpc_daemon.persist.place_keeper import PlaceKeeper
from nzpc_daemon.runtime.dispatcher import Dispatcher
from nzpc_daemon.runtime.narrator import Narrator

STALLED_TICKS = 1000  # for which a program that `gives_up` may come no further


class Controls(NamedTuple):
    """Of the loop."""

    request: Callable[[Request, str], None]
    stop: Callable[[str], None]
    override: Callable[[Overrides], None]


class Director:
    def __init__(
        self, config: Config, sequencer: Sequencer, modes: Modes, dispatcher: Dispatcher, loop: Controls
    ) -> None:
        self.sole_program: str | None = None  # the one that the run starts, or takes up, and ends with
        self.gives_up = False  # whether a program ends once it comes no further, as a simulated one must
        self._sequencer, self._modes, self._loop = sequencer, modes, loop
        self._narrator = Narrator(dispatcher, list(config.wiring.sensors), config.period)
        self._place = PlaceKeeper(config, sequencer, modes)
        self._concluded: Progress | None = None  # the latest program whose `end` has been carried out

    def recall(self, writer: StateWriter) -> None:
        self._place.recall(writer)

    def begin(self) -> None:
        """The devices are open. In a trip no program starts."""
        self._note()
        if (name := self.sole_program) is None or self._modes.mode is TRIPPED:
            return
        if (run := self._sequencer.active) and run.progress.name == name:
            run.pause(False)
        else:
            self._sequencer.end("stopped", f"program {name} was asked for instead")
            self._note()
            self._sequencer.start(name)
        self._loop.request(AUTO, f"program {name} has started")
        self._note()

    def mode_changed(self, before: Mode) -> None:
        if before is AUTO:
            self._sequencer.leave_auto()
        if self._modes.mode is TRIPPED:
            self._sequencer.end("failed", f"the rig tripped ({reworded(self._modes.reason)})")
        self._note()

    def obey(self, command: Command) -> None:
        """Call it for every command that was checked, once the rest of it is applied."""
        if command.program == "start" and command.name:
            self._sequencer.start(command.name)
        elif command.program and (run := self._sequencer.active):
            if command.program == "stop":
                run.end("stopped", "it was stopped by a command")
                self._conclude(run.progress)
            else:
                run.pause(command.program == "pause")
        self._note()

    def review(self, tick: Tick) -> None:
        """A trip since the tick has already ended its program."""
        if (progress := tick.program) and progress is self._sequencer.progress:
            self._narrator.follow(tick)
            if progress.state == "finished" and progress is not self._concluded:
                self._conclude(progress)
            elif self.gives_up and not progress.over and self._narrator.stalled_for > STALLED_TICKS:
                self._sequencer.end(
                    "failed", f"the rig cannot follow: {progress.reason}, and comes no nearer"
                )
                self._note()
                self._loop.stop("the rig cannot follow the program")
        self._place.note(tick.slot.time)

    def finish(self, ticked: bool) -> dict[str, Any] | None:
        """The run is over. Returns the latest program's totals."""
        if ticked:
            self._place.note(math.inf)
        return self._narrator.totals()

    def _conclude(self, progress: Progress) -> None:
        """It has finished, or was stopped. The rig is left as its `end` says."""
        self._concluded = progress
        self._note()
        if progress.leg.program.table.end == "standby":
            if self._modes.mode is AUTO:
                self._loop.request(STANDBY, progress.in_words())
        elif not self.sole_program:
            last: Overrides = {(name, "setpoint"): r for name, r in progress.leg.at(progress.elapsed).items()}
            self._loop.override({**self._sequencer.schedules.overrides, **last})
        if self.sole_program:
            self._loop.stop(progress.in_words())

    def _note(self) -> None:
        self._narrator.note(self._sequencer.progress)
        self._place.note()
