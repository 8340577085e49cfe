"""`nzpc ctl`."""

import json
import math
from enum import StrEnum
from typing import Annotated, Any

import typer

from nzpc_daemon.cli.broker_options import find_broker, with_broker_options
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.errors import RunError, UsageError


class Action(StrEnum):
    STATUS = "status"
    SETPOINT = "setpoint"
    MODE = "mode"
    MANUAL = "manual"
    LIMITS = "limits"
    RESET = "reset"


@with_broker_options
def ctl(
    action: Annotated[Action, typer.Argument(metavar="ACTION", help=", ".join(Action))] = Action.STATUS,
    values: Annotated[list[str] | None, typer.Argument(metavar="VALUES", help="As shown above.")] = None,
    rig: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed if the broker has several rigs.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    timeout: Annotated[
        float | None, typer.Option(min=0.01, metavar="SECONDS", help="How long to wait for the rig.")
    ] = None,
    **broker: Any,
) -> None:
    """Ask a running daemon for its status, or command it, through MQTT.

    \b
    nzpc ctl status
    nzpc ctl setpoint level=12 temperature=none
    nzpc ctl mode auto            (standby, manual, excite, auto or tripped)
    nzpc ctl manual pump=2.5
    nzpc ctl limits level=4:16    (an empty side is as configured)
    nzpc ctl reset

    Exits 1 if a command is refused or unanswered, or a rig is tripped, silent, offline or owed a safe value.
    """
    from nzpc_daemon.monitor import remote

    fields = _command(action, values or [])
    access, rig = find_broker(rig, broker)
    try:
        if fields is None:
            answer = remote.status(access, rig, timeout, show=not as_json)
        else:
            answer = remote.command(access, rig, fields, timeout)
    except RunError as error:
        answer = {"ok": False, "error": str(error)}
    if as_json:
        print(json.dumps(answer))
    elif fields and answer["ok"]:
        print(f"{answer['rig']}: done")
    if not answer["ok"]:
        raise RunError(answer["error"])


def _command(action: Action, values: list[str]) -> dict[str, Any] | None:
    if action in (Action.STATUS, Action.RESET):
        if values:
            raise UsageError(f"{action} takes no values; to choose a rig, use --rig {values[0]}")
        return {"reset": True} if action is Action.RESET else None
    if action is Action.MODE:
        if len(values) != 1 or values[0].lower() not in list(Mode):
            raise UsageError(f"mode takes one of: {', '.join(Mode)}")
        return {"mode": values[0].lower()}
    form = "NAME=MIN:MAX" if action is Action.LIMITS else "NAME=VALUE"
    pairs = {name: text for name, _, text in (value.rpartition("=") for value in values)}
    if not pairs or "" in pairs or len(pairs) < len(values):
        raise UsageError(f"{action} takes one or more {form}, and each name once")
    return {action.value: {name: _value(action, name, text) for name, text in pairs.items()}}


def _value(action: Action, name: str, text: str) -> float | dict[str, float | None] | None:
    if action is not Action.LIMITS:
        return None if action is Action.SETPOINT and text.lower() == "none" else _number(name, text)
    low, colon, high = text.partition(":")
    if not colon:
        raise UsageError(f"{name}: write limits as MIN:MAX, MIN: or :MAX")
    return {side: _number(name, bound) if bound else None for side, bound in (("min", low), ("max", high))}


def _number(name: str, text: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise UsageError(f'{name}: "{text}" is not a number such as 12.5')
    return value
