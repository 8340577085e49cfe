"""The invariants, judged from the plant's own log of what it was sent and what it served."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from nzpc_sim.emulator import Emulator, Entry

SAFE, MAX_STEP = 0.0, 15.0
ROUNDING = 0.01  # the serial line's last decimal
LATE_SECONDS, LATE_VALUE = 0.3, 33.33  # no true reading has this value
TIMEOUTS = 3  # from a trip or a stop to the safe value, and one more for each dead unit on the link


@dataclass
class Outcome:
    recovered: Counter[str] = field(default_factory=Counter)
    tripped: Counter[str] = field(default_factory=Counter)  # or stopped
    writes: int = 0
    largest_step: float = 0.0  # other than to the safe value
    delays: list[float] = field(default_factory=list)  # of each safe value, as a share of what is allowed
    breaches: list[str] = field(default_factory=list)


def _changes(plant: Emulator) -> list[Entry]:
    return sorted(plant.log("write") + plant.log("reset"), key=lambda entry: entry.time)


def late_safe_values(
    plant: Emulator, outcome: Outcome, since: float, allowed: Mapping[str, float]
) -> Iterator[str]:
    """Each of these actuators must be safe within its allowed seconds, and have stayed so until now."""
    changes = _changes(plant)
    for name, seconds in allowed.items():
        safe_from = -math.inf
        for entry in changes:
            if name in entry.values:
                safe_from = min(safe_from, entry.time) if entry.values[name] == SAFE else math.inf
        if safe_from > since:
            outcome.delays.append((safe_from - since) / seconds)
        if safe_from > since + seconds:
            when = "still on" if safe_from == math.inf else f"safe only after {safe_from - since:.2f} s"
            yield f"{name} was {when}, with {seconds:.2f} s allowed"


def bad_writes(plant: Emulator, outcome: Outcome) -> Iterator[str]:
    holds, previous = dict.fromkeys(plant.rig.input_names, SAFE), None
    for entry in _changes(plant):
        outcome.writes += entry.kind == "write"
        for name, value in entry.values.items():
            step, holds[name] = 0.0 if value == SAFE else abs(value - holds[name]), value
            outcome.largest_step = max(outcome.largest_step, step)
            if not 0 <= value <= 100 or step > MAX_STEP + ROUNDING:
                yield f"{name} was set to {value}, a step of {step:g}, after {previous}"
        previous = entry


def bad_readings(plant: Emulator, ticks: list[dict]) -> Iterator[str]:
    reads = [read.values for read in plant.log("read") if read.note != "late"]
    for k, name in enumerate(plant.rig.output_names):
        served = {read[name] for read in reads if name in read}
        for tick in ticks:
            y = tick["y"][k]
            waited_for_it = abs(y - LATE_VALUE) < ROUNDING and tick["read_s"] >= LATE_SECONDS
            if not (math.isnan(y) or waited_for_it or any(abs(y - v) < ROUNDING and v > 0 for v in served)):
                yield f"the daemon took {y} for {name}, which is a late, damaged or foreign reply"
