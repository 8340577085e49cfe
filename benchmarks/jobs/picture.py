"""Each job's first sensor and actuator: while it is commissioned, and at work."""

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.jobs.pid import baseline
from benchmarks.jobs.trial import Trial, job_of


def draw(trials: Mapping[str | int, Trial], seed: int, path: Path) -> None:
    across = 1 if len(trials) <= 4 else 2  # jobs
    rows = math.ceil(len(trials) / across)
    figure = Figure(figsize=(11 * across, 0.5 + 2.4 * rows), layout="constrained")
    figure.suptitle("nzpc in blue, its actuator in green, the PID in orange, and the limits in red")
    panels = figure.subplots(rows, 2 * across).reshape(-1, 2)
    for (key, trial), (before, after) in zip(trials.items(), panels, strict=False):
        job = job_of(key)
        sensor = next(iter(job.sensors.values()))
        before.set_title(f"{key}: commissioning")
        after.set_title(job.kind or "at work", fontsize="small" if job.kind else None)
        if isinstance(key, str):
            pid = baseline(key, seed)
            after.plot(pid.t, pid.y[:, 0], color="orange", linewidth=1.5)
        if trial.work:
            after.plot(trial.work.run.t, sensor.aim(trial.work.run.t), "k--", linewidth=0.7)
        for axes, stage in ((before, trial.commissioning), (after, trial.work)):
            axes.set_xlabel("seconds", labelpad=0)
            for limit in filter(math.isfinite, (sensor.min, sensor.max)):
                axes.axhline(limit, color="red", linewidth=0.7)
            if stage:
                axes.plot(stage.run.t, stage.run.y[:, 0], color="blue", linewidth=1)
                axes.twinx().plot(stage.run.t, stage.run.u[:, 0], color="green", linewidth=0.4, alpha=0.6)
    figure.savefig(path, dpi=80)
