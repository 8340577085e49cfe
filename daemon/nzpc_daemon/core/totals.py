"""What is counted over a run, for its summary and its telemetry alike."""

from dataclasses import dataclass

from nzpc import Status
from nzpc_daemon.core.tick import Tick


@dataclass
class Totals:
    """The field names are the keys of `totals` in the telemetry."""

    ticks: int = 0
    violations: int = 0
    predicted: int = 0
    outside: int = 0
    deadline_misses: int = 0
    faults: int = 0
    relaxed: int = 0
    fallbacks: int = 0

    def add(self, tick: Tick) -> None:
        self.ticks += 1
        self.violations += tick.violation
        self.deadline_misses += tick.overran + tick.slot.skipped
        self.faults += tick.fault is not None
        if result := tick.result:
            self.relaxed += result.status is Status.RELAXED
            self.fallbacks += result.failure is not None
            if result.inside is not None:
                self.predicted += 1
                self.outside += not result.inside

    @property
    def containment(self) -> float | None:
        return (self.predicted - self.outside) / self.predicted if self.predicted else None
