import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median

from benchmarks import trips
from benchmarks.table import Figure, show
from benchmarks.trips.trial import FAULTS, Trial
from nzpc import DataError

_BREAKS_AT = 300


def _run(seed: int, ticks: int, fault: str | None = None) -> tuple[int, str | None] | None:
    """The ticks that ran and the cause of the trip, or None if the rig's data gave no controller."""
    try:
        trial = Trial(seed)
    except DataError:
        return None
    if fault:
        trial.broken(fault, _BREAKS_AT, ticks)
    else:
        trial.healthy(ticks)
    if bool(trial.trip) != bool(fault):
        outcome = trial.trip or f"{fault} was missed"
        print(f"seed {seed} ({trial.rig}), tick {len(trial.ticks)}: {outcome}", file=sys.stderr)
    return len(trial.ticks), trial.trip


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trips", description=trips.__doc__)
    parser.add_argument("--rigs", type=int, default=135, help="that are healthy")
    parser.add_argument("--ticks", type=int, default=7500, help="for each of them")
    parser.add_argument("--broken", type=int, default=18, help="rigs for each fault")
    parser.add_argument("--seed", type=int, default=0, help="of the first rig")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:

        def over(rigs: int, ticks: int, fault: str | None = None) -> list[tuple[int, str | None]]:
            seeds = range(options.seed, options.seed + rigs)
            return list(filter(None, pool.map(partial(_run, ticks=ticks, fault=fault), seeds)))

        healthy = over(options.rigs, options.ticks)
        figures = [
            Figure(f"Healthy ticks, on {len(healthy)} rigs", sum(ticks for ticks, _ in healthy)),
            Figure("False trips", sum(bool(trip) for _, trip in healthy), "≤", 0),
        ]
        for fault in FAULTS if options.broken else ():
            runs = over(options.broken, 600, fault)
            caught = [ticks - _BREAKS_AT for ticks, trip in runs if trip and ticks > _BREAKS_AT]
            figures.append(Figure(f"Trips of {len(runs)} rigs: {fault}", len(caught)))
            figures.append(Figure("Median ticks until the trip", median(caught or [0])))
    sys.exit(show(figures))


if __name__ == "__main__":
    main()
