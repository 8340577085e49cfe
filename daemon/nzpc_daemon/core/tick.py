"""What the loop tells the rest of the daemon. Named tuples, as the cheapest frozen records to make."""

from collections.abc import Mapping
from math import inf, isnan
from operator import gt, lt
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

from nzpc import Result
from nzpc.arrays import Array
from nzpc_daemon.core.modes import DRIVING, TRIPPED, Mode
from nzpc_daemon.core.program import Progress
from nzpc_daemon.core.targets import CurrentTargets

Level = Literal["info", "warning", "error"]
Snapshot = Mapping[str, Array]
Values = tuple[float, ...]  # one for each channel

LIMITED = "limited"  # the kind of event that gives, or withdraws, a lasting `limited_by`
OWED = "owed"  # the kind of event that tells of a change in the safe values that are not confirmed
PROGRAM = "program"  # the kind of event that tells of a program's step, wait or end
PERIOD = "period"  # the kind of event that gives a new period, while commissioning


class Stability(NamedTuple):
    stable: bool
    within: float  # the band on either side of the set-point


class Slot(NamedTuple):
    """The period in which a tick runs."""

    time: float  # seconds since the first slot: a whole number of periods
    stamp: float  # Unix time
    lateness: float = 0.0  # seconds from when the tick was due until it began
    skipped: int = 0  # slots just before this one in which no tick ran
    regular: bool = True  # whether the tick began about one period after the one before


class Tick(NamedTuple):
    number: int  # counts the ticks that ran, from 0
    slot: Slot
    episode: int  # changes wherever a sample does not follow from the one before
    mode: Mode
    y: tuple[float, ...]  # NaN where there was no reading, or an implausible or ignored one
    u: tuple[float, ...]  # what the devices took; NaN where nothing was written, or it is unconfirmed
    targets: CurrentTargets
    result: Result | None  # None when the controller did not decide
    fault: str | None  # why a reading or a write is missing
    overran: bool  # whether the tick ended after its deadline
    read_s: float
    step_s: float  # learn plus solve
    write_s: float
    d: tuple[float, ...] = ()  # the measured disturbances, read with y
    probes: Mapping[str, float] = MappingProxyType(
        {}
    )  # the optional sensors, and NaN for one without a reading
    lost: Mapping[str, str] = MappingProxyType({})  # why each of them that is not in use is not
    afresh: bool = False  # whether driving began, or began again, with this tick
    found: Values = ()  # what the actuators were then taken to hold
    discarded: bool = False  # whether `result` replaces a plan that came too late
    restored: Snapshot | None = None  # what the controller was set to just before this tick
    time_limit: float = inf  # the seconds that the solver was given
    limited_by: Mapping[str, str] = MappingProxyType({})  # why each sensor that is off its set-point is so
    given: Values = ()  # y as the controller was given it, with the readings that it then ignored
    ignored: tuple[int, ...] = ()  # by sensor, how many in a row; empty if none
    doubt: str | None = None  # the same in words
    owed: tuple[str, ...] = ()  # the actuators whose safe value is due, and not confirmed
    only_sent: tuple[str, ...] = ()  # those that were sent it, and can confirm nothing
    stable: tuple[Stability | None, ...] = ()  # by sensor; None for one with no set-point
    program: Progress | None = None  # of the latest, which may be over

    @property
    def status(self) -> str | None:
        """Where the input came from, or None if there was none."""
        if self.result:
            return self.result.status.value
        if self.mode in DRIVING:
            return self.mode.value
        return "safe" if self.mode is TRIPPED or not all(map(isnan, self.u)) else None

    @property
    def violation(self) -> bool:
        return any(map(lt, self.y, self.targets.y_min)) or any(map(gt, self.y, self.targets.y_max))


class Event(NamedTuple):
    stamp: float  # Unix time
    kind: str  # "mode", "stop", "command", one of those above, or a condition that `Alarms` reports
    level: Level
    message: str
    mode: Mode  # the mode after the event
    data: dict[str, Any] | None = None  # for "command": the `command` as JSON values, `ok` and `error`


class Unconfirmed(NamedTuple):
    """The actuators that should hold their safe values, and are not known to. As in `Tick`."""

    owed: tuple[str, ...] = ()
    only_sent: tuple[str, ...] = ()

    def as_data(self) -> dict[str, Any]:
        """For an OWED or "stop" event, and the status. An empty list is left out."""
        return {key: list(names) for key, names in self._asdict().items() if names}

    @classmethod
    def of(cls, event: Event) -> "Unconfirmed":
        return cls(*(tuple((event.data or {}).get(key, ())) for key in cls._fields))


TickOrEvent = Tick | Event
