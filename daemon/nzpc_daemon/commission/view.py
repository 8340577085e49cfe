"""What is being done, the readings, and the time left."""

import math
import time
from collections.abc import Callable

from rich.console import Console
from rich.live import Live
from rich.text import Text

from nzpc_daemon.commission.conductor import Status
from nzpc_daemon.commission.words import duration
from nzpc_daemon.config import Config
from nzpc_daemon.core.tick import Tick, TickOrEvent
from nzpc_daemon.sinks import Sink

_FRAME_SECONDS = 0.2
_LINE_SECONDS = 30.0


class StatusView(Sink):
    """It redraws itself on a terminal. Elsewhere it prints a line for each stage, and twice a minute."""

    def __init__(self, config: Config, status: Callable[[], Status], console: Console) -> None:
        self._channels, self._status, self._console = config.channels, status, console
        self._live = (
            Live(console=console, auto_refresh=False, transient=True) if console.is_terminal else None
        )
        self._doing, self._due = "", 0.0

    def put(self, item: TickOrEvent) -> None:
        status = self._status()
        if not isinstance(item, Tick) or (status.doing == self._doing and time.monotonic() < self._due):
            return
        self._doing, self._due = (
            status.doing,
            time.monotonic() + (_FRAME_SECONDS if self._live else _LINE_SECONDS),
        )
        left = f"about {duration(status.left)} left" if status.left < math.inf else "time left not yet known"
        stage = f"{status.doing.capitalize()}: {duration(status.elapsed)} so far, {left}"
        values = zip(self._channels.items(), item.y + item.u + item.d, strict=True)
        readings = "  ".join(
            f"{name} {value:.4g} {channel.unit}".rstrip() for (name, channel), value in values
        )
        if self._live:
            self._live.start()
            hint = "Ctrl-C leaves the rig safe, and the same command goes on from there."
            self._live.update(Text.assemble((stage, "bold"), f"\n{readings}\n", (hint, "dim")), refresh=True)
        else:
            self._console.out(f"{stage}.  {readings}", highlight=False)

    def close(self) -> None:
        if self._live:
            self._live.stop()
