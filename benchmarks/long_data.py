"""How the time and memory of `nzpc assess` grow with the rows of its data.

Each command runs in a process of its own. The time of starting one is taken off before times are compared.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from benchmarks.table import Figure, show

_CONFIG = """period = 1
[sensors]
T1 = { unit = "°C", max = 80 }
T2 = { unit = "°C", max = 80 }
[actuators]
Q1 = { unit = "%", min = 0, max = 100 }
Q2 = { unit = "%", min = 0, max = 100 }
"""
_START = datetime(2025, 3, 4)
_READ = (
    "import sys; from pathlib import Path; from nzpc_daemon.config import load_config; "
    "from nzpc_daemon.data import read_file; config = load_config(sys.argv[1], devices=False); "
    "[read_file(Path(file), config.layout, 1) for file in sys.argv[2:]]"
)


def _plain(k: int, row: list[float]) -> str:
    return f"{k}," + ",".join(f"{value:.15g}" for value in row)


def _dashboard(k: int, row: list[float]) -> str:
    cells = "{:.2f} °C;{:.2f} °C;{:.1f}%;{:.1f}%".format(*row).replace(".", ",")
    return f"{_START + timedelta(seconds=k):%d.%m.%Y %H:%M:%S};{cells}"


def _long(k: int, row: list[float]) -> str:
    return f"{_START + timedelta(seconds=k // 4)},{('T1', 'T2', 'Q1', 'Q2')[k % 4]},{row[k % 4]:.4f}"


# The header, a row, and the rows to a tick.
_DIALECTS: dict[str, tuple[str, Callable[[int, list[float]], str], int]] = {
    "Plain numbers": ("time,T1,T2,Q1,Q2", _plain, 1),
    "Stamps, decimal commas and units in cells": ("Zeit;T1;T2;Q1;Q2", _dashboard, 1),
    "A row for each value": ("time,tag,value", _long, 4),
}


def _write(path: Path, dialect: str, rows: int) -> None:
    (header, line, each), rng = _DIALECTS[dialect], np.random.default_rng(0)
    u = np.repeat(rng.uniform(10, 90, (rows // 10, 2)), 10, axis=0)
    y = 20 + lfilter([0, 0.02], [1, -0.95], u @ [[1, 0.3], [0.3, 1]], axis=0) + rng.normal(0, 0.05, u.shape)
    table = np.hstack([y, u])
    with path.open("w", encoding="utf-8") as file:
        file.write(f"{header}\n")
        file.writelines(f"{line(k, table[k // each].tolist())}\n" for k in range(rows))


def _cost(*arguments: object) -> tuple[float, float]:
    """Seconds of processor time, and the peak of memory in MB."""
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def figures(rows: int, folder: Path) -> Iterator[Figure]:
    config, data = folder / "rig.toml", folder / "data.csv"
    config.write_text(_CONFIG, encoding="utf-8")
    start, _ = _cost("-c", _READ, config)
    for dialect in _DIALECTS:
        costs = []
        for count in (rows // 10, rows):
            _write(data, dialect, count)
            costs.append(_cost("-m", "nzpc_daemon", "assess", config, "--data", data, "--json"))
        (short, _), (long, memory) = costs
        reading, reading_memory = _cost("-c", _READ, config, data)
        yield Figure(
            f"{dialect}: time for ten times the rows", (long - start) / (short - start), "≤", 12, "×"
        )
        yield Figure(f"The same: peak memory for {rows:,} rows", memory, "<", 500, " MB")
        yield Figure("The same, of reading alone", reading_memory, unit=" MB")
        yield Figure(
            "The same: share of the time spent reading", 100 * (reading - start) / (long - start), unit="%"
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    with tempfile.TemporaryDirectory() as scratch:
        return show(figures(parser.parse_args().rows, Path(scratch)))


if __name__ == "__main__":
    sys.exit(main())
