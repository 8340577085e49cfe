import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks import faults
from benchmarks.faults.campaign import run_campaign
from benchmarks.faults.rig import TRANSPORTS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=faults.__doc__)
    parser.add_argument("--rounds", type=int, default=21, help="of every fault on every transport")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(len(TRANSPORTS)) as pool:
        outcomes = list(
            pool.map(partial(run_campaign, rounds=arguments.rounds, seed=arguments.seed), TRANSPORTS)
        )

    print(f"{'recovered / tripped':<24}" + "".join(f"{transport:>12}" for transport in TRANSPORTS))
    for kind in sorted({kind for o in outcomes for kind in o.recovered + o.tripped}):
        print(f"{kind:<24}" + "".join(f"{f'{o.recovered[kind]} / {o.tripped[kind]}':>12}" for o in outcomes))
    recovered, tripped = sum(o.recovered.total() for o in outcomes), sum(o.tripped.total() for o in outcomes)
    breaches = [f"{t}: {breach}" for t, o in zip(TRANSPORTS, outcomes, strict=True) for breach in o.breaches]
    print(f"\n{recovered + tripped:,} faults: {recovered:,} recovered, {tripped:,} tripped")
    print(f"{sum(o.writes for o in outcomes):,} writes, max step {max(o.largest_step for o in outcomes):.4f}")
    print(f"{len(breaches)} breaches", *breaches[:20], sep="\n")
    sys.exit(bool(breaches))


if __name__ == "__main__":
    main()
