"""Deadlines on the wall clock, with MQTT and the record on: `python -m benchmarks.realtime`.

A bare `time.sleep` loop runs beside the daemon at the same rate, and shows what the machine itself allows.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from benchmarks.table import Figure, show
from nzpc_daemon.broker import embedded_broker

NZPC = sys.executable, "-m", "nzpc_daemon"
MODBUS_RATES = 100, 200, 333, 500, 667, 1000
ALLOWED = 0.1  # percentage points more missed deadlines than the bare loop


@dataclass(frozen=True)
class Timing:
    missed: float  # percent of the slots
    lateness: float  # the median, in µs


def bare_loop(period: float, seconds: float) -> Timing:
    """Absolute deadlines, and like the daemon it skips a slot that has already ended."""
    origin, slot, lateness = time.monotonic(), 0, []
    while slot * period < seconds:
        time.sleep(max(origin + (slot + 1) * period - time.monotonic(), 0))
        elapsed = time.monotonic() - origin
        slot = max(slot + 1, math.floor(elapsed / period))
        lateness.append(elapsed - slot * period)
    return Timing(100 * (1 - len(lateness) / slot), 1e6 * median(lateness))


def side_by_side(example: str, rate: float, seconds: float, modbus_port: int = 0) -> tuple[Timing, Timing]:
    """The daemon's timing, and the bare loop's."""
    with tempfile.TemporaryDirectory() as folder, embedded_broker() as broker:
        config = Path(folder, "rig.toml")
        subprocess.run([*NZPC, "init", example, config], check=True, capture_output=True)
        text = config.read_text().split("\n[mqtt]")[0].replace("port = 5020", f"port = {modbus_port}")
        text = text.replace("period = 0.015", f'state_dir = "state"\nperiod = {1 / rate}')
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
            bare = bare_loop(1 / rate, seconds)
            output = daemon.communicate()[0]
        if not output:
            raise RuntimeError(log.read_text())
    summary = json.loads(output)
    # A tick that is on time but lacks a reading or a write has not done its job either.
    lost = summary["deadline_misses"] + summary["faults"]
    missed = 100.0 if summary["failures"] else 100 * lost / summary["ticks"]
    return Timing(missed, summary["lateness_us"]["p50"]), bare


@contextmanager
def emulated_reactor() -> Iterator[int]:
    command = *NZPC, "emulate", "cstr", "--port", "0", "--lockstep"
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as emulator:
        try:
            assert emulator.stdout
            yield int(emulator.stdout.readline().rsplit(":", 1)[1].split()[0])
        finally:
            emulator.terminate()


def figures(seconds: float) -> Iterator[Figure]:
    ours, bare = side_by_side("cstr", 500, seconds)
    yield Figure("500 Hz, simulated reactor: missed deadlines", ours.missed, unit="%")
    yield Figure("The bare loop: missed deadlines", bare.missed, unit="%")
    yield Figure("The difference", ours.missed - bare.missed, "≤", ALLOWED, " points")
    yield Figure("Median wake-up lateness", ours.lateness, unit=" µs")
    yield Figure("Against the bare loop's", ours.lateness / bare.lateness, "≤", 2, "×")
    highest = 0
    for rate in MODBUS_RATES:
        with emulated_reactor() as port:
            ours, bare = side_by_side("cstr-modbus", rate, seconds / 2, port)
        yield Figure(
            f"Modbus TCP at {rate} Hz: missed, less the bare loop's",
            ours.missed - bare.missed,
            unit=" points",
        )
        if ours.missed - bare.missed > ALLOWED:
            break
        highest = rate
    yield Figure("Highest rate that holds over Modbus TCP on loopback", highest, unit=" Hz")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seconds", type=float, default=60, help="at 500 Hz, and half as long at each Modbus rate"
    )
    sys.exit(show(figures(parser.parse_args().seconds)))
