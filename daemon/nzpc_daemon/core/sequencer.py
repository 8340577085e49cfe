"""Makes a tick's targets: the schedules, under a program, commanded ramps and actuators in manual."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nzpc import Targets
from nzpc_daemon.config import Config
from nzpc_daemon.config.programs import ProgramTable, StepTable
from nzpc_daemon.core.modes import AUTO, Mode
from nzpc_daemon.core.program import Program, Progress, Run, Setpoints, State
from nzpc_daemon.core.targets import CurrentTargets, TargetSchedules, pinned_limits

_LONGEST_GAP = 2.0  # seconds or periods, whichever is more; beyond that, time without a tick does not count


def programs_of(config: Config) -> dict[str, Program]:
    units = {name: channel.unit for name, channel in config.channels.items()}
    return {name: Program(name, table, units) for name, table in config.programs.items()}


class Sequencer:
    def __init__(self, config: Config) -> None:
        self.schedules, self.programs = TargetSchedules(config), programs_of(config)
        self.run: Run | None = None  # the latest, which may be over
        self.pinned: Mapping[str, float] = {}  # the actuators that are in manual, while the mode is `auto`
        self.rates: Mapping[str, float] = {}  # of the commanded set-points that are still being ramped to
        self._ramps: dict[str, Run] = {}
        self._settings, self._names = config.settings, [output.name for output in config.settings.outputs]
        self._ahead = [k * config.period for k in range(1, config.settings.horizon + 1)]
        self._longest_gap = _LONGEST_GAP * max(config.period, 1.0)
        self._time, self._schedule_began = 0.0, math.inf  # the second, at the first tick in auto
        self._made: tuple[tuple[object, ...], CurrentTargets] | None = None  # from what, and the result

    @property
    def progress(self) -> Progress | None:
        return self.run.progress if self.run else None

    @property
    def active(self) -> Run | None:
        return self.run if self.run and not self.run.progress.over else None

    def start(self, name: str) -> None:
        program = self.programs[name]
        self.run = Run(program.leg(0, 0, {}))
        self.ramp(dict.fromkeys(program.sensors))

    def end(self, state: State, reason: str) -> None:
        if run := self.active:
            run.end(state, reason)

    def ramp(self, rates: Mapping[str, float | None]) -> None:
        """Approach these sensors' commanded set-points from their readings. Without a rate, jump."""
        self.rates = {name: rate for name, rate in {**self.rates, **rates}.items() if rate}
        for name, rate in rates.items():
            self._ramps.pop(name, None)
            if rate:
                step = StepTable(setpoint={name: self.schedules.overrides[name, "setpoint"]}, rate=rate)
                self._ramps[name] = Run(Program(name, ProgramTable(steps=[step]), {}).leg(0, 0, {}))

    def leave_auto(self) -> None:
        """The readings will drift, so each commanded ramp is to begin again from where they then are."""
        self.pinned = {}
        self.ramp(self.rates)

    def targets(self, time: float, y: tuple[float, ...], mode: Mode) -> CurrentTargets:
        """Call it once a tick. It gives the same object for as long as nothing changes."""
        if mode is AUTO and time < self._schedule_began:
            self._schedule_began = time
        scheduled = self.schedules.at(max(time - self._schedule_began, 0.0))
        seconds, self._time = min(time - self._time, self._longest_gap), time
        runs = [*self._ramps.values(), *filter(None, [self.active])]
        if not (runs or self.pinned):
            return scheduled

        readings = dict(zip(self._names, y, strict=True))
        limits = dict(zip(self._names, zip(scheduled.y_min, scheduled.y_max, strict=True), strict=True))
        for run in runs:
            hindrance = None if mode is AUTO else f"the mode is {mode}"
            run.advance(seconds, readings, hindrance, limits, self._ahead[-1])
        if arrived := [name for name, ramp in self._ramps.items() if ramp.progress.over]:
            self.ramp(dict.fromkeys(arrived))
        layers = [(run.setpoints, run.ahead(self._ahead), _ramping(run.progress)) for run in runs]
        sources = scheduled, self.pinned, layers
        if self._made is None or self._made[0][0] is not scheduled or self._made[0] != sources:
            self._made = sources, self._overlay(scheduled, layers)
        return self._made[1]

    def _overlay(
        self, below: CurrentTargets, layers: list[tuple[Setpoints, list[Setpoints] | None, set[str]]]
    ) -> CurrentTargets:
        given: Any = below.preview.setpoint
        steady = not isinstance(given[0], list)
        now, ramping = list(below.setpoint), set(below.ramping)
        rows = [list(row) for row in ([given] * len(self._ahead) if steady else given)]
        for setpoints, ahead, moving in layers:
            ramping = ramping - setpoints.keys() | moving
            for name, value in setpoints.items():
                now[k := self._names.index(name)] = value
                for j, row in enumerate(rows):
                    row[k] = ahead[j][name] if ahead else value
        inputs = self._settings.inputs
        pinned = tuple(self.pinned.get(i.name, math.nan) for i in inputs) if self.pinned else ()
        preview = Targets(rows, below.preview.y_min, below.preview.y_max, *pinned_limits(pinned))
        return replace(below, setpoint=tuple(now), preview=preview, ramping=frozenset(ramping), pinned=pinned)


def _ramping(progress: Progress) -> set[str]:
    """The sensors whose set-points have further to go in this leg."""
    setpoints = progress.leg.at(progress.elapsed)
    return {name for name, goal in progress.leg.goal.items() if setpoints.get(name) != goal}
