"""The invariants, judged from the plant's own log of what it was sent and what it served."""

import math
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from nzpc_sim.emulator import Emulator, Entry

HEATERS = "Q1", "Q2"
SAFE, MAX_STEP = 0.0, 15.0
ROUNDING = 0.01  # the serial line's last decimal
LATE_SECONDS, LATE_VALUE = 0.3, 33.33  # no true reading has this value
TIMEOUTS = 3  # from a trip or a stop to the safe value, and one more for each dead unit on the link


class Claim(NamedTuple):
    """nzpc said that these heaters hold their safe values, and it may not drive them before `until`."""

    time: float
    until: float
    heaters: tuple[str, ...]
    words: str


@dataclass
class Outcome:
    recovered: Counter[str] = field(default_factory=Counter)
    tripped: Counter[str] = field(default_factory=Counter)  # or stopped
    writes: int = 0
    largest_step: float = 0.0  # other than to the safe value
    delays: list[float] = field(default_factory=list)  # of each safe value, as a share of what is allowed
    claims: int = 0
    breaches: list[str] = field(default_factory=list)
    starved: list[str] = field(default_factory=list)  # late, by less than the wait for a processor


def _changes(plant: Emulator) -> list[Entry]:
    return sorted(plant.log("write") + plant.log("reset"), key=lambda entry: entry.time)


class History:
    """What each heater has held, until now."""

    def __init__(self, plant: Emulator) -> None:
        self._times = {name: [-math.inf] for name in HEATERS}
        self._values = {name: [SAFE] for name in HEATERS}
        for entry in _changes(plant):
            for name, value in entry.values.items():
                if value != self._values[name][-1]:
                    self._times[name].append(entry.time)
                    self._values[name].append(value)

    def held(self, name: str, since: float, until: float = math.inf) -> list[float]:
        times = self._times[name]
        return self._values[name][bisect(times, since) - 1 : bisect(times, until)]

    def safe_since(self, name: str) -> float:
        return self._times[name][-1] if self._values[name][-1] == SAFE else math.inf


def false_claims(plant: Emulator, outcome: Outcome, claims: Iterable[Claim]) -> Iterator[str]:
    """Whenever nzpc says that the safe values are written, they are, and they stay so."""
    if not (claims := list(claims)):
        return
    history, false = History(plant), {}
    outcome.claims += len(claims)
    for claim in claims:
        for name in claim.heaters:
            if on := [value for value in history.held(name, claim.time, claim.until) if value != SAFE]:
                false[claim.words] = f"FALSE CLAIM: {name} held {on[0]:g} in spite of {claim.words}"
    yield from false.values()


def late_safe_values(
    plant: Emulator, outcome: Outcome, since: float, allowed: dict[str, float]
) -> Iterator[tuple[float, str]]:
    """Each of these heaters must be safe within its allowed seconds, and have stayed so until now.

    Yields by how many seconds one was late, and the same in words.
    """
    history = History(plant)
    for name, seconds in allowed.items():
        took = history.safe_since(name) - since
        if 0 < took < math.inf:
            outcome.delays.append(took / seconds)
        if took > seconds:
            when = "still on" if took == math.inf else f"safe only after {took:.2f} s"
            yield took - seconds, f"{name} was {when}, with {seconds:.2f} s allowed"


def bad_writes(plant: Emulator, outcome: Outcome, max_step: float) -> Iterator[str]:
    holds, previous = dict.fromkeys(HEATERS, SAFE), None
    for entry in _changes(plant):
        outcome.writes += entry.kind == "write"
        for name, value in entry.values.items():
            step, holds[name] = 0.0 if value == SAFE else abs(value - holds[name]), value
            if max_step < math.inf:
                outcome.largest_step = max(outcome.largest_step, step)
            if not 0 <= value <= 100 or step > max_step + ROUNDING:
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
