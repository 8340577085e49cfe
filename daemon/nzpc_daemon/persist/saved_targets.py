"""Commanded set-points and limits as they are stored, and which of them still hold under today's config."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

from nzpc import Settings
from nzpc_daemon.config.schedule_tables import Target
from nzpc_daemon.core.command_check import RefusedError, check_overrides
from nzpc_daemon.core.commands import Command, Limits
from nzpc_daemon.core.targets import Overrides, TargetSchedules


class SavedOverride(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    sensor: str
    target: Target
    value: float | None
    replaces: str  # what the config said; once that is edited, the config wins


class SavedTargets(BaseModel):
    version: Literal[1]
    rig: str
    overrides: list[SavedOverride]


class Recalled(NamedTuple):
    overrides: Overrides
    dropped: list[str]  # in words, each saved value that no longer holds, and why


def to_saved(schedules: TargetSchedules, overrides: Overrides) -> list[SavedOverride]:
    return [
        SavedOverride(
            sensor=sensor,
            target=target,
            value=None if math.isnan(value) else value,
            replaces=repr(schedules.configured[sensor, target]),
        )
        for (sensor, target), value in overrides.items()
    ]


def recall(saved: Sequence[SavedOverride], settings: Settings, schedules: TargetSchedules) -> Recalled:
    """Each is checked as the command that set it was, so that one which fails costs none of the others."""

    def check(entries: Sequence[SavedOverride]) -> Overrides:
        setpoint = {o.sensor: o.value for o in entries if o.target == "setpoint"}
        limits = {
            sensor: Limits(
                **{o.target: o.value for o in entries if o.sensor == sensor and o.target != "setpoint"}
            )
            for sensor in {o.sensor for o in entries}
        }
        return check_overrides(Command(id="saved", setpoint=setpoint, limits=limits), settings, schedules)

    def refusal(entries: Sequence[SavedOverride]) -> str | None:
        try:
            check(entries)
        except RefusedError as error:
            return str(error)
        return None

    unedited = [o for o in saved if o.replaces == repr(schedules.configured[o.sensor, o.target])]
    kept, dropped = list[SavedOverride](), list[str]()
    for o in saved:
        # A commanded min may only be valid beside the commanded max.
        pair = [
            p for p in unedited if p.sensor == o.sensor and (p is o or "setpoint" not in (o.target, p.target))
        ]
        if o not in unedited:
            dropped.append(
                f"{_key(o.sensor, o.target)} was edited, and replaces the commanded {_value(o.value)}"
            )
        elif refusal(pair) and (cause := refusal([*kept, o])):
            dropped.append(
                f"the commanded {_key(o.sensor, o.target)} is dropped, and the config holds: {cause}"
            )
        else:
            kept.append(o)
    return Recalled(check(kept), dropped)


def overrides_in_words(schedules: TargetSchedules) -> list[str]:
    notes = []
    for (sensor, target), value in schedules.overrides.items():
        configured = schedules.configured[sensor, target]
        replaced = "schedule" if configured.changes else _value(configured.values[0])
        notes.append(
            f"{_key(sensor, target)} is {_value(value)} by an earlier command, in place of the config's "
            f"{replaced}; `nzpc reset --targets` undoes that"
        )
    return notes


def _key(sensor: str, target: Target) -> str:
    return f"sensors.{sensor}.{target}"


def _value(value: float | None) -> str:
    return f"{value:g}" if value is not None and math.isfinite(value) else "none"
