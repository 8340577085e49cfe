"""The rigs as text: the live view of `nzpc monitor --terminal`, and the answer of `nzpc ctl status`."""

import asyncio
import time
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from nzpc_daemon.monitor.fleet import Fleet
from nzpc_daemon.monitor.messages import Meta, Program, Telemetry
from nzpc_daemon.monitor.subscription import Subscription
from nzpc_daemon.sinks.table import ChannelTable
from nzpc_daemon.text import only_sent_in_words, unread_in_words

_ALARM = "bold white on red"
_MODES = {"auto": "bold black on green", "tripped": _ALARM, "standby": "bold reverse"}
_LEVELS = {"info": "dim", "warning": "yellow", "error": "red"}


async def watch(subscription: Subscription) -> None:
    """Redraw on a terminal, and print every few seconds elsewhere. Until cancelled."""
    console = Console()
    while not console.is_terminal:
        await asyncio.sleep(2)
        console.print(overview(subscription.fleet, subscription.address), "")
    with Live(console=console, auto_refresh=False, screen=True) as live:
        while True:
            live.update(overview(subscription.fleet, subscription.address, console.height), refresh=True)
            await asyncio.sleep(0.25)


def overview(fleet: Fleet, address: str, height: int = 1000) -> RenderableType:
    """Every rig's headline comes first, so that a small screen cuts off only details."""
    parts: list[RenderableType] = [Text(f"nzpc monitor  {address}  {time.strftime('%X')}", "bold")]
    if fleet.problem:
        parts.append(Text.assemble((" NO BROKER ", _ALARM), " ", fleet.problem))
    elif not fleet.rigs:
        parts.append(Text("No rig is on this broker yet."))
    summaries = [fleet.summary(name, time.monotonic()) for name in sorted(fleet.rigs)]
    parts += [headline(summary) for summary in summaries]
    for summary in summaries:
        rig = fleet.rigs[summary["name"]]
        parts += ["", Text(summary["name"], "bold underline")] if len(summaries) > 1 else [""]
        if summary["state"] == "live" and rig.meta and rig.tick:
            parts.append(readings(rig.meta, rig.tick))
        for event in list(rig.events)[-max(2, height // len(summaries) - 18) :]:
            line = f"{time.strftime('%X', time.localtime(event.time))}  {event.kind:<10}{event.text}"
            parts.append(Text(line, _LEVELS[event.level]))
    return Group(*parts)


def headline(summary: dict[str, Any]) -> Text:
    mode = summary["mode"]
    badge, style = (mode, _MODES.get(mode, "bold black on yellow")) if mode else (summary["state"], _ALARM)
    line = Text.assemble(
        (summary["name"], "bold"), " ", (f" {badge.upper()} ", style), " ", summary["reason"]
    )
    for alarm in summary["alarms"]:
        line.append("\n").append(f" {alarm} ", _ALARM)
    if summary["only_sent"]:
        line.append("\n").append(only_sent_in_words(summary["only_sent"]), "yellow")
    return line


def readings(meta: Meta, tick: Telemetry) -> RenderableType:
    table = ChannelTable([("now", 7), ("set-point", 7), ("limits", 0), (f"{meta.horizon} ticks ahead", 15)])
    for name, sensor in meta.sensors.items():
        y, low, high = tick.y.get(name), tick.limits.min.get(name), tick.limits.max.get(name)
        bad = y is None or (low is not None and y < low) or (high is not None and y > high)
        sides = (tick.tube.lower, tick.tube.upper) if tick.tube else ({}, {})
        ahead = _between(*(_last(side.get(name)) for side in sides))
        cells = _number(tick.setpoint.get(name)), _between(low, high), ahead
        table.add(name, sensor.unit, Text(_number(y), "red" if bad else "green"), *cells)
    for name, actuator in meta.actuators.items():
        u, planned = tick.u.get(name), _last((tick.plan or {}).get(name))
        if actuator.relay:
            table.add(name, "", _state(u), "", "Off or On", _state(planned))
        else:
            limits = _between(actuator.min, actuator.max)
            table.add(name, actuator.unit, _number(u), "", limits, _number(planned))
    for name, disturbance in meta.disturbances.items():
        table.add(name, disturbance.unit, _number(tick.d.get(name)))
    for name, reading in tick.probes.items():
        table.add(name, "", Text("lost", "yellow") if reading is None else _number(reading))
    warnings = [f"{name} is off its set-point: {why}" for name, why in tick.limited_by.items()]
    if unread := [name for name in meta.sensors if tick.y.get(name) is None]:
        warnings.append(unread_in_words(unread))
    warnings += filter(None, (tick.fault, tick.quality.warning if tick.quality else None))
    notes = [_program(tick.program)] if tick.program else []
    if stable := [name for name, stable in tick.stable.items() if stable]:
        notes.append(Text(f"stable: {', '.join(stable)}", "green"))
    if tick.manual and tick.mode == "auto":
        warnings.append(f"in manual: {', '.join(tick.manual)}")
    notes += [Text(warning, "yellow") for warning in warnings]
    return Group(table, "", *notes, Text(_figures(tick), "dim"))


def _program(program: Program) -> Text:
    state = ": ".join(filter(None, [f"program {program.name} {program.state}", program.why]))
    style = {"running": "bold", "finished": "green", "failed": "red"}.get(program.state, "yellow")
    details = [] if program.state == "finished" else filter(None, [program.place, program.time_left])
    return Text.assemble((state, style), *(f"\n  {detail}" for detail in details))


def _figures(tick: Telemetry) -> str:
    totals = tick.totals
    source = "not confirmed" if tick.owed else tick.status or "none"
    now = f"tick {tick.tick:,}, input {source}, step {tick.timing_us.get('step', 0):,.0f} µs"
    figures = []
    if predicted := totals.get("predicted"):
        figures.append(f"containment {1 - totals.get('outside', 0) / predicted:.2%}")
    figures += [
        f"{key.replace('_', ' ')} {totals.get(key, 0):,}" for key in ("violations", "deadline_misses")
    ]
    return f"{now}\n{', '.join(figures)}"


def _last(values: list[float | None] | None) -> float | None:
    return values[-1] if values else None


def _number(value: float | None) -> str:
    return "–" if value is None else f"{value:.6g}" if abs(value) >= 100 else f"{value:.4g}"


def _state(relay: float | None) -> str:
    return "–" if relay is None else "On" if relay else "Off"


def _between(low: float | None, high: float | None) -> str:
    if low is None:
        return "–" if high is None else f"≤ {_number(high)}"
    return f"≥ {_number(low)}" if high is None else f"{_number(low)} to {_number(high)}"
