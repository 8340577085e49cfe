"""A program's place, the commanded ramps and the actuators in manual, as they are stored and taken up."""

import hashlib
import math
from contextlib import suppress
from functools import lru_cache
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from nzpc import Settings
from nzpc_daemon.core.command_check import RefusedError, check_command
from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.modes import AUTO, STANDBY, TRIPPED, Mode, Modes
from nzpc_daemon.core.program import Program, Progress, Run
from nzpc_daemon.core.sequencer import Sequencer
from nzpc_daemon.text import duration_in_words

MOST_LOST = 5.0, 0.01  # by a restart: seconds, or a share of the leg, whichever is more
_CLOCK_SLIP = 60.0  # seconds by which the computer's clock may have been set back


class _Saved(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class SavedProgram(_Saved):
    name: str
    steps: str  # their digest; once they are edited, the place means nothing
    round: int = Field(ge=0)
    leg: int = Field(ge=0)
    start: dict[str, float]  # the set-points at which that leg began
    elapsed: float = Field(ge=0)
    paused: bool
    in_auto: bool
    saved: float  # Unix time
    next_save: float  # likewise; the daemon ended between the two


class SavedProgress(_Saved):
    version: Literal[1] = 1
    program: SavedProgram | None = None
    rates: dict[str, float] = Field(default_factory=dict)
    pinned: dict[str, float] = Field(default_factory=dict)


def save_interval(progress: Progress) -> float:
    """Half of what may be lost leaves time for the disk. The time of a crash must be known well, too."""
    seconds, share = MOST_LOST
    most_lost = max(seconds, share * progress.leg.seconds)
    return min(most_lost / 2, max(share * progress.leg.program.table.resume_within, 1.0))


def to_saved(sequencer: Sequencer, mode: Mode, now: float, period: float) -> SavedProgress:
    saved = SavedProgress(rates=dict(sequencer.rates), pinned=dict(sequencer.pinned))
    if run := sequencer.active:
        leg, elapsed, state, *_ = run.progress
        saved.program = SavedProgram(
            name=leg.program.name, steps=_digest(leg.program), round=leg.round, leg=leg.index,
            start=dict(leg.start), elapsed=elapsed, paused=state == "paused", in_auto=mode is AUTO,
            saved=now, next_save=now + save_interval(run.progress) + period,
        )  # fmt: skip
    return saved


def take_up(
    saved: SavedProgress, sequencer: Sequencer, modes: Modes, settings: Settings, now: float
) -> list[str]:
    """Put back what still holds, and set the mode that it needs. Returns warnings."""
    notes = _take_up_program(saved.program, sequencer, modes, settings, now) if saved.program else []
    overrides = sequencer.schedules.overrides
    for name, rate in saved.rates.items():
        if not math.isnan(overrides.get((name, "setpoint"), math.nan)):
            with suppress(ValueError):  # no command could have given that rate
                sequencer.ramp({name: rate})
    if saved.pinned and modes.mode is AUTO:
        try:
            command = Command(id="saved", manual=dict(saved.pinned))
            sequencer.pinned = check_command(command, settings, modes, sequencer, True, {}).pinned
        except RefusedError as error:
            notes.append(f"every actuator is in auto again: {error}")
        notes += [
            f"{name} is in manual at {u:g}, by an earlier command" for name, u in sequencer.pinned.items()
        ]
    return notes


def _take_up_program(
    saved: SavedProgram, sequencer: Sequencer, modes: Modes, settings: Settings, now: float
) -> list[str]:
    """One that cannot go on leaves the rig in standby, and not at set-points that nobody expects."""
    program = sequencer.programs.get(saved.name)
    if program and _fits(saved, program):
        # Had it been taken out of auto, `start = "auto"` must not set its clock going.
        paused = saved.paused or (not saved.in_auto and modes.mode is AUTO)
        start = {
            o.name: min(max(saved.start[o.name], o.min), o.max)
            for o in settings.outputs
            if o.name in saved.start
        }
        sequencer.run = Run(program.leg(saved.round, saved.leg, start), saved.elapsed, paused)
        if (cause := _cannot_go_on(saved, program, modes, now)) is None:
            if saved.in_auto:
                modes.mode, modes.reason = AUTO, f"program {saved.name} goes on after a restart"
            return []
        sequencer.end("failed", cause)
    if modes.mode is not TRIPPED:
        modes.mode, modes.reason = STANDBY, f"program {saved.name} could not go on after a restart"
    return [] if sequencer.run else [f"program {saved.name} has ended, as its steps were edited or removed"]


def _fits(saved: SavedProgram, program: Program) -> bool:
    return (
        saved.steps == _digest(program)
        and saved.leg < len(program.legs)
        and saved.round < program.table.repeat
        and saved.start.keys() <= set(program.sensors)
    )


def _cannot_go_on(saved: SavedProgram, program: Program, modes: Modes, now: float) -> str | None:
    within = program.table.resume_within
    if modes.mode is TRIPPED:
        return f"the rig tripped ({reworded(modes.reason)})"
    if now < saved.saved - _CLOCK_SLIP:
        return "the computer's clock has gone back, so it is unknown how long the daemon was down"
    if not within or now - saved.next_save > within:
        down = duration_in_words(max(now - saved.saved, 0.0))
        return f"the daemon was down for {down}, which is more than resume_within ({within:g} s)"
    return None


@lru_cache(maxsize=4)
def _digest(program: Program) -> str:
    steps = [(sorted(step.setpoint.items()), step.rate, step.ramp, step.hold) for step in program.table.steps]
    return hashlib.sha256(repr(steps).encode()).hexdigest()
