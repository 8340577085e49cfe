import argparse
import os
import sys
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed

from benchmarks import faults
from benchmarks.faults.campaign import COMMANDS, run_campaign
from benchmarks.faults.judge import Outcome
from benchmarks.faults.rig import LAYOUTS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=faults.__doc__)
    parser.add_argument("--rounds", type=int, default=12, help="of the faults, in every layout and command")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--commands", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--faults", nargs="+", default=(), help='only these, such as lost "dead, Ctrl-Z"')
    parser.add_argument("--jobs", type=int, default=7, help="how many rigs run at once")
    parser.add_argument(
        "--python", type=os.path.abspath, default=sys.executable, help="that of another installation of nzpc"
    )
    arguments = parser.parse_args()
    keys = {key: getattr(arguments, key) for key in ("rounds", "seed", "faults", "python")}
    outcomes = []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        parts = [(layout, command) for command in arguments.commands for layout in arguments.layouts]
        jobs = {pool.submit(run_campaign, *part, **keys): " ".join(part) for part in parts}
        for job in as_completed(jobs):
            outcomes.append(o := job.result())
            print(
                f"{jobs[job]}: {o.recovered.total() + o.tripped.total()} faults, {len(o.breaches)} breaches"
            )
            for line in [*o.breaches[:20], *(f"starved: {late}" for late in o.starved)]:
                print(f"    {line}")
            sys.stdout.flush()
    _sum_up(outcomes)
    sys.exit(any(o.breaches for o in outcomes))


def _sum_up(every: Sequence[Outcome]) -> None:
    recovered, tripped = (
        sum((o.recovered for o in every), Counter()),
        sum((o.tripped for o in every), Counter()),
    )
    print(f"\n{'':<56}{'recovered':>10}{'tripped or stopped':>20}")
    for kind in sorted(recovered + tripped):
        print(f"{kind:<56}{recovered[kind]:>10}{tripped[kind]:>20}")
    delays = [delay for o in every for delay in o.delays]
    print(
        f"\n{(recovered + tripped).total():,} faults, of which {tripped.total():,} ended in a trip or a stop"
    )
    print(f"{sum(o.writes for o in every):,} writes, max step {max(o.largest_step for o in every):.4f}")
    print(f'{sum(o.claims for o in every):,} claims of "safe" checked at the plant')
    print(
        f"{len(delays):,} safe values timed; the slowest took {max(delays, default=0):.0%} of its allowance"
    )
    print(f"{sum(len(o.starved) for o in every)} were late by less than the wait for a processor")
    print(f"{sum(len(o.breaches) for o in every)} breaches")


if __name__ == "__main__":
    main()
