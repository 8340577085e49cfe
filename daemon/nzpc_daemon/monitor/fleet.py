"""What is known of the rigs on a broker, and whether it can still be believed. No I/O and no clock."""

import secrets
from collections import deque
from statistics import median
from typing import Any, NamedTuple

from pydantic import ValidationError

from nzpc_daemon.config.file import RIG_NAME
from nzpc_daemon.core.modes import STANDBY, TRIPPED
from nzpc_daemon.monitor.history import History
from nzpc_daemon.monitor.messages import MAX_BYTES, Event, Meta, Status, Telemetry
from nzpc_daemon.text import owed_in_words

MAX_RIGS = 64
MAX_EVENTS = 100
TIMED_TICKS = 200
LEAVES = ("status", "meta", "telemetry", "event")
ALARM_SECONDS = 3.0  # for which a sensor that was beyond a limit is still shown so, however brief it was
MAY_BE_ON = "the actuators may still be on"


class Condition(NamedTuple):
    state: str  # "live", "waiting" for the first telemetry, "silent", "offline", or "unknown"
    detail: str


class WatchedRig:
    def __init__(self, now: float) -> None:
        self.status: Status | None = None
        self.meta: Meta | None = None
        self.tick: Telemetry | None = None
        self.history: History | None = None
        self.layout = ""  # changes whenever `meta` does
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.unrecalled: str | None = None  # why its record could not be read
        self.ignored = 0  # messages that could not be read
        self.seen: dict[str, tuple[float, float]] = {}  # each sensor's range, in its data and its telemetry
        self._said: Status | None = None  # the daemon's own latest status, which the will is not
        self._beyond: tuple[float, list[str]] = now, []
        self._steps: deque[float] = deque(maxlen=TIMED_TICKS)
        self._heard = now  # the latest telemetry, or when the wait for it began
        self._current = False  # whether `tick` has come since the rig was last seen to come online

    def take(self, leaf: str, payload: bytes, now: float) -> None:
        """Raises ValidationError."""
        if leaf == "status":
            status = Status.model_validate_json(payload)
            if status.online and not (self.status and self.status.online):
                self.expect(now)
            self.status = status
            if status.mode:
                self._said = status
        elif leaf == "meta":
            meta = Meta.model_validate_json(payload)
            if meta != self.meta:  # as with each new period of a rig that is being commissioned
                if not self.history or self.history.channels != meta.channels:
                    self.history, self.tick = History(meta), None
                self.meta, self.layout = meta, secrets.token_hex(4)
                self.seen = {name: sensor.seen for name, sensor in meta.sensors.items() if sensor.seen}
        elif leaf == "event":
            self.events.append(Event.model_validate_json(payload))
        else:
            self.tick, self._heard, self._current = Telemetry.model_validate_json(payload), now, True
            self._steps.append(self.tick.timing_us.get("step", 0.0))
            if beyond := self.tick.beyond_limits():
                self._beyond = now, beyond
            if self.history and self.meta:
                self.history.add(self.tick, self.meta.telemetry_interval, now)
            for name in self.meta.sensors if self.meta else ():
                if (y := self.tick.y.get(name)) is not None:
                    low, high = self.seen.get(name, (y, y))
                    self.seen[name] = min(low, y), max(high, y)

    def expect(self, now: float) -> None:
        """Start waiting for telemetry."""
        self._heard, self._current = now, False

    def condition(self, now: float) -> Condition:
        """The status is sent by a thread of its own, so only telemetry shows that the loop runs."""
        if self.status is None:
            return Condition("unknown", "the broker holds no status for it")
        if not self.status.online:
            return Condition("offline", self.status.reason)
        quiet, interval = now - self._heard, self.meta.telemetry_interval if self.meta else 0.0
        if quiet > 2 + 2 * interval:
            return Condition("silent", f"no telemetry for {quiet:,.0f} s; the daemon may hang, or be cut off")
        return Condition("live" if self._current else "waiting", self.status.reason)

    def beyond_limits(self, now: float) -> list[str]:
        seen, beyond = self._beyond
        return beyond if seen == self._heard or now - seen < ALARM_SECONDS else []

    def unconfirmed(self) -> tuple[list[str], list[str]]:
        """`owed` and `only_sent`, by the status or the tick: either may be newer. A goodbye is final."""
        said = self._said
        ended = said is not None and not said.online
        sources = [source for source in (said, None if ended else self.tick) if source]
        return (
            list(dict.fromkeys(name for source in sources for name in source.owed)),
            list(dict.fromkeys(name for source in sources for name in source.only_sent)),
        )

    def may_be_on(self) -> bool:
        """Whether losing the daemon now would leave something switched on, for all that is known."""
        if self.status and not self.status.online and self.status.mode is not None:  # it said goodbye
            return "NOT written" in self.status.reason
        at_rest = self._said is not None and self._said.mode in (STANDBY, TRIPPED)
        return not at_rest or bool(self.tick and self.tick.fault)

    def step_us(self) -> dict[str, float] | None:
        return {"median": median(self._steps), "max": max(self._steps)} if self._steps else None


class Fleet:
    def __init__(self) -> None:
        self.rigs: dict[str, WatchedRig] = {}
        self.problem: str | None = "connecting to the broker"  # None while connected

    def connected(self, now: float) -> None:
        """A broker that has restarted may have lost a status, so none is believed until it comes again."""
        self.problem = None
        for rig in self.rigs.values():
            rig.expect(now)
            if rig.status and rig.status.online:
                rig.status = None

    def take(self, name: str, leaf: str, payload: bytes, retained: bool, now: float) -> None:
        lasting = leaf in ("status", "meta")
        if leaf not in LEAVES or not RIG_NAME.fullmatch(name) or (retained and not lasting):
            return
        if not payload:
            if leaf == "status":  # cleared, so the rig is retired
                self.rigs.pop(name, None)
            return
        rig = self.rigs.get(name)
        if rig is None:
            if not lasting or len(self.rigs) >= MAX_RIGS:
                return
            rig = WatchedRig(now)
        try:
            rig.take(leaf, payload[:MAX_BYTES], now)
            self.rigs[name] = rig
        except ValidationError:
            rig.ignored += 1

    def summary(self, name: str, now: float) -> dict[str, Any]:
        """The mode is only given while it is known to hold."""
        rig = self.rigs[name]
        state, detail = rig.condition(now)
        if self.problem and state != "offline":
            state, detail = "unknown", self.problem
        mode = rig.status.mode if rig.status and state in ("live", "waiting") else None
        alarms = rig.beyond_limits(now) if state == "live" else []
        owed, only_sent = rig.unconfirmed()
        if owed:
            alarms = [owed_in_words(owed), *alarms]
        elif mode is None and rig.may_be_on():
            alarms = [MAY_BE_ON]
        known = {"name": name, "state": state, "mode": mode, "reason": detail, "alarms": alarms}
        return known | {"owed": owed, "only_sent": only_sent}
