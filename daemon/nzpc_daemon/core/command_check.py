"""Checks a command against the rig, and works out all that it would change. Nothing is changed here."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from nzpc import Settings
from nzpc_daemon.config.problems import suggest
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.modes import AUTO, MANUAL, RESET, Mode, Modes, Request, after
from nzpc_daemon.core.targets import Overrides, TargetSchedules
from nzpc_daemon.text import limits_in_words

Channel = TypeVar("Channel")


class RefusedError(Exception):
    """The message is for the operator."""


class CheckedCommand(NamedTuple):
    requests: list[Request]  # of the state machine, in order
    overrides: Overrides
    manual: Mapping[str, float]


def check_command(
    command: Command, settings: Settings, modes: Modes, schedules: TargetSchedules, can_control: bool
) -> CheckedCommand:
    """Raises RefusedError."""
    if not (command.setpoint or command.mode or command.manual or command.limits or command.reset):
        raise RefusedError("nothing is asked: give setpoint, mode, manual, limits or reset")
    requests: list[Request] = [RESET] if command.reset else []
    requests += [command.mode] if command.mode else []
    mode: Mode | None = modes.mode
    for request in requests:
        mode = mode and after(mode, request)
    if mode is None:
        raise RefusedError(f"the rig is tripped ({modes.reason}); reset it first")
    if mode is AUTO and not can_control:
        raise RefusedError(
            "this process has no data to control with; run `nzpc commission`, and then `nzpc run`"
        )
    if command.manual and mode is not MANUAL:
        raise RefusedError(f'manual values need the mode "manual", not "{mode}"')
    for name, value in (command.manual or {}).items():
        limits = _find("actuator", name, {i.name: i for i in settings.inputs})
        _require_within(f"manual.{name}", value, limits.min, limits.max)
        if limits.levels and value not in limits.levels:
            levels = ", ".join(f"{level:.15g}" for level in limits.levels)
            raise RefusedError(f"manual.{name}: {value:.15g} is not one of its levels ({levels})")
    return CheckedCommand(requests, _overrides(command, settings, schedules), command.manual or {})


def _overrides(command: Command, settings: Settings, schedules: TargetSchedules) -> Overrides:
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
