"""Faults during `nzpc commission`, which is seen only from the plant and by what it prints."""

import math
import time
from typing import ClassVar

from benchmarks.faults import judge
from benchmarks.faults.daemon import NZPC_ARGUMENTS, EndedError
from benchmarks.faults.judge import HEATERS
from benchmarks.faults.trial import MAX_OUTAGE, STOPS, Trial

OUTAGES = "unplug for good", "dead probe"
OUTAGE_MARGIN = 1.5  # seconds past `max_outage` by which it must have tripped: a few of its longest periods
DEAD_PROBE = 0.0


class Commissioning(Trial):
    """The config has no period, so that the experiment changes it on the way."""

    arguments = *NZPC_ARGUMENTS, "commission", "--restart"
    settings: ClassVar = {
        "commissioned": False,
        "top": f"max_outage = {MAX_OUTAGE}",
        "sensor": "trip_max = 90",
    }

    def faults(self, rounds: int) -> list[str]:
        """An experiment is costly to start and to run, so it gets fewer than `nzpc run` does."""
        ends = [*self._behind_obstacles(STOPS, for_good=True), *self._behind_obstacles(["hot reading"])]
        faults = [*self._link_faults() * math.ceil(rounds / 3), *self._in_turn(ends, math.ceil(rounds / 2))]
        faults += self._in_turn(list(OUTAGES), math.ceil(rounds / 6))
        self._rng.shuffle(faults)
        return faults

    def _try(self, fault: str) -> None:
        """The experiment may end by itself before a fault has struck. The next one then gets that fault."""
        try:
            super()._try(fault)
        except EndedError:
            self._heal()
            self._start_again(fault, (), must_be_tripped=False)
            self._settle(fault)
            super()._try(fault)

    def _inject(self, fault: str) -> None:
        if fault not in OUTAGES:
            super()._inject(fault)
            return
        plant, daemon = self._plant, self._daemon
        daemon.wait(self._heats, "the heaters")
        if fault == "dead probe":
            plant.rig.false_readings = {self._rng.choice(plant.rig.output_names): DEAD_PROBE}
        else:
            plant.inject("unplug", seconds=math.inf)
        time.sleep(MAX_OUTAGE + OUTAGE_MARGIN)
        since, plant.rig.false_readings = time.monotonic(), {}
        self._heal()
        daemon.wait(lambda: daemon.ended or self._driven_since(since), f"the end after {fault}")
        if self._driven_since(since):
            self.outcome.breaches.append(f"{fault}: it went on after {MAX_OUTAGE + OUTAGE_MARGIN:g} s")

    def _after_trip(self, fault: str) -> None:
        self._start_again(fault, HEATERS if self._layout.confirms else (), must_be_tripped=True)

    def _settle(self, fault: str) -> bool:
        daemon, since = self._daemon, time.monotonic()
        daemon.wait(lambda: daemon.ended or self._goes_on(since), f"recovery or an end after {fault}")
        if not daemon.ended:
            return False
        self._start_again(fault, HEATERS if self._layout.confirms else (), must_be_tripped=False)
        since = time.monotonic()
        daemon.wait(lambda: self._goes_on(since), f"a new experiment after {fault}")
        return True

    def _goes_on(self, since: float) -> bool:
        """The heaters may rest between pulses, so it is the readings that show its ticks."""
        reads = [read.time for read in self._plant.log("read")[-6:] if read.time > since and not read.note]
        return len(reads) == 6 and not self._daemon.latch.exists()

    def _driven_since(self, since: float) -> bool:
        recent = [write for write in self._plant.log("write")[-200:] if write.time > since]
        return any(value != judge.SAFE for write in recent for value in write.values.values())
