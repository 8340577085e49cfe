"""Who decides the inputs. No I/O and no clock."""

from enum import StrEnum


class Mode(StrEnum):
    STANDBY = "standby"  # read, and write nothing
    MANUAL = "manual"  # write the operator's values
    EXCITE = "excite"  # write a test signal
    AUTO = "auto"  # write the controller's input
    TRIPPED = "tripped"  # write the safe values at every tick


class Modes:
    """The mode and its cause. A trip is latched, and its first cause is kept."""

    def __init__(self, start: Mode, max_outage: float) -> None:
        self.mode = start
        self.reason = "started"
        self._max_outage = max_outage
        self._outage_began: float | None = None

    def update(self, time: float, fault: str | None) -> None:
        """Take in how the tick at `time` went: `fault` is a missing reading or an unconfirmed write."""
        if fault is None or self.mode is not Mode.AUTO:
            self._outage_began = None
        elif self._outage_began is None:
            self._outage_began = time
        elif time - self._outage_began >= self._max_outage:
            self.mode = Mode.TRIPPED
            self.reason = f"outage of {self._max_outage:g} s: {fault}"
