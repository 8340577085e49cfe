"""Checks a command against the rig, and works out all that it would change. Nothing is changed here."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from nzpc import Settings
from nzpc.mpc.shared_limits import SharedLimits
from nzpc_daemon.config.problems import suggest
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.modes import AUTO, MANUAL, RESET, TRIPPED, Mode, Modes, Request, after
from nzpc_daemon.core.sequencer import Sequencer
from nzpc_daemon.core.targets import Overrides, TargetSchedules
from nzpc_daemon.text import limits_in_words

Channel = TypeVar("Channel")


class RefusedError(Exception):
    """The message is for the operator."""


class CheckedCommand(NamedTuple):
    requests: list[Request]  # of the state machine, in order
    overrides: Overrides
    manual: Mapping[str, float]  # for the mode `manual`
    pinned: Mapping[str, float]  # all the actuators that are then in manual while the mode is `auto`


def check_command(
    command: Command,
    settings: Settings,
    modes: Modes,
    sequencer: Sequencer,
    can_control: bool,
    held: Mapping[str, float],
) -> CheckedCommand:
    """`held` is what `manual` would keep on actuators that the command leaves out. Raises RefusedError."""
    if not any(
        (command.setpoint, command.mode, command.manual, command.limits, command.program, command.reset)
    ):
        raise RefusedError("nothing is asked: give setpoint, mode, manual, limits, program or reset")
    requests: list[Request] = [RESET] if command.reset else []
    if wanted := command.mode or (AUTO if command.program == "start" else None):
        requests.append(wanted)
    mode: Mode | None = modes.mode
    for request in requests:
        mode = mode and after(mode, request)
    if mode is None:
        raise RefusedError(f"the rig is tripped ({modes.reason}); reset it first")
    if mode is AUTO and not can_control:
        raise RefusedError(
            "this process has no data to control with; run `nzpc commission`, and then `nzpc run`"
        )
    _check_program(command, sequencer, mode)
    overrides = check_overrides(command, settings, sequencer.schedules)
    if mode is not AUTO:
        if manual := _manual(command, settings, mode):
            _require_shared_limits(settings, {**held, **manual})
        return CheckedCommand(requests, overrides, manual, {})
    # To ask for `auto` is to ask for it for every actuator.
    pinned = {} if command.mode else dict(sequencer.pinned)
    pinned = {name: u for name, u in pinned.items() if name not in (command.manual or {})}
    pinned |= _manual(command, settings, mode)
    if len(pinned) == len(settings.inputs):
        raise RefusedError('that leaves the controller no actuator; manual values need the mode "manual"')
    _require_shared_limits(settings, pinned)
    return CheckedCommand(requests, overrides, {}, pinned)


def _require_shared_limits(settings: Settings, fixed: Mapping[str, float]) -> None:
    """The actuators that are not `fixed` may take any value that helps."""
    inputs = settings.inputs
    low, high = np.array(
        [(fixed.get(i.name, i.min), fixed.get(i.name, i.max)) for i in inputs], dtype=float
    ).T
    levels = {k: i.levels for k, i in enumerate(inputs) if i.levels and i.name not in fixed}
    for count, limit in enumerate(settings.shared_limits, start=1):
        shared = SharedLimits(settings.shared_limits[:count], inputs)
        if fixed and shared.nearest(shared.safe, low, high, levels) is None:
            values = " and ".join(f"{name} at {u:g}" for name, u in fixed.items() if name in limit.weights)
            raise RefusedError(f"manual: {values or 'that'} would break the shared limit {limit.name}")


def _check_program(command: Command, sequencer: Sequencer, mode: Mode) -> None:
    running = sequencer.active.progress.leg.program if sequencer.active else None
    if command.program == "start":
        if running:
            raise RefusedError(f"program {running.name} is running; stop it first")
        if command.name is None:
            raise RefusedError(f"name: say which program to start; {suggest('', sequencer.programs)}")
        running = _find("program", command.name, sequencer.programs)
    elif command.name is not None:
        raise RefusedError('name: only goes with "program": "start"')
    elif command.program and not running:
        raise RefusedError(f"there is nothing to {command.program}: no program is running")
    if command.program == "start" and mode is TRIPPED:
        raise RefusedError("a program cannot start in a trip")
    if command.program == "stop" and (command.setpoint or command.mode or command.manual):
        raise RefusedError("stop the program first, and send the rest in another command")
    for name in command.setpoint or ():
        if running and name in running.sensors:
            raise RefusedError(f"program {running.name} gives {name} its set-point; stop it first")
    if command.rate and (not command.setpoint or None in command.setpoint.values()):
        raise RefusedError("rate: needs set-points to ramp to")


def _manual(command: Command, settings: Settings, mode: Mode) -> dict[str, float]:
    if command.manual and mode not in (MANUAL, AUTO):
        raise RefusedError(f'manual values need the mode "manual" or "auto", not "{mode}"')
    for name, value in (command.manual or {}).items():
        limits = _find("actuator", name, {i.name: i for i in settings.inputs})
        if value is None:
            if mode is MANUAL:
                raise RefusedError(f'manual.{name}: only in the mode "auto" can it be handed back')
            continue
        _require_within(f"manual.{name}", value, limits.min, limits.max)
        if limits.levels and value not in limits.levels:
            levels = ", ".join(f"{level:.15g}" for level in limits.levels)
            raise RefusedError(f"manual.{name}: {value:.15g} is not one of its levels ({levels})")
    return {name: value for name, value in (command.manual or {}).items() if value is not None}


def check_overrides(command: Command, settings: Settings, schedules: TargetSchedules) -> Overrides:
    outputs, overrides = {o.name: o for o in settings.outputs}, dict(schedules.overrides)
    for name, setpoint in (command.setpoint or {}).items():
        output = _find("sensor", name, outputs)
        if setpoint is not None:
            _require_within(f"setpoint.{name}", setpoint, output.min, output.max)
        overrides[name, "setpoint"] = math.nan if setpoint is None else setpoint
    for name, limits in (command.limits or {}).items():
        output = _find("sensor", name, outputs)
        for side in ("min", "max"):
            if (value := getattr(limits, side)) is not None:
                _require_within(f"limits.{name}.{side}", value, output.min, output.max)
                overrides[name, side] = value
            elif side in limits.model_fields_set:
                overrides.pop((name, side), None)
        if (name, "min") in overrides or (name, "max") in overrides:
            low = max(schedules.schedule(name, "min", overrides).values)
            high = min(schedules.schedule(name, "max", overrides).values)
            if low >= high:
                raise RefusedError(f"limits.{name}: min ({low:g}) must stay below max ({high:g})")
    return overrides


def _find(kind: str, name: str, channels: Mapping[str, Channel]) -> Channel:
    if name not in channels:
        raise RefusedError(f'there is no {kind} "{name:.64}"; {suggest(name[:64], channels)}')
    return channels[name]


def _require_within(key: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise RefusedError(f"{key}: {value:g} is outside the configured limits, {limits_in_words(low, high)}")
