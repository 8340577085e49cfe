"""What a person watches: the live view of `run` and `demo`, and the progress of `simulate` and `excite`."""

import math
import time
from collections import deque
from contextlib import suppress

import structlog
from rich.console import Console, Group
from rich.live import Live
from rich.progress import MofNCompleteColumn, Progress
from rich.text import Text

from nzpc_daemon.config import Config
from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.core.tick import OWED, Tick, TickOrEvent, Unconfirmed
from nzpc_daemon.sinks.base import Sink
from nzpc_daemon.sinks.table import ChannelTable
from nzpc_daemon.system.realtime import Slack
from nzpc_daemon.text import (
    duration_in_words,
    is_relay,
    limits_in_words,
    only_sent_in_words,
    owed_in_words,
    unread_in_words,
)

log = structlog.get_logger()

_BARS = "▁▂▃▄▅▆▇█"
_FRAME_SECONDS = 0.2
_DRAW_SECONDS = 0.01  # about what drawing a frame takes
_HISTORY = 16  # frames
_COLUMNS = (("now", 7), ("set-point", 7), ("limits", 12), ("next tick", 15), ("history", _HISTORY))


class LiveView(Sink):
    """A table that redraws itself on a terminal, and a line a second elsewhere. Run it in `Background`.

    A rig whose ticks leave no time to draw the table also gets the line.
    """

    def __init__(self, config: Config, slack: Slack) -> None:
        self._config, self._slack = config, slack
        self._relays = {actuator.name for actuator in config.settings.inputs if is_relay(actuator.levels)}
        self._console = Console()
        draws = self._console.is_terminal and config.period > _DRAW_SECONDS
        self._live = Live(console=self._console, auto_refresh=False) if draws else None
        self._latest: Tick | None = None
        self._shown: deque[Tick] = deque(maxlen=_HISTORY)
        self._next_frame = 0.0

    def put(self, item: TickOrEvent) -> None:
        if isinstance(item, Tick):
            self._latest = item
        elif item.kind in (OWED, "stop") and (tick := self._latest or (self._shown and self._shown[-1])):
            owed, only_sent = Unconfirmed.of(item)
            if (owed, only_sent) != (tick.owed, tick.only_sent):  # a slow rig's next tick is far off
                self._latest = tick._replace(owed=owed, only_sent=only_sent)

    def flush(self) -> None:
        if time.monotonic() >= self._next_frame:
            self._next_frame = time.monotonic() + (_FRAME_SECONDS if self._live else 1.0)
            with suppress(OSError):  # a terminal that has gone is no failure of the run
                self._draw()

    def close(self) -> None:
        with suppress(OSError):
            self._draw()
            if self._live:
                self._live.stop()

    def _draw(self) -> None:
        tick, self._latest = self._latest, None
        if tick is None:
            self._next_frame = 0.0
            return
        self._shown.append(tick)
        self._slack.wait(_DRAW_SECONDS)
        notes = self._notes(tick)
        if self._live:
            self._live.start()
            self._live.update(Group(self._table(tick), *notes), refresh=True)
        else:
            values = zip(self._config.channels, tick.y + tick.u + tick.d, strict=True)
            cells = "  ".join(f"{name} {self._value(name, value, '.4f'):>8}" for name, value in values)
            line = f"tick {tick.number:6}  {cells}  {_source(tick) or tick.mode}"
            print("  ".join([line, *(note.plain for note in notes)]), flush=True)

    def _notes(self, tick: Tick) -> list[Text]:
        warnings = [only_sent_in_words(tick.only_sent)] if tick.only_sent else []
        readings = zip(self._config.settings.outputs, tick.y, strict=True)
        if unread := [output.name for output, y in readings if math.isnan(y)]:
            warnings.append(unread_in_words(unread))
        warnings += [f"{name} is off its set-point: {why}" for name, why in tick.limited_by.items()]
        alarms = [Text(owed_in_words(tick.owed), "bold white on red")] if tick.owed else []
        warnings += [f"the optional probe {name} is not in use: {why}" for name, why in tick.lost.items()]
        pinned = zip(self._config.settings.inputs, tick.targets.pinned, strict=False)
        if manual := [actuator.name for actuator, u in pinned if not math.isnan(u)]:
            warnings.append(f"in manual: {', '.join(manual)}")
        news = [Text(reworded(tick.program.in_words()), "bold")] if tick.program else []
        sensors = zip(self._config.settings.outputs, tick.stable, strict=False)
        if stable := [output.name for output, each in sensors if each and each.stable]:
            news.append(Text(f"stable: {', '.join(stable)}", "green"))
        return alarms + news + [Text(warning, "yellow") for warning in warnings]

    def _table(self, tick: Tick) -> Group:
        config, targets, tube = self._config, tick.targets, tick.result.tube if tick.result else None
        table = ChannelTable(_COLUMNS)

        def add(name: str, past: list[float], target: str, low: float, high: float, ahead: str = "") -> None:
            style = "green" if low <= past[-1] <= high else "red"
            now = Text(self._value(name, past[-1], ".3f"), "" if math.isnan(past[-1]) else style)
            limits = "Off or On" if name in self._relays else limits_in_words(low, high)
            unit = "" if name in self._relays else config.channels[name].unit
            table.add(name, unit, now, target, limits, ahead, Text(sparkline(past, low, high), "cyan"))

        for k, output in enumerate(config.settings.outputs):
            ahead = f"{tube.centre[0, k]:.3f} ± {tube.half_width[0, k]:.3f}" if tube else ""
            target = "" if math.isnan(targets.setpoint[k]) else f"{targets.setpoint[k]:.3f}"
            past = [shown.y[k] for shown in self._shown]
            add(output.name, past, target, targets.y_min[k], targets.y_max[k], ahead)
        for k, actuator in enumerate(config.settings.inputs):
            add(actuator.name, [shown.u[k] for shown in self._shown], "", actuator.min, actuator.max)
        title = f"  {tick.mode}  tick {tick.number}  {duration_in_words(tick.slot.time)}"
        step = f"learn and solve: {tick.step_s * 1e6:.0f} µs"
        caption = Text(f"input: {_source(tick) or 'none'}   {step}   Ctrl-C stops", "dim")
        return Group(Text.assemble((config.name, "bold"), title), "", table, "", caption)

    def _value(self, name: str, value: float, pattern: str) -> str:
        if math.isnan(value):
            return "–"
        return ("On" if value else "Off") if name in self._relays else format(value, pattern)


def _source(tick: Tick) -> str | None:
    return "not confirmed" if tick.owed else tick.status


def sparkline(values: list[float], low: float, high: float) -> str:
    """From limit to limit. The values themselves stand in for an open one."""
    known = [value for value in (low, high, *values) if math.isfinite(value)] or [0.0]
    low, high = low if low > -math.inf else min(known), high if high < math.inf else max(known)
    shares = [(value - low) / (high - low or 1) for value in values]
    top = len(_BARS) - 1
    return "".join(
        " " if math.isnan(share) else _BARS[round(min(max(share, 0), 1) * top)] for share in shares
    )


class ProgressBar(Sink):
    """Appears on a terminal once the run has lasted a second. Elsewhere, each tenth is logged."""

    def __init__(self, ticks: int, title: str = "simulating") -> None:
        console = Console(stderr=True)
        self._progress = Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            console=console,
            auto_refresh=False,
            transient=True,
            speed_estimate_period=3600,
        )
        self._ticks, self._title, self._terminal = ticks, title, console.is_terminal
        self._task = self._progress.add_task(title, total=ticks)
        self._next_frame = time.monotonic() + 1.0

    def put(self, item: TickOrEvent) -> None:
        if not isinstance(item, Tick):
            return
        done = item.number + 1
        if not self._terminal:
            if done % math.ceil(self._ticks / 10) == 0:
                log.info(self._title, ticks=done, of=self._ticks)
        elif time.monotonic() >= self._next_frame:
            self._next_frame = time.monotonic() + _FRAME_SECONDS
            self._progress.start()
            self._progress.update(self._task, completed=done, refresh=True)

    def close(self) -> None:
        if self._progress.live.is_started:
            self._progress.stop()
