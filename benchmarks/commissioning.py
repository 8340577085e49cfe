"""`nzpc commission` on rigs of which it is told nothing, and control from what it wrote."""

import argparse
import csv
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.faults import rig as tclab
from benchmarks.table import Figure, show

_PLANT = """
from collections import deque

import numpy as np
from scipy.linalg import expm

from nzpc_sim.plant import Model, Signal

globals().update({rig})
n, pipe, held = len(lags), deque(), [0.0]
rates = np.zeros((n + 1, n + 1))  # of the input, and then of each lag
for k, lag in enumerate(lags):
    rates[k + 1, k : k + 2] = 1 / lag, -1 / lag


def step(x, u, parameters, seconds):
    (now, *state), end = x, x[0] + seconds
    pipe.append((now + dead_time, u[0]))
    while now < end:
        while pipe and pipe[0][0] <= now:
            held[0] = pipe.popleft()[1]
        until = min(pipe[0][0], end) if pipe else end
        now, state = until, (expm(rates * (until - now)) @ [*held, *state])[1:]
    return [now, *state]


MODEL = Model(
    step,
    lambda x, parameters: [rest + gain * x[-1]],
    [0.0, *[start] * n],
    (Signal("u", "%", 0, 100),),
    (Signal("y", "", -np.inf, np.inf),),
    period=1.0,
    measurement_noise=[[3**0.5 * noise]],
    resolution=resolution,
)
"""
_CONFIG = """[devices.rig]
driver = "sim"
plant = "plant.py:MODEL"

[sensors.y]  # the one reading
setpoint = {setpoint}
{side} = {limit}

[actuators.u]
min = 0
max = 100
safe = 0
"""


@dataclass(frozen=True)
class Lags:
    """Lags in a row, behind a dead time. The set-point is 40 from the rest, and the limit is 60."""

    lags: tuple[float, ...]
    gain: float = 1.0
    dead_time: float = 0.0
    noise: float = 0.05
    resolution: float = 0.0
    start: float = 0.0  # the input under which it was at rest before
    rest: float = 20.0

    @property
    def seconds(self) -> float:
        return sum(self.lags) + self.dead_time

    @property
    def setpoint(self) -> float:
        return self.rest + math.copysign(40, self.gain)

    @property
    def limit(self) -> float:
        return self.rest + math.copysign(60, self.gain)

    def write(self, folder: Path) -> Path:
        (folder / "plant.py").write_text(_PLANT.format(rig=asdict(self)), encoding="utf-8")
        text = _CONFIG.format(
            setpoint=self.setpoint, limit=self.limit, side="max" if self.gain >= 0 else "min"
        )
        (path := folder / "rig.toml").write_text(text, encoding="utf-8")
        return path


RIGS = {
    "1 s": Lags((1.0,)),
    "1 s, falling, with dead time": Lags((1.0, 0.2), -0.7, 0.3, rest=100),
    "5 s, with ten times the power that it needs": Lags((5.0, 1.0), 6.0, 0.5),
    "A pipe of 40 s": Lags((10.0,), 1.5, 40.0),
    "Four lags of 15 s, with no noise": Lags((15.0,) * 4, noise=0.0),
    "2 min, noisy": Lags((100.0, 20.0), 0.8, 5.0, noise=0.6),
    "5 min, coarse": Lags((250.0, 40.0), -1.2, 10.0, noise=0.01, resolution=0.5, rest=100),
    "10 min, still cooling": Lags((500.0, 60.0), 1.0, 30.0, start=15.0),
    "1 h": Lags((3600.0, 300.0), 2.0, 120.0),
    "1 h, falling, with 20 min of dead time": Lags((3600.0,), -1.0, 1200.0, rest=100),
}


def _nzpc(*arguments: object) -> dict[str, Any]:
    command = [sys.executable, "-m", "nzpc_daemon", *map(str, arguments), "--json"]
    state = {"STATE_DIRECTORY": str(Path(str(arguments[1])).parent / "state")}
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | state, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout)


def simulated(name: str, rig: Lags, folder: Path, seed: int = 0) -> Iterator[Figure]:
    config, out = rig.write(folder), folder / "run.csv"
    found = _nzpc("commission", config, "--seed", seed)
    ticks = round(12 * rig.seconds / found["period"])
    run = _nzpc("simulate", config, "--seed", seed, "--ticks", ticks, "--out", out)
    with out.open(encoding="utf-8") as file:
        late = [float(row["y"]) for row in csv.DictReader(file)][-ticks // 3 :]
    yield Figure(f"{name}: time taken, in lags and dead times", found["rig_seconds"] / rig.seconds, "≤", 12)
    yield Figure("The same: settled error", 100 * abs(np.mean(late) - rig.setpoint) / 40, "≤", 1, "%")
    yield Figure("The same: readings past the limit", found["violations"] + run["violations"], "≤", 0)


def emulated(transport: str, folder: Path, speed: float) -> Iterator[Figure]:
    period = tclab.PLANT_PERIOD / speed
    with tclab.emulator(transport, period) as board:
        config = tclab.write_config(folder, board, period)
        lines = config.read_text(encoding="utf-8").splitlines(keepends=True)
        told = ("period", "horizon", "data")
        config.write_text("".join(line for line in lines if not line.startswith(told)), encoding="utf-8")
        found = _nzpc("commission", config)
        _nzpc("run", config, "--ticks", round(900 / speed / found["period"]), "--out", folder / "run.csv")
    with (folder / "run.csv").open(encoding="utf-8") as file:
        late = [float(row["T1"] or "nan") for row in csv.DictReader(file)][-20:]
    setpoint = next(float(line.split("=")[1]) for line in lines if line.startswith("setpoint"))
    yield Figure(f"TCLab over {transport}: rig time", found["rig_seconds"] * speed / 60, "≤", 30, " min")
    yield Figure("The same: error of T1 after 15 min", abs(np.nanmean(late) - setpoint), "≤", 0.5, " °C")


def figures(scratch: Path, seed: int, speed: float, only: str | None) -> Iterator[Figure]:
    for k, (name, rig) in enumerate(RIGS.items() if only != "emulated" else ()):
        (folder := scratch / str(k)).mkdir()
        yield from simulated(name, rig, folder, seed)
    for transport in tclab.TRANSPORTS if only != "simulated" else ():
        (folder := scratch / transport).mkdir()
        yield from emulated(transport, folder, speed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("simulated", "emulated"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--speed", type=float, default=20, help="of the emulated TCLab")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        return show(figures(Path(scratch), options.seed, options.speed, options.only))


if __name__ == "__main__":
    sys.exit(main())
