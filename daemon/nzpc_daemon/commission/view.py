"""What is being done, how far it has come, and the readings with their trend."""

import math
import time
from collections.abc import Callable

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from nzpc.experiment.words import duration
from nzpc_daemon.commission.conductor import Status
from nzpc_daemon.config import Config
from nzpc_daemon.core.tick import Tick, TickOrEvent, Values
from nzpc_daemon.sinks import Sink
from nzpc_daemon.sinks.terminal import sparkline
from nzpc_daemon.text import owed_in_words

_FRAME_SECONDS = 0.2
_LINE_SECONDS = 30.0
_TREND = 48  # the most points in one


class StatusView(Sink):
    """It redraws itself on a terminal. Elsewhere it prints a line for each stage, and twice a minute."""

    def __init__(self, config: Config, status: Callable[[], Status], console: Console) -> None:
        self._channels, self._status, self._console = config.channels, status, console
        self._live = (
            Live(console=console, auto_refresh=False, transient=True) if console.is_terminal else None
        )
        self._doing, self._due = "", 0.0
        self._trend: list[tuple[float, Values]] = []  # over the whole run

    def put(self, item: TickOrEvent) -> None:
        if not isinstance(item, Tick):
            return
        status, values = self._status(), item.y + item.u + item.d
        self._remember(item.slot.time, values)
        if status.doing == self._doing and time.monotonic() < self._due:
            return
        self._doing, self._due = (
            status.doing,
            time.monotonic() + (_FRAME_SECONDS if self._live else _LINE_SECONDS),
        )
        left = f"about {duration(status.left)} left" if status.left < math.inf else "time left not yet known"
        stage = f"{status.doing.capitalize()}: {duration(status.elapsed)} so far, {left}"
        readings = [
            f"{value:.4g} {c.unit}".rstrip() for c, value in zip(self._channels.values(), values, strict=True)
        ]
        owed = [owed_in_words(item.owed)] if item.owed else []
        if self._live:
            self._live.start()
            self._live.update(self._frame(stage, status, readings, owed), refresh=True)
        else:
            cells = [f"{name} {reading}" for name, reading in zip(self._channels, readings, strict=True)]
            self._console.out("  ".join([f"{stage}.", *cells, *owed]), highlight=False)

    def close(self) -> None:
        if self._live:
            self._live.stop()

    def _remember(self, now: float, values: Values) -> None:
        if not self._trend or now - self._trend[-1][0] >= now / _TREND:
            self._trend.append((now, values))
        if len(self._trend) > _TREND:  # drop the point that is nearest to the one before it
            self._trend.pop(
                min(range(1, _TREND), key=lambda k: self._trend[k + 1][0] - self._trend[k - 1][0])
            )

    def _frame(self, stage: str, status: Status, readings: list[str], owed: list[str]) -> Group:
        table = Table.grid(padding=(0, 2))
        for k, (name, reading) in enumerate(zip(self._channels, readings, strict=True)):
            trend = sparkline([values[k] for _, values in self._trend], -math.inf, math.inf)
            table.add_row(Text(name, "bold"), Text(reading, justify="right"), Text(trend, "cyan"))
        total = status.elapsed + status.left if status.left < math.inf else None
        hint = Text("Ctrl-C writes the safe values, and the same command goes on from there.", "dim")
        alarms = [Text(words, "bold white on red") for words in owed]
        bar = Table.grid()
        bar.add_row(ProgressBar(total, status.elapsed, width=min(self._console.width, 72)))
        return Group(Text(stage, "bold"), bar, table, *alarms, hint)
