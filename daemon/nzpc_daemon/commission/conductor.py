"""Runs the experiment through the loop, with all its trips and guards, and keeps the loop in step with it."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from nzpc import Output
from nzpc.experiment.experiment import Experiment
from nzpc.experiment.terms import Periods, Terms
from nzpc.experiment.trace import Trace
from nzpc_daemon.assemble import build_devices
from nzpc_daemon.commission.pace import PacedClock
from nzpc_daemon.config import Config
from nzpc_daemon.core.modes import EXCITE, Mode
from nzpc_daemon.core.targets import CurrentTargets
from nzpc_daemon.core.tick import Tick, TickOrEvent
from nzpc_daemon.runtime.checkup import BUSY
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.runtime.open_loop import OpenLoop
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.clock import VirtualClock, WallClock
from nzpc_daemon.system.realtime import Slack
from nzpc_drivers import Device
from nzpc_sim.device import SimDevice
from nzpc_sim.paced import PacedDevice

SHORTEST_SIMULATED, SHORTEST_REAL = 1 / 64, 1 / 32  # periods
WATCHDOG_PERIOD = 2.0  # the longest that is chosen for a device that has a watchdog
_TIMED_TICKS = 5
_TICKS_PER_HOLD = 16  # the most in an actuator's `min_hold`


class Status(NamedTuple):
    doing: str
    elapsed: float
    left: float  # infinite while it is unknown


class Conductor(OpenLoop, Sink):
    """The loop asks it for the inputs, and gives it each tick."""

    def __init__(
        self, config: Config, earlier: Sequence[Trace], max_duration: float, seed: int | None
    ) -> None:
        super().__init__(config, seed, lambda work: self._clock.submit(work))
        self.experiment: Experiment | None = None  # until the bus has been timed
        hold = config.period * max(i.longest_hold - 1 for i in config.settings.inputs)
        shortest = Periods(SHORTEST_SIMULATED).at_least(hold / _TICKS_PER_HOLD)
        self.allowed = Periods(shortest)  # by the devices, whatever the config says
        self._config, self._earlier, self._max_duration, self._seed = config, earlier, max_duration, seed
        self._at_period = cache(config.at_period)
        self._targets: tuple[Sequence[float], ...] = ()
        self.seconds = 0.0  # from the first tick to the latest
        self._busy: list[float] = []
        self._began, self._pace = math.nan, 0.0

    def build(self, sinks: list[Sink], slack: Slack) -> Loop:
        config = self._config
        self._clock = PacedClock(VirtualClock if config.simulated else partial(WallClock, slack=slack))
        self._devices = self._build_devices()
        self._loop = Loop(
            replace(config, start=EXCITE),
            None,
            Rig.of(config, self._devices),
            self._clock,
            sinks,
            open_loop=self,
        )
        sinks.append(self)
        if config.simulated:
            own = [d.own_period if isinstance(d, PacedDevice) else config.period for d in self._devices]
            if fixed := max(filter(None, own), default=None):
                self.allowed = Periods(fixed, fixed)
            self._start()
        elif config.has_period:
            self._clock.period = config.period
        return self._loop

    @property
    def status(self) -> Status:
        if not (experiment := self.experiment):
            return Status("timing the bus", 0.0, math.inf)
        if experiment.tour:
            left = min(experiment.left, self._max_duration - experiment.time)
            return Status("touring the set-points", experiment.time, max(left, 0.0))
        doing = (
            "watching the rig at its safe values"
            if experiment.watching
            else "pulsing, to find how it responds"
        )
        return Status(doing, experiment.time, math.inf)

    @property
    def finished(self) -> bool:
        return False

    def inputs(
        self,
        mode: Mode,
        y: Sequence[float],
        d: Sequence[float],
        held: Sequence[float],
        targets: CurrentTargets,
    ) -> Sequence[float]:
        if mode is not EXCITE or not self.experiment:
            return self._loop.rig.safe
        if math.isnan(self._began):
            self._began = self._clock.now
        if (in_force := (targets.setpoint, targets.y_min, targets.y_max)) != self._targets:  # an operator's
            rows = zip(self._config.settings.outputs, *in_force, strict=True)
            self.experiment.aim(
                [
                    replace(o, setpoint=None if math.isnan(aim) else aim, min=low, max=high)
                    for o, aim, low, high in rows
                ]
            )
            self._targets = in_force
        return self.experiment.inputs(self._clock.now - self._began, y, d, held)

    def put(self, item: TickOrEvent) -> None:
        if not isinstance(item, Tick):
            return
        self.seconds = item.slot.time
        if item.mode is not EXCITE:
            if item.mode is not Mode.TRIPPED:  # the loop stops by itself, once the safe values are confirmed
                self._loop.stop(f"stopped by a change to {item.mode}")
        elif self.experiment:
            self.experiment.record(item.slot.time - self._began, item.y, item.u + item.d)
            self._follow(self.experiment)
        elif not item.fault:
            self._busy.append(max(item.read_s, item.write_s))
            if len(self._busy) == _TIMED_TICKS:
                shortest = self.allowed.at_least(max(statistics.median(self._busy) / BUSY, SHORTEST_REAL))
                watched = any(map(_has_watchdog, self._devices))
                self.allowed = Periods(shortest, max(WATCHDOG_PERIOD, shortest) if watched else math.inf)
                self._start()

    def _build_devices(self) -> list[Device]:
        config = self._config
        if not (config.simulated or config.has_period):
            # The drivers take their longest timeouts from it.
            config = config.at_period(max(WATCHDOG_PERIOD, config.period))
        drivers = {name: PacedDevice if d is SimDevice else d for name, d in config.wiring.drivers.items()}
        return build_devices(config, self._seed, drivers)

    def _start(self) -> None:
        config = self._config
        periods = Periods(config.period, config.period) if config.has_period else self.allowed
        terms = Terms(
            config.settings,
            periods,
            self._max_duration,
            lambda period: self._at_period(period).settings,
            later_setpoints={o.name: config.setpoints_of(o.name) for o in config.settings.outputs},
            ramps={o.name: _slowest_ramp(config, o) for o in config.settings.outputs},
            centre=config.excite.centre,
            amplitude=config.excite.amplitude,
            costless=config.simulated and self.allowed.shortest == self.allowed.longest,
        )
        seed = self._seed or 0 if config.simulated else self._seed
        rng = np.random.default_rng(None if seed is None else [seed, 2, len(self._earlier)])
        self.experiment = Experiment(terms, rng, self._earlier, self._submit)
        self._follow(self.experiment)

    def _follow(self, experiment: Experiment) -> None:
        if experiment.ended:
            self._loop.stop("the experiment has ended")
            return
        if experiment.period != self._clock.period:
            self._clock.period, self._pace = experiment.period, 0.0
            for device in self._devices:
                if isinstance(device, PacedDevice):
                    device.retime(experiment.period)
        # The loop announces a period, so it is told only once it runs and has its logs.
        if self._loop.summary.ticks and experiment.pace > 1.5 * self._pace:
            self._pace = experiment.pace
            self._loop.retime(self._at_period(experiment.period), self._pace)


def _slowest_ramp(config: Config, output: Output) -> float:
    """Per second, in its schedule and the programs. The rig's owner may know why it must not be hurried."""
    schedule = config.wiring.sensors[output.name].common.schedule.schedule(output, "setpoint")
    each = zip(schedule.values, schedule.changes, strict=False)
    rates = [abs(change.value - before) / change.ramp for before, change in each if change.ramp]
    steps = [step for program in config.programs.values() for step in program.steps]
    rates += [step.rate for step in steps if step.rate and output.name in step.setpoint]
    return min((rate for rate in rates if rate > 0), default=math.inf)


def _has_watchdog(device: Device) -> bool:
    options = device.spec.options.model_dump()
    return bool(options.get("watchdog") or options.get("keep_alive"))
