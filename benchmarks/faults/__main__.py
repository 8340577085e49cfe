import argparse
import shlex
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks import faults
from benchmarks.faults.campaign import run_campaign
from benchmarks.faults.daemon import SUBJECT
from benchmarks.faults.rig import LAYOUTS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=faults.__doc__)
    parser.add_argument("--rounds", type=int, default=16, help="of every fault in every layout")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument(
        "--subject",
        type=shlex.split,
        default=SUBJECT,
        help="a command that runs another version's subject.py",
    )
    arguments = parser.parse_args()
    run = partial(run_campaign, rounds=arguments.rounds, seed=arguments.seed, subject=arguments.subject)
    with ProcessPoolExecutor(len(arguments.layouts)) as pool:
        outcomes = dict(zip(arguments.layouts, pool.map(run, arguments.layouts), strict=True))

    every = outcomes.values()
    print(f"{'recovered / tripped or stopped':<32}" + "".join(f"{name:>11}" for name in outcomes))
    for kind in sorted({kind for o in every for kind in o.recovered + o.tripped}):
        print(f"{kind:<32}" + "".join(f"{f'{o.recovered[kind]} / {o.tripped[kind]}':>11}" for o in every))
    recovered, tripped = sum(o.recovered.total() for o in every), sum(o.tripped.total() for o in every)
    delays = [delay for o in every for delay in o.delays]
    breaches = [f"{name}: {breach}" for name, o in outcomes.items() for breach in o.breaches]
    print(f"\n{recovered + tripped:,} faults: {recovered:,} recovered, {tripped:,} tripped or stopped")
    print(f"{sum(o.writes for o in every):,} writes, max step {max(o.largest_step for o in every):.4f}")
    print(
        f"{len(delays):,} safe values timed; the slowest took {max(delays, default=0):.0%} of its allowance"
    )
    print(f"{len(breaches)} breaches", *breaches[:40], sep="\n")
    sys.exit(bool(breaches))


if __name__ == "__main__":
    main()
