"""A program of ramps and holds, and its clock. No I/O, and the time is passed in."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Literal, NamedTuple

from nzpc_daemon.config.programs import ProgramTable
from nzpc_daemon.text import duration_in_words

Setpoints = Mapping[str, float]  # by sensor
Limits = Mapping[str, tuple[float, float]]
State = Literal["running", "waiting", "paused", "finished", "stopped", "failed"]

MOST_CORNERS = 100  # of the curve ahead
_LEGS_PER_TICK = 16  # so that steps which take no time cannot hold up a tick
_EARLY = 1e-7  # seconds; a sum of periods may fall just short of a hold


class Program:
    """Each step is a move, a hold or both. Those are its legs."""

    def __init__(self, name: str, table: ProgramTable, units: Mapping[str, str]) -> None:
        self.name, self.table, self.sensors, self._units = name, table, table.sensors, units
        self.legs = [
            (number, is_hold)
            for number, step in enumerate(table.steps)
            for is_hold in (False, True)
            if (step.hold is not None if is_hold else step.setpoint)
        ]

    def amount(self, sensor: str, value: float) -> str:
        return f"{value:g} {self._units[sensor]}".rstrip()

    def leg(self, round: int, index: int, start: Setpoints) -> "Leg":
        number, is_hold = self.legs[index]
        step = self.table.steps[number]
        if is_hold:
            return Leg(self, round, index, "hold", start, start, step.hold or 0.0)
        goal = {**start, **step.setpoint}
        if not (step.rate or step.ramp):
            return Leg(self, round, index, "jump", goal, goal, 0.0)
        distance = max(abs(goal[name] - start.get(name, goal[name])) for name in goal)
        return Leg(self, round, index, "ramp", start, goal, step.ramp or distance / (step.rate or math.inf))


@dataclass(frozen=True, eq=False)
class Leg:
    program: Program
    round: int  # from 0
    index: int  # among the program's legs
    kind: Literal["jump", "ramp", "hold"]
    start: Setpoints  # the first ramp of a sensor lacks it, until it is given a reading
    goal: Setpoints
    seconds: float

    @property
    def step(self) -> int:
        """From 1."""
        return self.program.legs[self.index][0] + 1

    @property
    def anchored(self) -> bool:
        return len(self.start) == len(self.goal)

    def starting_from(self, readings: Setpoints) -> "Leg":
        known = {name: y for name in self.goal if not math.isnan(y := readings.get(name, math.nan))}
        return self.program.leg(self.round, self.index, {**known, **self.start})

    def at(self, elapsed: float) -> Setpoints:
        if elapsed <= 0 < self.seconds or not self.anchored:
            return self.start
        if self.kind != "ramp" or elapsed >= self.seconds - _EARLY:
            return self.goal
        share = elapsed / self.seconds
        return {name: value + share * (self.goal[name] - value) for name, value in self.start.items()}

    def following(self) -> "Leg | None":
        rounds, index = divmod(self.index + 1, len(self.program.legs))
        if self.round + rounds >= self.program.table.repeat:
            return None
        return self.program.leg(self.round + rounds, index, self.goal)

    def later(self) -> Iterator["Leg"]:
        leg: Leg | None = self
        while leg and (leg := leg.following()):
            yield leg

    def carries_on(self, before: "Leg") -> bool:
        """Whether the two are ramps, between which no set-point turns."""
        return (
            self.kind == before.kind == "ramp"
            and self.anchored
            and all(
                (self.goal[name] - corner) * (corner - before.start[name]) >= 0
                for name, corner in before.goal.items()
            )
        )

    @cached_property
    def seconds_after(self) -> float:
        """Until the program ends. Every round but the first starts from the same set-points."""
        count, rounds_left = len(self.program.legs), self.program.table.repeat - self.round - 1
        later = (leg.seconds for leg in self.later())
        return sum(islice(later, count - self.index - 1)) + rounds_left * sum(islice(later, count))

    @cached_property
    def corners(self) -> list[tuple[float, Setpoints]]:
        """Its own end and those of the next legs, in seconds from its start."""
        corners = [(self.seconds, self.goal)]
        for leg in islice(self.later(), MOST_CORNERS - 1):
            corners.append((corners[-1][0] + leg.seconds, leg.goal))
        return corners

    def in_words(self) -> str:
        if self.kind == "hold":
            return f"hold for {duration_in_words(self.seconds)}"
        program = self.program
        moves = program.table.steps[self.step - 1].setpoint.items()
        goals = " and ".join(f"{name} to {program.amount(name, value)}" for name, value in moves)
        return f"{'ramp' if self.kind == 'ramp' else 'set'} {goals}"


class Progress(NamedTuple):
    """Where a program is."""

    leg: Leg
    elapsed: float  # of that leg
    state: State
    reason: str | None = None  # why its clock stands, or why it ended
    gap: float = 0.0  # while it is held back, how far off the worst reading is, in times its `holdback`

    @property
    def name(self) -> str:
        return self.leg.program.name

    @property
    def over(self) -> bool:
        return self.state in ("finished", "stopped", "failed")

    @property
    def step_left(self) -> float:
        """Seconds, as is `left`, if the clock never stands again."""
        if self.over:
            return 0.0
        leg = self.leg
        hold = 0.0 if leg.kind == "hold" else leg.program.table.steps[leg.step - 1].hold or 0.0
        return max(leg.seconds - self.elapsed, 0.0) + hold

    @property
    def left(self) -> float:
        return 0.0 if self.over else max(self.leg.seconds - self.elapsed, 0.0) + self.leg.seconds_after

    def curve(self) -> dict[str, list[tuple[float, float]]]:
        """For each sensor, the corners of its set-point, in seconds from now."""
        curve: dict[str, list[tuple[float, float]]] = {}
        if not self.over:
            for time, setpoints in [(self.elapsed, self.leg.at(self.elapsed)), *self.leg.corners]:
                for name, value in setpoints.items():
                    curve.setdefault(name, []).append((round(max(time - self.elapsed, 0.0), 6), value))
        return curve

    def place_in_words(self) -> str:
        table = self.leg.program.table
        rounds = f" in round {self.leg.round + 1} of {table.repeat}" if table.repeat > 1 else ""
        return f"step {self.leg.step} of {len(table.steps)}{rounds}"

    def in_words(self) -> str:
        name, place = f"program {self.name}", self.place_in_words()
        if self.state == "finished":
            return f"{name} has finished"
        if self.over:
            return f"{name} ended early, at {place}: {self.reason}"
        stands = f"; its clock stands, as {self.reason}" if self.reason else ""
        return f"{name}, {place}: {self.leg.in_words()}, {duration_in_words(self.left)} left in all{stands}"


class Run:
    """One passage through a program. Call `advance` with the readings of every tick.

    The time between two ticks counts if the clock ran at the first. In a hold it must also run at the second.
    """

    def __init__(self, leg: Leg, elapsed: float = 0.0, paused: bool = False) -> None:
        self.progress = Progress(leg, elapsed, "running")
        self._ran = self._lags = False  # at the last tick: the clock ran; it waited for readings that lag
        self.pause(paused)

    @property
    def setpoints(self) -> Setpoints:
        return self.progress.leg.at(self.progress.elapsed)

    def pause(self, paused: bool) -> None:
        leg, elapsed, state, *_ = self.progress
        if paused != (state == "paused"):
            self._ran = self._lags = False
            self.progress = (
                Progress(leg, elapsed, "paused", "it is paused")
                if paused
                else Progress(leg, elapsed, "running")
            )

    def end(self, state: State, reason: str) -> None:
        self.progress = Progress(self.progress.leg, self.progress.elapsed, state, reason)

    def advance(
        self, seconds: float, readings: Setpoints, hindrance: str | None, limits: Limits, horizon: float
    ) -> None:
        """`seconds` have passed since the last tick. With a `hindrance`, the clock stands for that reason.

        The controller sees a ramp `horizon` seconds ahead, so a reading may lead it by as much.
        """
        leg, elapsed, state, *_ = self.progress
        if state not in ("running", "waiting"):
            return
        ran, self._ran, self._lags = self._ran, False, False
        if hindrance:
            self.progress = Progress(leg, elapsed, "waiting", hindrance)
            return
        read = not any(math.isnan(readings[name]) for name in leg.goal)
        if ran and (leg.kind != "hold" or (read and not self._held_back(leg, elapsed, readings, horizon))):
            elapsed += seconds
        for _ in range(_LEGS_PER_TICK):
            if unread := [name for name in leg.goal if math.isnan(readings[name])]:
                self.progress = Progress(
                    leg, elapsed, "waiting", f"there is no reading of {', '.join(unread)}"
                )
                return
            if not leg.anchored:
                leg, elapsed = leg.starting_from(_clipped(readings, limits)), 0.0
            if waiting := self._held_back(leg, min(elapsed, leg.seconds), readings, horizon):
                self.progress = waiting
                return
            if elapsed < leg.seconds - _EARLY:
                self._ran = True
                break
            if (following := leg.following()) is None:
                self.progress = Progress(leg, leg.seconds, "finished")
                return
            # What is left of a tick goes to the next ramp. A hold gets all of its time.
            leg, elapsed = following, max(elapsed - leg.seconds, 0.0) if following.kind == "ramp" else 0.0
        self.progress = Progress(leg, elapsed, "running")

    def ahead(self, times: Sequence[float]) -> list[Setpoints] | None:
        """The set-points so many seconds from now, or None if they are to be taken as steady.

        The view ends with the ramp, so that no hold or peak is left early for the sake of the next step.
        """
        leg, elapsed, *_ = self.progress
        if leg.kind != "ramp" or not (self._ran or self._lags):
            return None
        rows, later = [], leg.later()
        for time in times:
            while elapsed + time > leg.seconds and (following := next(later, None)):
                if following.carries_on(leg):
                    leg, elapsed = following, elapsed - leg.seconds
                else:
                    later = iter(())
            rows.append(leg.at(elapsed + time))
        return rows

    def _held_back(self, leg: Leg, elapsed: float, readings: Setpoints, horizon: float) -> Progress | None:
        bands, now, ahead = leg.program.table.holdback, leg.at(elapsed), leg.at(elapsed + horizon)
        spans = {name: sorted((now[name], ahead[name])) for name in now if name in bands}
        errors = {name: (y := readings[name]) - min(max(y, low), high) for name, (low, high) in spans.items()}
        if not (off := {name: error for name, error in errors.items() if abs(error) > bands[name]}):
            return None
        self._lags = all(error * (leg.goal[name] - leg.start[name]) < 0 for name, error in off.items())
        reason = " and ".join(
            f"{name} is more than {leg.program.amount(name, bands[name])} "
            f"{'above' if error > 0 else 'below'} its set-point"
            for name, error in off.items()
        )
        return Progress(leg, elapsed, "waiting", reason, max(abs(off[name]) / bands[name] for name in off))


def _clipped(readings: Setpoints, limits: Limits) -> Setpoints:
    """A ramp begins inside the limits, since the controller would not follow it outside."""
    return {name: min(max(readings[name], low), high) for name, (low, high) in limits.items()}
