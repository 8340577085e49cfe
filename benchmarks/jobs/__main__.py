"""`python -m benchmarks.jobs [JOB...] [--seeds N]`, or `--random COUNT [--first-seed N]`."""

import argparse
import re
import sys
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.jobs.lab import JOBS
from benchmarks.jobs.scores import LEAST_LOSS, MEAN_LOSS, MOST, against_pid, missed, scores
from benchmarks.jobs.trial import Trial, job_of, trial
from benchmarks.table import Figure, show

RUNAWAY = 10.0  # % of the span, beyond a limit or left away from the last set-point
_WIRING = re.compile("wiring|wired|no sensor responds")


def lab_jobs(names: Sequence[str], seeds: range, trials: Iterable[Trial]) -> list[Figure]:
    """The mean loss over the seeds, and the worst of the other columns."""
    columns, losses, bad, trials = [*MOST, "pid over", "period"], [], 0, iter(trials)
    print("| Job |", " | ".join(columns), "| |\n|---|" + "--:|" * len(columns) + "---|")
    for name in names:
        done = {seed: next(trials) for seed in seeds}
        runs = [against_pid(name, seed, found) for seed, found in done.items()]
        row = {c: (np.mean if c == "loss" else np.max)([run[c] for run in runs]) for c in columns}
        marked, failure = missed(name, row), max(found.failure for found in done.values())
        cells = [f"{row[c]:.2f}{' MISSED' * (c in marked)}" for c in columns]
        print(f"| {name} |", " | ".join(cells), f"| {failure} |", flush=True)
        losses.append(max(row["loss"], LEAST_LOSS))
        bad += bool(marked)
    print()
    return [
        Figure("Loss against the PID's, geometric mean", np.exp(np.log(losses).mean()), "≤", MEAN_LOSS, "×"),
        Figure("Jobs that miss a bound", bad, "≤", 0),
    ]


def random_jobs(seeds: range, trials: Iterable[Trial]) -> list[Figure]:
    columns, rows, done = ["took", "crossed", "cpu", "period", "over", "astray"], [], []
    print("| Seed | Rig |", " | ".join(columns), "| |\n|--:|---|" + "--:|" * len(columns) + "---|")
    for seed, found in zip(seeds, trials, strict=True):
        done.append(found)
        rows.append([scores(seed, found)[column] for column in columns])
        cells = " | ".join(f"{value:.2f}" for value in rows[-1])
        print(f"| {seed} | {job_of(seed).kind} | {cells} | {found.failure} |", flush=True)
    print()
    took, crossed, cpu, _, over, astray = np.array(rows).T
    commissioned = np.array([found.work is not None for found in done])
    blamed = sum(bool(_WIRING.search(found.commissioning.failure)) for found in done)
    return [
        Figure("Commissioned", 100 * commissioned.mean(), "≥", 97, "%"),
        Figure(
            "Commissioned within the owner's patience", 100 * (commissioned & (took <= 1)).mean(), unit="%"
        ),
        Figure("Furthest beyond a limit while commissioning", crossed.max(), "<", 5, "%"),
        Figure("Blamed on their wiring", blamed, "≤", 0),
        Figure("Most CPU time to commission one", cpu.max(), unit=" s"),
        Figure("Run away", np.sum((over > RUNAWAY) | (astray > RUNAWAY)), "≤", 0),
        Figure("Tripped", sum(bool(found.work and found.work.failure) for found in done), "≤", 0),
        Figure("Within 1% of their limits at work", 100 * (over <= 1).mean(), "≥", 95, "%"),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="JOB", help=f"by default all: {', '.join(JOBS)}")
    parser.add_argument("--seeds", type=int, default=1, help="runs of each job (default: %(default)s)")
    parser.add_argument("--random", type=int, metavar="COUNT", help="run this many generated jobs instead")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, help="at once (default: one for each core)")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw each job's first run")
    parser.add_argument("--keep", type=Path, metavar="NEW_FOLDER", help="for the configs, data and logs")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(JOBS):
        parser.error(f"no such job: {', '.join(sorted(unknown))}")
    names = list(dict.fromkeys(arguments.names or JOBS))
    seeds = range(arguments.first_seed, arguments.first_seed + (arguments.random or arguments.seeds))
    if not seeds:
        parser.error("--seeds and --random must be 1 or more")
    cases = [(seed, seed) for seed in seeds] if arguments.random else [(n, s) for n in names for s in seeds]

    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(arguments.processes) as pool:
        folder = (arguments.keep or Path(scratch)).resolve()
        started = [pool.submit(trial, k, s, folder / f"{k}-{s}".replace(" ", "-")) for k, s in cases]
        trials = (future.result() for future in started)
        status = show(random_jobs(seeds, trials) if arguments.random else lab_jobs(names, seeds, trials))
    if arguments.plot:
        from benchmarks.jobs.picture import draw  # matplotlib is an extra

        each = zip(cases, started, strict=True)
        draw(
            {key: f.result() for (key, seed), f in each if seed in (key, seeds[0])}, seeds[0], arguments.plot
        )
    return status


if __name__ == "__main__":
    sys.exit(main())
