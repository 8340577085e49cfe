"""One layout's part of the campaign."""

import random
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.faults import judge, rig
from benchmarks.faults.commissioning import Commissioning
from benchmarks.faults.running import Running
from benchmarks.faults.trial import Trial

TIMEOUT = 0.15
COMMANDS: dict[str, type[Trial]] = {"run": Running, "commission": Commissioning}


def run_campaign(
    name: str,
    command: str = "run",
    *,
    rounds: int = 1,
    seed: int = 0,
    faults: Sequence[str] = (),
    timeout: float = TIMEOUT,
    python: str = sys.executable,
) -> judge.Outcome:
    """`name` is that of a layout. Any `faults` make up a round, in place of all. `python` has the nzpc."""
    layout, rng = rig.LAYOUTS[name], random.Random(f"{name} {command} {seed}")
    options = {"seed": seed, "fault_seconds": judge.LATE_SECONDS, "late_value": judge.LATE_VALUE}
    options["period"] = rig.PLANT_PERIOD / 4  # finer steps would only cost time
    with (
        tempfile.TemporaryDirectory() as folder,
        rig.emulator(layout.transport, **options, **layout.options) as plant,
    ):
        rig.write_data(Path(folder))
        trial = COMMANDS[command](plant, layout, Path(folder), python, timeout, rng)
        return trial.run([*faults] * rounds or trial.faults(rounds))
