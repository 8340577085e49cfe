"""What recording costs a tick, and the memory of a report and an export on a long record.

The ticks of a short simulation are repeated with fresh noise, and one of them is put outside its limit.
"""

import argparse
import asyncio
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from benchmarks.table import Figure, show
from nzpc_daemon.config import load_config
from nzpc_daemon.core.tick import Slot, Tick, TickOrEvent
from nzpc_daemon.record import writer
from nzpc_daemon.record.recorder import Recorder
from nzpc_daemon.service import build_loop
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.clock import VirtualClock

_SETTLING, _PATTERN = 1067, 3200  # ticks; the example's schedule repeats three times in the second


class _Kept(Sink):
    def __init__(self) -> None:
        self.ticks: list[Tick] = []

    def put(self, item: TickOrEvent) -> None:
        if isinstance(item, Tick):
            self.ticks.append(item)


def _record(path: Path, count: int, spike: int) -> Iterator[Figure]:
    config, kept = load_config("cstr"), _Kept()
    loop = build_loop(config, VirtualClock(config.period), [kept])
    asyncio.run(loop.run(_SETTLING + _PATTERN))
    pattern, noise = kept.ticks[_SETTLING:], np.random.default_rng(0)
    recorder, origin, spent = Recorder(path, config, loop.controller), time.time(), 0.0
    for number in range(count):
        tick, elapsed = pattern[number % _PATTERN], number * config.period
        y = (
            (tick.targets.y_max[0] + 1e-3, tick.y[1])
            if number == spike
            else tick.y + noise.normal(0, 1e-9, 2)
        )
        tick = tick._replace(number=number, slot=Slot(elapsed, origin + elapsed), y=tuple(map(float, y)))
        began = time.thread_time()
        recorder.put(tick)
        spent += time.thread_time() - began
    recorder.close()
    step = np.median([tick.step_s for tick in pattern])
    yield Figure(
        "Recording a tick: processor time, with compression and commits", 1e6 * spent / count, unit=" µs"
    )
    yield Figure("The same, as a share of learn plus solve", 100 * spent / count / step, unit="%")
    yield Figure("File size for each tick", path.stat().st_size / count, unit=" bytes")


def _wear(path: Path, commit_every: float, seconds: float = 300) -> Figure:
    """The bytes that the recorder hands to the system, with the ticks' own time in place of the clock."""

    def written() -> int:
        return int(re.findall(r"wchar: (\d+)", Path("/proc/self/io").read_text())[0])

    config, kept = load_config("cstr"), _Kept()
    config = replace(config, record=config.record.model_copy(update={"commit_every": commit_every}))
    loop = build_loop(config, VirtualClock(config.period), [kept])
    asyncio.run(loop.run(_PATTERN))
    clock = SimpleNamespace(monotonic=lambda: number * config.period, time=time.time)
    recorder, before = Recorder(path, config, loop.controller), written()
    with patch.object(writer, "time", clock):
        for number in range(round(seconds / config.period)):
            recorder.put(
                kept.ticks[number % _PATTERN]._replace(number=number, slot=Slot(clock.monotonic(), 0))
            )
        recorder.close()
    daily = (written() - before) * 86_400 / seconds / 1e9
    return Figure(f"Written in a day, with commit_every = {commit_every:g}", daily, unit=" GB")


def _command(name: str, *arguments: object) -> Iterator[Figure]:
    began = time.monotonic()
    command = [sys.executable, "-m", "nzpc_daemon", name, *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"nzpc {name} failed")
    yield Figure(f"`nzpc {name}`: peak memory", usage.ru_maxrss * 1024 / 1e6, "<", 500, " MB")
    yield Figure(f"`nzpc {name}`: time", time.monotonic() - began, unit=" s")


def figures(count: int, folder: Path) -> Iterator[Figure]:
    record, page, spike = folder / "long.sqlite", folder / "long.html", count * 5 // 8
    record.unlink(missing_ok=True)
    yield Figure("Ticks", count)
    yield from _record(record, count, spike)
    yield from _command("report", record, "--out", page)
    shown = re.findall(f"<td>{spike:,}</td><td>1</td>", page.read_text(encoding="utf-8"))
    yield Figure("The single-tick violation: rows in the report's table", len(shown), "≥", 1)
    yield from _command("export", record)
    for commit_every in (0.5, 30):
        yield _wear(folder / f"wear-{commit_every}.sqlite", commit_every)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1_000_000)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the record and its report here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        return show(figures(options.ticks, options.keep or Path(scratch)))


if __name__ == "__main__":
    sys.exit(main())
