"""`python -m benchmarks.gauntlet [--seeds N] [--commission]`, or `--random COUNT [--first-seed N]`."""

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.gauntlet.commissioned import against_excite
from benchmarks.gauntlet.generator import random_rig
from benchmarks.gauntlet.textbook import RIGS
from benchmarks.gauntlet.trial import COLUMNS, MEAN_LOSS, Scores, against_pid, allowed, on_random_rig
from benchmarks.table import Figure, show

RUNAWAY = 10.0  # % of the span, beyond a limit or settled away from a set-point


def textbook_rows(seeds: range, measure: Callable[[str, int], Scores] = against_pid) -> dict[str, Scores]:
    """The mean of the ratios over the seeds, and the worst of the other columns."""
    with ProcessPoolExecutor() as pool:
        jobs = {name: pool.map(measure, [name] * len(seeds), seeds) for name in RIGS}
        runs = {name: list(job) for name, job in jobs.items()}
    return {
        name: {c: (np.mean if c in ("loss", "kick") else np.max)([run[c] for run in rows]) for c in rows[0]}
        for name, rows in runs.items()
    }


def textbook(seeds: range) -> list[Figure]:
    rows, columns = textbook_rows(seeds), (*COLUMNS, "pid over")
    print("| Rig |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    missed = 0
    for name, row in rows.items():
        bad = [column for column, most in allowed(RIGS[name]).items() if not row[column] <= most]
        print(f"| {name} |", " | ".join(f"{row[c]:.2f}{' MISSED' * (c in bad)}" for c in columns), "|")
        missed += bool(bad)
    print()
    mean = np.exp(np.mean([np.log(row["loss"]) for row in rows.values()]))
    return [
        Figure("Loss against the PID's, geometric mean", mean, "≤", MEAN_LOSS, "×"),
        Figure("Rigs that miss a bound", missed, "≤", 0),
    ]


def commissioned(seeds: range) -> list[Figure]:
    rows = textbook_rows(seeds, against_excite)
    print("| Rig | ticks | excite | loss | over |\n|---|--:|--:|--:|--:|")
    for name, row in rows.items():
        print(f"| {name} |", " | ".join(f"{value:.3g}" for value in row.values()), "|")
    print()
    mean = np.exp(np.mean([np.log(row["loss"]) for row in rows.values()]))
    return [
        Figure("Loss against that after `excite`, geometric mean", mean, "≤", 1.15, "×"),
        Figure("Beyond a limit while commissioning", max(r["excite"] for r in rows.values()), "≤", 0, "%"),
        Figure("Beyond a limit under control", max(r["over"] for r in rows.values()), "≤", 0.5, "%"),
    ]


def random_rigs(seeds: range) -> list[Figure]:
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(on_random_rig, seeds))
    bad = [
        {c for c in ("over", "steady", "excite") if not row[c] <= allowed(random_rig(seed))[c]}
        for seed, row in zip(seeds, rows, strict=True)
    ]
    for seed, row, columns in zip(seeds, rows, bad, strict=True):
        if columns:
            print(f"Seed {seed}:", ", ".join(f"{column} {row[column]:.2f}%" for column in sorted(columns)))
    print()
    return [
        Figure(
            "Rigs that run away, or are refused",
            sum(not max(r["over"], r["steady"]) < RUNAWAY for r in rows),
            "≤",
            0,
        ),
        Figure(
            "Rigs within `over` and `steady`", 100 * np.mean([b <= {"excite"} for b in bad]), "≥", 95, "%"
        ),
        Figure("Rigs within `excite`", 100 * np.mean(["excite" not in b for b in bad]), unit="%"),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=5, help="runs of each textbook rig (default: %(default)s)"
    )
    parser.add_argument("--random", type=int, metavar="COUNT", help="run this many random rigs instead")
    parser.add_argument("--commission", action="store_true", help="compare `commission` with `excite`")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + (arguments.random or arguments.seeds))
    measure = random_rigs if arguments.random else commissioned if arguments.commission else textbook
    return show(measure(seeds))


if __name__ == "__main__":
    sys.exit(main())
