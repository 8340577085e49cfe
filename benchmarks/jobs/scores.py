"""What a trial is judged by. Distances are in % of the sensor's span."""

import math

from benchmarks.jobs.pid import baseline
from benchmarks.jobs.trial import Trial, job_of

MOST = {"loss": 1.3, "over": 0.5, "took": 1.0, "crossed": 1.0, "cpu": 60.0}  # on each of the lab's jobs
MEAN_LOSS = 0.9  # the geometric mean over them,
LEAST_LOSS = 0.5  # in which none counts for less than this

Scores = dict[str, float]


def scores(key: str | int, trial: Trial) -> Scores:
    """`took`, `crossed` and `cpu` are of commissioning, and `over` and `astray` of the job.

    `took` is a share of the owner's patience, and `period` of the PID's. `astray` is the least error in the
    job's last tenth.
    """
    job, before = job_of(key), trial.commissioning
    found = {
        "took": before.run.t[-1] / job.patience,
        "crossed": float(job.over(before.run.y)),
        "cpu": before.cpu,
        "period": trial.period / job.dt,
    }
    if not trial.work:
        return found | {"over": math.nan, "astray": math.nan}
    t, y, _ = trial.work.run
    last = t >= 0.9 * t[-1]
    return found | {"over": float(job.over(y)), "astray": job.errors(t[last], y[last]).min(axis=1).max()}


def against_pid(name: str, seed: int, trial: Trial) -> Scores:
    """`loss` is a ratio, and infinite for a job that was refused or tripped."""
    job, pid = job_of(name), baseline(name, seed)
    loss = job.loss(*trial.work.run) / job.loss(*pid) if trial.work and not trial.failure else math.inf
    return scores(name, trial) | {"loss": float(loss), "pid over": float(job.over(pid.y))}


def missed(name: str, found: Scores) -> list[str]:
    """A job may cross a limit by as much more as its PID does."""
    most = MOST | {"over": MOST["over"] + found["pid over"] + job_of(name).surprise}
    return [column for column in most if not found[column] <= most[column]]
