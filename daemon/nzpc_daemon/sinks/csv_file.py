"""`--out`: every tick as a row of valid offline data."""

import csv
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import structlog

from nzpc_daemon.config import Config
from nzpc_daemon.core.modes import EXCITE
from nzpc_daemon.core.tick import Tick, TickOrEvent
from nzpc_daemon.errors import UsageError
from nzpc_daemon.sinks.base import Sink

log = structlog.get_logger()


def harmless(name: str) -> str:
    """A name that a spreadsheet would take for a formula gets a leading quote, which reading ignores."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def header(channels: Iterable[str]) -> list[str]:
    return ["time", *map(harmless, channels), "episode", "mode", "status"]


def cells(values: Iterable[float]) -> list[float | str]:
    """Values keep 15 digits, as a spreadsheet's do. The rest is rounding noise: 35.410000000000004."""
    return [float(f"{x:.15g}") if math.isfinite(x) else "" for x in values]


def row(time: float, values: Iterable[float], episode: int, mode: str, status: str | None) -> list[object]:
    return [round(time, 9), *cells(values), episode, mode, status]


class CsvFile(Sink):
    """Holds no timings, so that equal runs give equal files. An older file is kept until the first tick."""

    def __init__(self, path: Path, config: Config) -> None:
        in_use = (config.path,) if config.start == EXCITE else (config.path, *config.data)
        if path.exists() and any(path.samefile(file) for file in in_use if file.exists()):
            raise UsageError(f"--out {path} would overwrite the config or its data; choose another file")
        try:
            self._file = path.open("a", encoding="utf-8", newline="")
        except OSError as error:
            raise UsageError(f"--out {path} cannot be written: {error.strerror}") from None
        self._path = path
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._header = header(config.columns)
        self._started = False

    def put(self, item: TickOrEvent) -> None:
        if self.failure or not isinstance(item, Tick):
            return
        line = row(item.slot.time, item.y + item.u + item.d, item.episode, item.mode, item.status)
        with self._writing():
            if not self._started:
                self._start()
            self._writer.writerow(line)

    def flush(self) -> None:
        if not self.failure:
            with self._writing():
                self._file.flush()

    def close(self) -> None:
        with self._writing():
            self._file.close()

    def _start(self) -> None:
        self._started = True
        if self._path.is_file():
            self._file.truncate(0)
        self._writer.writerow(self._header)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self.failure:
                self.failure = f"--out {self._path} is incomplete: {error.strerror}"
                log.error(self.failure)
