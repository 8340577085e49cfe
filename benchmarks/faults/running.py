"""Faults while `nzpc run` controls the plant."""

import math
from typing import ClassVar

from benchmarks.faults.daemon import SUBJECT_ARGUMENTS, BreachError
from benchmarks.faults.subject import SOLVER_FAULTS
from benchmarks.faults.trial import MAX_OUTAGE, STOPS, Trial

INSIDE = (*SOLVER_FAULTS, "wall-clock jump", "full disk")
FOR_GOOD = {"unplug for good": "unplug", "frozen for good": "frozen"}  # these last until the trip
TRIPS = "hot reading", "trip command"
MOST_RESETS = 10  # in a row; a plant that was left hot may trip again


class Running(Trial):
    arguments = SUBJECT_ARGUMENTS
    settings: ClassVar = {
        "top": f"max_outage = {MAX_OUTAGE}\nsave_every = 0.3",
        "sensor": "schedule = { setpoint = [{ time = 2, value = 33 }], repeat = 4 }\n"
        "frozen_after = 1\ntrip_max = 90",
    }

    def faults(self, rounds: int) -> list[str]:
        """Each round has every quick fault once, and one stop."""
        faults = [*self._link_faults(), *INSIDE, *self._behind_obstacles(TRIPS)] * rounds
        faults += list(FOR_GOOD) * math.ceil(rounds / 5)
        faults += self._in_turn(self._behind_obstacles(STOPS, for_good=True), rounds)
        self._rng.shuffle(faults)
        return faults

    def _inject(self, fault: str) -> None:
        daemon = self._daemon
        if fault in INSIDE:
            before = daemon.ticks[-1]["struck"]
            daemon.tell(fault)
            daemon.wait(lambda: daemon.ticks[-1]["struck"] > before or daemon.tripped, f"{fault} to strike")
        elif fault in FOR_GOOD:
            self._plant.inject(FOR_GOOD[fault], seconds=math.inf)
            self._after_trip(fault)
            self._heal()
        else:
            super()._inject(fault)

    def _after_trip(self, fault: str) -> None:
        self._daemon.wait(lambda: self._daemon.tripped, f"a trip after {fault}")

    def _settle(self, fault: str) -> bool:
        for resets in range(MOST_RESETS):
            if self._recovers(fault):
                return resets > 0
            self._reset(fault)
        raise BreachError(f"it tripped again after {MOST_RESETS - 1} resets: {self._daemon.logs[-3:]}")

    def _recovers(self, fault: str) -> bool:
        daemon, since = self._daemon, len(self._daemon.ticks) + 1
        daemon.wait(lambda: daemon.controls(since) or daemon.tripped, f"recovery or a trip after {fault}")
        return not daemon.tripped

    def _reset(self, fault: str) -> None:
        daemon = self._daemon
        daemon.wait(self._is_safe, f"the safe values after {fault}")
        daemon.tell("reset")
        since = len(daemon.ticks) + 3
        daemon.wait(lambda: not daemon.tripped or len(daemon.ticks) > since, "the reset")

    def _heats(self) -> bool:
        return min(self._plant.rig.inputs.values()) > 0
