"""`nzpc ctl`."""

import asyncio
import json
import math
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nzpc_daemon.cli.broker_options import find_link, with_broker_options
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.errors import RunError, UsageError

if TYPE_CHECKING:
    from nzpc_daemon.client.session import Answer, Session

_OF_PROGRAM = ("pause", "resume", "stop", "wait")


class Action(StrEnum):
    STATUS = "status"
    SETPOINT = "setpoint"
    WAIT = "wait"
    PROGRAM = "program"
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
        float | None,
        typer.Option(
            min=0.01, metavar="SECONDS", help="How long to wait for the rig, or until it is stable."
        ),
    ] = None,
    wait: Annotated[
        bool,
        typer.Option("--wait", help="Return once the set-points are stable, or the program has finished."),
    ] = False,
    rate: Annotated[
        float | None, typer.Option(metavar="R", help="Ramp to the set-points, in units a second.")
    ] = None,
    **broker: Any,
) -> None:
    """Ask a running daemon for its status, or command it. On its own machine, -c CONFIG needs no broker.

    \b
    nzpc ctl status
    nzpc ctl setpoint level=12 temperature=none
    nzpc ctl setpoint level=12 --rate 0.1 --wait
    nzpc ctl wait                 (until stable; or name the sensors)
    nzpc ctl program start cure   (pause, resume, stop or wait)
    nzpc ctl mode auto            (standby, manual, excite, auto or tripped)
    nzpc ctl manual pump=2.5      (in auto, pump=auto hands it back)
    nzpc ctl limits level=4:16    (an empty side is as configured)
    nzpc ctl reset

    Exits 1 if a command is refused or unanswered, a wait ends in a trip or a time-out,
    or a rig is tripped, silent, offline or owed a safe value.
    """
    from nzpc_daemon.client.session import Session
    from nzpc_daemon.mqtt.connection import until_one_ends

    values = values or []
    fields = _command(action, values) | _rate(action, rate)
    wait = _waits(action, values, fields, wait)
    answer: Answer = {}

    async def ask(session: Session) -> None:
        if action is Action.STATUS:
            answer.update(await session.status(timeout))
            if not as_json:
                _show(session, answer)
            return
        answer.update(ok=True, error=None, rig=await session.name())
        if fields:
            answer.update((await session.send(fields, None if wait else timeout)).model_dump())
        if wait and answer["ok"]:
            answer["y"] = await _wait(session, action, values, fields, timeout)

    try:
        session = Session(*find_link(rig, broker), "ctl")
        asyncio.run(until_one_ends(session.follow(), ask(session)))
    except RunError as error:
        answer.update(ok=False, error=str(error))
    if as_json:
        print(json.dumps(answer))
    elif action is not Action.STATUS and answer["ok"]:
        readings = ", ".join(f"{name} = {y:g}" for name, y in answer.get("y", {}).items() if y is not None)
        outcome = "done" if not wait else "finished" if action is Action.PROGRAM else f"stable, at {readings}"
        print(f"{answer['rig']}: {outcome}")
    if not answer["ok"]:
        raise RunError(answer["error"])


def _show(session: "Session", answer: "Answer") -> None:
    from rich.console import Console

    from nzpc_daemon.monitor.terminal import headline, readings

    for name, summary in answer["rigs"].items():
        rig = session.link.fleet.rigs[name]
        details = [readings(rig.meta, rig.tick)] if summary["telemetry"] and rig.meta and rig.tick else []
        Console().print(headline(summary), *details)


async def _wait(
    session: "Session", action: Action, values: list[str], fields: dict[str, Any], timeout: float | None
) -> dict[str, float | None]:
    """Returns the readings at its end."""
    if action is Action.PROGRAM:
        return (await session.wait_for_program(timeout)).y
    goals = {name: value for name, value in fields.get("setpoint", {}).items() if value is not None}
    return (await session.wait_until_stable(values if action is Action.WAIT else goals, timeout, goals)).y


def _waits(action: Action, values: list[str], fields: dict[str, Any], asked: bool) -> bool:
    if action is Action.WAIT or (action is Action.PROGRAM and values == ["wait"]):
        return True
    aims = any(value is not None for value in fields.get("setpoint", {}).values())
    if asked and not (aims or fields.get("program") in ("start", "resume")):
        raise UsageError("--wait goes with a set-point, `program start` or `program resume`")
    return asked


def _rate(action: Action, rate: float | None) -> dict[str, float]:
    if rate is None:
        return {}
    if action is not Action.SETPOINT or not 0 < rate < math.inf:
        raise UsageError("--rate goes with setpoint, and must be above 0, for a fall too")
    return {"rate": rate}


def _command(action: Action, values: list[str]) -> dict[str, Any]:
    """Its fields; none if nothing is to be sent."""
    if action is Action.WAIT:
        return {}
    if action is Action.PROGRAM:
        if len(values) == 2 and values[0] == "start":
            return {"program": "start", "name": values[1]}
        if len(values) != 1 or values[0] not in _OF_PROGRAM:
            raise UsageError(f"program takes one of: start NAME, {', '.join(_OF_PROGRAM)}")
        return {} if values == ["wait"] else {"program": values[0]}
    if action in (Action.STATUS, Action.RESET):
        if values:
            raise UsageError(f"{action} takes no values; to choose a rig, use --rig {values[0]}")
        return {"reset": True} if action is Action.RESET else {}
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
        return (
            None if text.lower() == ("none" if action is Action.SETPOINT else "auto") else _number(name, text)
        )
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
