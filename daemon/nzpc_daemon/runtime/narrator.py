"""Makes events of a program's steps, waits and end, and keeps its totals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from nzpc_daemon.core.program import Leg, Progress
from nzpc_daemon.core.tick import PROGRAM, Level, Tick
from nzpc_daemon.runtime.dispatcher import Dispatcher
from nzpc_daemon.text import duration_in_words

FIRST_WAIT = 1.0  # seconds that the clock stands in one leg before that is told; then at each fourfold
_OFF_SHARE = 0.1  # of a hold without holdback, beyond which being off the set-point is told
_NEARER = 0.1  # of the holdback


@dataclass
class _Totals:
    seconds: float = 0.0
    waited: float = 0.0
    short_holds: int = 0


@dataclass
class _LegTally:
    waited: float = 0.0
    told: float = 0.0  # how much of that was last told
    stalled_for: int = 0
    nearest: float = math.inf  # the gap, when it last shrank
    off: dict[str, float] = field(default_factory=dict)  # the seconds that a sensor was off its set-point


class Narrator:
    def __init__(self, dispatcher: Dispatcher, sensors: Sequence[str], period: float) -> None:
        self._dispatcher, self._sensors, self._period = dispatcher, sensors, period
        self._last: Progress | None = None
        self._totals, self._leg = _Totals(), _LegTally()

    @property
    def stalled_for(self) -> int:
        """The ticks in which the clock has not moved, nor a reading come nearer."""
        return self._leg.stalled_for

    def note(self, progress: Progress | None) -> None:
        """Call it after anything but a tick has changed the program."""
        last, self._last = self._last, progress
        if progress is None or progress is last:
            return
        if last is None or last.over:
            self._totals, self._leg = _Totals(), _LegTally()
        elif progress.over or _place(progress.leg) != _place(last.leg):
            self._review_hold(last)
            self._leg = _LegTally()
        if progress.over:
            self._tell("error" if progress.state == "failed" else "info", progress.in_words(), progress)
        elif last and not last.over and (progress.state == "paused") != (last.state == "paused"):
            change = "is paused" if progress.state == "paused" else "goes on"
            self._tell("info", f"program {progress.name} {change}, at {progress.place_in_words()}", progress)
        elif last is None or last.over or _place(progress.leg) != _place(last.leg):
            doing = f"program {progress.name}, {progress.place_in_words()}: {progress.leg.in_words()}"
            self._tell("info", doing, progress)

    def follow(self, tick: Tick) -> None:
        last, progress = self._last, tick.program
        seconds = self._period * (1 + tick.slot.skipped)
        self.note(progress)
        if progress is None or progress.over:
            return
        leg = self._leg
        self._totals.seconds += seconds
        moved = last is None or progress.elapsed != last.elapsed
        if moved or progress.gap < leg.nearest - _NEARER:
            leg.stalled_for, leg.nearest = 0, progress.gap or math.inf
        leg.stalled_for += 1
        if progress.state == "waiting":
            self._totals.waited += seconds
            leg.waited += seconds
            if leg.waited >= max(FIRST_WAIT, 3 * self._period, 4 * leg.told):
                leg.told = leg.waited
                stands = f"the clock of program {progress.name} stands at {progress.place_in_words()}"
                self._tell("warning", f"{stands}, as {progress.reason}", progress)
        elif progress.state == "running" and progress.leg.kind == "hold":
            unguarded = progress.leg.goal.keys() - progress.leg.program.table.holdback.keys()
            for name, y, stability in zip(self._sensors, tick.y, tick.stable, strict=True):
                if name in unguarded and stability and abs(y - progress.leg.goal[name]) > stability.within:
                    leg.off[name] = leg.off.get(name, 0.0) + seconds

    def totals(self) -> dict[str, Any] | None:
        """Of the latest program, for the summary."""
        if (progress := self._last) is None:
            return None
        return {
            "name": progress.name,
            "state": progress.state,
            "step": progress.leg.step,
            "reason": progress.reason,
            "message": progress.in_words(),
            "seconds": round(self._totals.seconds, 6),
            "waited": round(self._totals.waited, 6),
            "short_holds": self._totals.short_holds,
        }

    def _review_hold(self, last: Progress) -> None:
        off = {
            name: seconds
            for name, seconds in self._leg.off.items()
            if seconds > _OFF_SHARE * last.leg.seconds
        }
        self._totals.short_holds += bool(off)
        for name, seconds in off.items():
            self._tell(
                "warning",
                f"program {last.name}, {last.place_in_words()}: {name} was off its set-point for "
                f"{duration_in_words(seconds)} of its {duration_in_words(last.leg.seconds)}; "
                "`holdback` would have waited",
                last,
            )

    def _tell(self, level: Level, message: str, progress: Progress) -> None:
        data = {"program": progress.name, "state": progress.state, "step": progress.leg.step}
        self._dispatcher.event(PROGRAM, level, message, data)


def _place(leg: Leg) -> tuple[int, int]:
    return leg.round, leg.index
