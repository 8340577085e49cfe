"""Takes one job through the `nzpc` command, as its owner would."""

import json
import math
import os
import resource
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import tomlkit

from benchmarks.jobs.generator import physical_job
from benchmarks.jobs.job import Job, Run, Sensor
from benchmarks.jobs.lab import JOBS
from benchmarks.jobs.simulation import LOAD, plant
from nzpc_sim.plant import Model

_ROOT = Path(__file__).parents[2]
_PLANT = """from pathlib import Path
from benchmarks.jobs.trial import plant_of
MODEL = plant_of({key!r}, {command!r}, Path(__file__).parent)
"""


@dataclass(frozen=True)
class Stage:
    """What one command did."""

    run: Run
    failure: str  # empty if there was none
    cpu: float  # seconds, with the simulation's own


@dataclass(frozen=True)
class Trial:
    commissioning: Stage
    period: float = math.nan
    work: Stage | None = None  # if it was commissioned

    @property
    def failure(self) -> str:
        return (self.work or self.commissioning).failure


def job_of(key: str | int) -> Job:
    """By its name, or by its seed."""
    return JOBS[key] if isinstance(key, str) else physical_job(key)


def plant_of(key: str | int, command: str, folder: Path) -> Model:
    job = job_of(key)
    return plant(job, job.world_before if command == "commission" else job.world, folder / f"{command}.txt")


def config(job: Job) -> str:
    """Only what the rig's owner knows: limits, safe values and set-points."""
    actuators = {name: {key: float(v) for key, v in a._asdict().items()} for name, a in job.actuators.items()}
    for name, hold in job.relays.items():
        actuators[name] |= {"levels": list(job.actuators[name][:2]), "min_hold": hold}
    tables = {
        "devices": {"rig": {"driver": "sim", "plant": "plant.py:MODEL"}},
        "sensors": {name: _sensor_table(sensor) for name, sensor in job.sensors.items()},
        "actuators": actuators,
    }
    return tomlkit.dumps(tables | ({"disturbances": {LOAD: {}}} if job.measured else {}))


def _sensor_table(sensor: Sensor) -> dict[str, object]:
    table: dict[str, object] = {
        key: float(limit) for key, limit in (("min", sensor.min), ("max", sensor.max)) if math.isfinite(limit)
    }
    if sensor.profile:
        table["setpoint"] = float(sensor.profile[0][1])
    changes = [
        {"time": float(start), "value": float(value)} | ({"ramp": float(end - start)} if end > start else {})
        for (start, before), (end, value) in pairwise(sensor.profile)
        if value != before
    ]
    return table | ({"schedule": {"setpoint": changes}} if changes else {})


def trial(key: str | int, seed: int, folder: Path) -> Trial:
    """`folder` is made, and gets the config, the data and each command's output."""
    job, path = job_of(key), folder / "rig.toml"
    folder.mkdir(parents=True)
    path.write_text(config(job))
    commissioning = _command(key, seed, folder, "commission", "--max-duration", str(2 * job.patience))
    if commissioning.failure:
        return Trial(commissioning)
    period = tomllib.loads(path.read_text())["period"]
    ticks = str(math.ceil(job.seconds / period))
    return Trial(commissioning, period, _command(key, seed, folder, "simulate", "--ticks", ticks))


def _command(key: str | int, seed: int, folder: Path, command: str, *options: str) -> Stage:
    (folder / "plant.py").write_text(_PLANT.format(key=key, command=command))
    program, before = Path(sys.executable).with_name("nzpc"), _cpu_of_children()
    done = subprocess.run(
        [program, command, "rig.toml", *options, "--seed", str(seed), "--json"],
        cwd=folder,
        env=os.environ
        | {"STATE_DIRECTORY": str(folder), "PYTHONPATH": os.pathsep.join([str(_ROOT), *sys.path])},
        capture_output=True,
        text=True,
    )
    (folder / f"{command}.log").write_text(done.stdout + done.stderr)
    why = json.loads(done.stdout or "{}").get("failures") or done.stderr.strip().rpartition("\n")[2]
    truth = folder / f"{command}.txt"
    if not truth.exists() or not truth.stat().st_size:
        raise RuntimeError(f"`nzpc {command}` did not start in {folder}: {why}")
    rows = np.loadtxt(truth, ndmin=2)
    rows = rows[np.diff(rows[:, 0], append=np.inf) > 0]  # the driver tries one step when it loads a plant
    t, y, u = np.hsplit(rows, [1, 1 + len(job_of(key).sensors)])
    return Stage(
        Run(t[:, 0], y, u), f"{command}: {why}" if done.returncode else "", _cpu_of_children() - before
    )


def _cpu_of_children() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
