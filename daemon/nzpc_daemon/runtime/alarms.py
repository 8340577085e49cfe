"""Turns a stream of ticks into a few events: one when a trouble begins, and one when it is over."""

from collections.abc import Sequence
from dataclasses import dataclass

from nzpc import Failure, Status
from nzpc_daemon.core.tick import Event, Tick

# A trouble is over after this long without it. The wait doubles each time that it soon returns, so one that
# comes and goes cannot flood the log.
QUIET_SECONDS = 5.0
QUIET_TICKS = 5
_MOST_DOUBLINGS = 10
_SOON = 10  # times the wait

_FALL_BACK = "using the rest of the last plan, then the safe values"
_FAILURES = {
    Failure.INFEASIBLE: "no plan keeps the tube inside the limits",
    Failure.LATE: "the plan was not ready in time",
    Failure.SOLVER: "the solver failed",
    Failure.MODEL: "the data gives no usable model",
}
# What the ticks of each kind of trouble had, for the event that ends it.
_NAMES = {
    "fault": "a missing reading or a failed write",
    "ignored": "an ignored reading",
    "deadline": "a missed deadline",
    "violation": "a sensor outside its limits",
    "relaxed": "a tube that did not fit the limits",
    "data": "a warning about the data",
    Failure.INFEASIBLE: "no plan inside the limits",
    Failure.LATE: "a late plan",
    Failure.SOLVER: "a failed solve",
    Failure.MODEL: "no usable model",
}


@dataclass
class _Trouble:
    last_seen: float
    quiet: float
    ticks: int = 0


class Alarms:
    def __init__(self, period: float, sensors: Sequence[str]) -> None:
        self._sensors = sensors
        self._quiet = max(QUIET_SECONDS, QUIET_TICKS * period)
        self._open: dict[str, _Trouble] = {}
        self._over: dict[str, _Trouble] = {}

    def events(self, tick: Tick) -> list[Event]:
        events, time, stamp = [], tick.slot.time, tick.slot.stamp
        for kind, message in _troubles(tick, self._sensors).items():
            if kind not in self._open:
                self._open[kind] = _Trouble(time, self._wait_for(kind, time))
                events.append(Event(stamp, kind.partition(" ")[0], "warning", message, tick.mode))
            self._open[kind].last_seen = time
            self._open[kind].ticks += 1
        for kind, trouble in list(self._open.items()):
            if time - trouble.last_seen >= trouble.quiet:
                self._over[kind] = self._open.pop(kind)
                count = "1 tick" if trouble.ticks == 1 else f"{trouble.ticks:,} ticks"
                kind, _, probe = kind.partition(" ")
                message = f"cleared, after {count} " + (
                    f"without {probe}" if probe else f"with {_NAMES[kind]}"
                )
                events.append(Event(stamp, kind, "info", message, tick.mode))
        return events

    def _wait_for(self, kind: str, time: float) -> float:
        last = self._over.get(kind)
        if last is None or time - last.last_seen > _SOON * last.quiet:
            return self._quiet
        return min(2 * last.quiet, self._quiet * 2**_MOST_DOUBLINGS)


def _troubles(tick: Tick, sensors: Sequence[str]) -> dict[str, str]:
    """By kind. Each lost probe is a trouble of its own, with its name after the kind."""
    found = {f"probe {name}": f"the optional probe {name} is lost: {why}" for name, why in tick.lost.items()}
    if tick.fault:
        found["fault"] = tick.fault
    elif tick.doubt:
        found["ignored"] = f"{tick.doubt}; it is ignored"
    if tick.overran or tick.slot.skipped:
        found["deadline"] = "a deadline was missed"
    if tick.violation:
        rows = zip(sensors, tick.y, tick.targets.y_min, tick.targets.y_max, strict=True)
        outside = [
            f"{name} is outside its limits, at {y:g}" for name, y, low, high in rows if y < low or y > high
        ]
        found["violation"] = "; ".join(outside)
    if result := tick.result:
        if result.failure in _FAILURES:
            found[result.failure.value] = f"{_FAILURES[result.failure]}; {_FALL_BACK}"
        elif result.status is Status.RELAXED:
            found["relaxed"] = "the tube does not fit the limits; steering back inside"
        if result.quality and result.quality.warning:
            found["data"] = result.quality.warning
    return found
