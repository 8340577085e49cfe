"""Deadlines on the wall clock, with MQTT and the record on: `python -m benchmarks.realtime`.

A bare `time.sleep` loop runs beside the daemon at the same rate, and shows what the machine itself allows.
On a virtual machine the host can stop a core at any moment, which costs a loop that works more deadlines than
one that only wakes. So each run also gives the share of the time that the host took.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from benchmarks.table import Figure, show
from nzpc_daemon.mqtt.embedded_broker import embedded_broker

NZPC = sys.executable, "-m", "nzpc_daemon"
MODBUS_RATES = 100, 200, 333, 500, 667, 1000
ALLOWED = 0.1  # percentage points more missed deadlines than the bare loop


@dataclass(frozen=True)
class Timing:
    missed: float  # percent of the slots
    lateness: float  # the median, in µs


@dataclass(frozen=True)
class Comparison:
    ours: Timing
    bare: Timing
    priority: int  # that the daemon was granted
    stolen: float  # percent of the cores' time

    @property
    def excess(self) -> float:
        return self.ours.missed - self.bare.missed

    def __str__(self) -> str:
        missed = f"{self.ours.missed:.3f}% missed against {self.bare.missed:.3f}%"
        return f"{missed}, at priority {self.priority}, with {self.stolen:.2f}% stolen"


def stolen_seconds() -> float:
    """For which the host has kept a core from running, as a mean over the cores."""
    steal = int(Path("/proc/stat").read_text().split()[8])
    return steal / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def bare_loop(period: float, seconds: float) -> Timing:
    """Absolute deadlines, and like the daemon it skips a slot that has already ended."""
    origin, slot, lateness = time.monotonic(), 0, []
    while slot * period < seconds:
        time.sleep(max(origin + (slot + 1) * period - time.monotonic(), 0))
        elapsed = time.monotonic() - origin
        slot = max(slot + 1, math.floor(elapsed / period))
        lateness.append(elapsed - slot * period)
    return Timing(100 * (1 - len(lateness) / slot), 1e6 * median(lateness))


def side_by_side(
    example: str, rate: float, seconds: float, modbus_port: int = 0, keys: str = ""
) -> Comparison:
    """`keys` are added to the top of the example."""
    with tempfile.TemporaryDirectory() as folder, embedded_broker() as broker:
        config = Path(folder, "rig.toml")
        subprocess.run([*NZPC, "init", example, config], check=True, capture_output=True)
        text = config.read_text().split("\n[mqtt]")[0].replace("port = 5020", f"port = {modbus_port}")
        text = text.replace("period = 0.015", f'{keys}\nstate_dir = "state"\nperiod = {1 / rate}')
        config.write_text(f"{text}\n[mqtt]\nport = {broker}\n")
        # The reactor takes one step a tick at any rate, so its data is stamped to match.
        data = Path(folder, "cstr.csv")
        header, *rows = (line.split(",") for line in data.read_text().splitlines())
        for tick, row in enumerate(rows):
            row[header.index("time")] = str(tick / rate)
        data.write_text("".join(",".join(row) + "\n" for row in (header, *rows)))

        log = Path(folder, "log")
        command = *NZPC, "run", str(config), "--ticks", str(round(rate * seconds)), "--json"
        with (
            log.open("w") as stderr,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr) as daemon,
        ):
            while daemon.poll() is None and '"started"' not in log.read_text():
                time.sleep(0.01)
            before = stolen_seconds()
            bare = bare_loop(1 / rate, seconds)
            stolen = 100 * (stolen_seconds() - before) / seconds
            output = daemon.communicate()[0]
        if not output:
            raise RuntimeError(log.read_text())
    summary = json.loads(output)
    # A tick that is on time but lacks a reading or a write has not done its job either.
    lost = summary["deadline_misses"] + summary["faults"]
    missed = 100.0 if summary["failures"] else 100 * lost / summary["ticks"]
    return Comparison(Timing(missed, summary["lateness_us"]["p50"]), bare, summary["priority"], stolen)


@contextmanager
def emulated_reactor() -> Iterator[int]:
    command = *NZPC, "emulate", "cstr", "--port", "0", "--lockstep"
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as emulator:
        try:
            assert emulator.stdout
            yield int(emulator.stdout.readline().rsplit(":", 1)[1].split()[0])
        finally:
            emulator.terminate()


@contextmanager
def busy_cores() -> Iterator[None]:
    """An ordinary program that never sleeps, for each core. Each ends with this process."""
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10_000))"
    with ExitStack() as stack:
        for _ in range(os.cpu_count() or 1):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", spin])).kill)
        yield


def _excess(what: str, run: Comparison, *, target: bool = False) -> Figure:
    return Figure(f"{what}: {run}", run.excess, "≤" if target else "", ALLOWED, " points")


def figures(seconds: float, runs: int) -> Iterator[Figure]:
    for _ in range(runs):
        run = side_by_side("cstr", 500, seconds)
        yield _excess("500 Hz, simulated reactor", run, target=True)
        lateness = f"Median wake-up lateness: {run.ours.lateness:.0f} µs against {run.bare.lateness:.0f} µs"
        yield Figure(lateness, run.ours.lateness / run.bare.lateness, "≤", 2, "×")

    yield _excess("500 Hz, priority = 0", side_by_side("cstr", 500, seconds, keys="priority = 0"))
    with busy_cores():
        yield _excess("500 Hz, every core busy", side_by_side("cstr", 500, seconds / 2))
        yield _excess("The same, priority = 0", side_by_side("cstr", 500, seconds / 2, keys="priority = 0"))

    highest = 0
    for rate in MODBUS_RATES:
        with emulated_reactor() as port:
            run = side_by_side("cstr-modbus", rate, seconds / 2, port)
        yield _excess(f"Modbus TCP at {rate} Hz", run)
        if run.excess > ALLOWED:
            break
        highest = rate
    yield Figure("Highest rate that holds over Modbus TCP on loopback", highest, unit=" Hz")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="at 500 Hz; busy and Modbus runs take half")
    parser.add_argument("--runs", type=int, default=1, help="of the 500 Hz case that has the target")
    options = parser.parse_args()
    sys.exit(show(figures(options.seconds, options.runs)))
