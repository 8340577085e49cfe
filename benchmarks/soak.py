"""Memory, step time and tracking over a long simulated run of the daemon: `python -m benchmarks.soak`.

The example `cstr` runs its repeating schedule on the virtual clock. Each figure compares the last tenth of
the run with the first tenth after the warm-up.
"""

import argparse
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median

import numpy as np

from benchmarks.table import Figure, show
from nzpc_daemon.config import load_config
from nzpc_daemon.core.tick import Tick, TickOrEvent
from nzpc_daemon.service import serve
from nzpc_daemon.sinks import Sink

BLOCK = 1000  # ticks
WARM_UP = 50  # blocks


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


class Gauge(Sink):
    """For each block of ticks: the memory, the squared error, and the step time against a fixed task."""

    def __init__(self) -> None:
        self.blocks: list[tuple[float, float, float]] = []
        self._steps: list[float] = []
        self._error = 0.0

    def put(self, item: TickOrEvent) -> None:
        if not isinstance(item, Tick):
            return
        self._steps.append(item.step_s)
        self._error += sum((y - r) ** 2 for y, r in zip(item.y, item.targets.setpoint, strict=True))
        if len(self._steps) == BLOCK:
            step = median(self._steps) / min(self._fixed_task() for _ in range(5))
            self.blocks.append((resident_megabytes(), self._error, step))
            self._steps, self._error = [], 0.0

    @staticmethod
    def _fixed_task() -> float:
        """Timing this takes the machine's own changes of speed out of the comparison."""
        started, matrix = time.perf_counter(), np.eye(8)
        for _ in range(100):
            matrix = np.abs(matrix.dot(matrix))
        return time.perf_counter() - started


def figures(ticks: int) -> Iterator[Figure]:
    gauge = Gauge()
    summary = serve(load_config("cstr"), virtual=True, ticks=ticks, view=lambda slack: gauge).as_dict()
    memory, error, step = zip(*gauge.blocks[WARM_UP - 1 :], strict=True)
    tenth = len(gauge.blocks) // 10
    yield Figure("Ticks", summary["ticks"], "≥", ticks)
    yield Figure(
        f"Growth of resident memory after {WARM_UP * BLOCK:,} ticks", max(memory) - memory[0], "<", 5, " MB"
    )
    yield Figure(
        "Peak resident memory",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6,
        "<",
        200,
        " MB",
    )
    yield Figure(
        "Median step, last against first", median(step[-tenth:]) / median(step[:tenth]), "≤", 1.1, "×"
    )
    yield Figure(
        "Squared error, last against first", fmean(error[-tenth:]) / fmean(error[:tenth]), "≤", 1.1, "×"
    )
    yield Figure("One-step containment", 100 * summary["containment"], "≥", 99.5, "%")
    yield Figure("Violations, and ticks without a plan", summary["violations"] + summary["fallbacks"], "≤", 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1_000_000, help="at least 100,000")
    sys.exit(show(figures(parser.parse_args().ticks)))
