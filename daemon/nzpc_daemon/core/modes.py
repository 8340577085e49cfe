"""Who decides the inputs. No I/O and no clock."""

from enum import StrEnum
from typing import Final, Literal


class Mode(StrEnum):
    STANDBY = "standby"  # read; write only the safe values that are still owed
    MANUAL = "manual"  # write the operator's values
    EXCITE = "excite"  # write a test signal
    AUTO = "auto"  # write the controller's input
    TRIPPED = "tripped"  # write the safe values at every tick


STANDBY, MANUAL, EXCITE, AUTO, TRIPPED = Mode
DRIVING = frozenset({MANUAL, EXCITE, AUTO})
RESET: Final = "reset"
Request = Mode | Literal["reset"]

# fmt: off
_REQUESTS = (STANDBY, MANUAL, EXCITE, AUTO, TRIPPED, RESET)
_NEXT = {
    STANDBY: (STANDBY, MANUAL, EXCITE, AUTO, TRIPPED, STANDBY),
    MANUAL:  (STANDBY, MANUAL, EXCITE, AUTO, TRIPPED, MANUAL),
    EXCITE:  (STANDBY, MANUAL, EXCITE, AUTO, TRIPPED, EXCITE),
    AUTO:    (STANDBY, MANUAL, EXCITE, AUTO, TRIPPED, AUTO),
    TRIPPED: (None,    None,   None,   None, TRIPPED, STANDBY),
}
# fmt: on


def after(mode: Mode, request: Request) -> Mode | None:
    """The mode that a request leads to, or None if it is refused."""
    return _NEXT[mode][_REQUESTS.index(request)]


class Modes:
    """The mode and its cause. A request that changes nothing keeps the cause, so a trip's first stands."""

    def __init__(self, start: Mode, reason: str = "started") -> None:
        self.mode, self.reason = start, reason

    def request(self, request: Request, reason: str) -> bool:
        """Returns whether the mode changed."""
        mode = after(self.mode, request)
        if mode is None or mode is self.mode:
            return False
        self.mode, self.reason = mode, reason
        return True
