"""The one control loop. Commands differ only in the clock, the devices, the mode and the sinks."""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import suppress

from nzpc import Controller, Result, Status
from nzpc_daemon.config import Config
from nzpc_daemon.core.command_check import CheckedCommand, RefusedError, check_command
from nzpc_daemon.core.commands import Command, Inbox
from nzpc_daemon.core.controller_calls import ControllerCalls
from nzpc_daemon.core.modes import AUTO, DRIVING, EXCITE, MANUAL, STANDBY, TRIPPED, Mode, Modes, Request
from nzpc_daemon.core.sequencer import Sequencer
from nzpc_daemon.core.targets import CurrentTargets, Overrides
from nzpc_daemon.core.tick import PERIOD, Slot, Tick, Unconfirmed, Values
from nzpc_daemon.errors import RunError
from nzpc_daemon.persist import Checkpoints, StateWriter
from nzpc_daemon.runtime.alarms import Alarms
from nzpc_daemon.runtime.debt_watch import DebtWatch
from nzpc_daemon.runtime.director import Controls, Director
from nzpc_daemon.runtime.dispatcher import Dispatcher
from nzpc_daemon.runtime.explainer import Explainer
from nzpc_daemon.runtime.lifecycle import await_devices, shut_down
from nzpc_daemon.runtime.open_loop import OpenLoop
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.runtime.summary import Summary
from nzpc_daemon.safety.readings import Screen
from nzpc_daemon.safety.trips import Trips
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.clock import Clock
from nzpc_daemon.system.realtime import collect_garbage, priority_to_ticks
from nzpc_daemon.system.sd_notify import SdNotifier

SOLVER_SHARE = 0.8  # of what is left of the slot; the rest is for learning, the check and the write
INBOX_SECONDS = 0.02  # how often a tick that waits for a device looks for a command to trip
MOST_TAKEN = 16  # commands, before they have been obeyed


class Loop:
    """Without a controller, the mode `auto` is refused. Without a writer, no state is read or written."""

    def __init__(
        self,
        config: Config,
        controller: Controller | None,
        rig: Rig,
        clock: Clock,
        sinks: Sequence[Sink] = (),
        *,
        seed: int | None = None,
        open_loop: OpenLoop | None = None,
    ) -> None:
        self.modes, self.sequencer, self.inbox = Modes(Mode(config.start)), Sequencer(config), Inbox()
        self.schedules = self.sequencer.schedules
        self.summary, self.rig, self.controller = Summary(config.settings), rig, controller
        self._config, self._clock, self._dispatcher = config, clock, Dispatcher(sinks, self.modes)
        controls = Controls(self.request, self.stop, self._override)
        self.director = Director(config, self.sequencer, self.modes, self._dispatcher, controls)
        self._calls = ControllerCalls(controller) if controller else None
        self._open_loop = open_loop or OpenLoop(config, seed, clock.submit)
        episodes = controller.episodes if controller else ()
        self._screen = Screen(config, episodes)
        self._alarms = Alarms(config.period, [output.name for output in config.settings.outputs])
        self._period = config.period
        self._trips = Trips(config, episodes)
        self._explainer = Explainer(config, episodes, self._trips.lags, self._dispatcher.emit)
        self._n_y = len(config.settings.outputs)
        self._episode = 0
        self._whole = True  # whether the last tick had every reading and a confirmed write
        self._afresh = True  # whether driving has paused since the controller last saw a tick
        self._taken: list[Command] = []  # from the inbox, during a tick
        self._fell_short: tuple[str, ...] = ()  # actuators that the controller's safe values did not reach
        self._released = False  # whether the stop had safe values to write
        self._running = self._ticking = False
        self._after_excite = STANDBY
        self._stop_reason: str | None = None

    def retime(self, config: Config, pace: float) -> None:
        """The clock now ticks at the period of `config`. A sensor is as patient as if that were `pace`."""
        self.rig.retime(config)
        self._screen.retime(config.period)
        self._trips.retime(config, pace)
        if config.period != self._period:
            self._period = period = config.period
            self._dispatcher.event(PERIOD, "info", f"the period is now {period:g} s", {"period": period})

    def stop(self, reason: str) -> None:
        """Start on the safe values now, and end the run. The first reason is kept."""
        if self._stop_reason is None:
            self._stop_reason = reason
            self._fell_short = ()
            self._released = self.rig.driven or (self._running and self.modes.mode is TRIPPED)
            if self._released:
                self.rig.owe()
            elif not self._ticking:
                self.rig.interrupt()
        self._clock.wake()

    def request(self, request: Request, reason: str) -> None:
        """The one way to change the mode."""
        before = self.modes.mode
        if not self.modes.request(request, reason):
            return
        self._fell_short = ()
        if self.modes.mode not in DRIVING:
            self._afresh = True
            if (before in DRIVING and self.rig.driven) or self.modes.mode is TRIPPED:
                self._whole = False
                self.rig.owe()
            if self._trips.suspicious:
                self._checkpoints.roll_back()
            self._trips.restart()
        self._after_excite = AUTO if before is AUTO else STANDBY
        self._open_loop.begin(self.rig.held if before in DRIVING else self.rig.safe)
        self._checkpoints.note_mode(self.modes)
        self._dispatcher.mode()
        self.director.mode_changed(before)

    async def run(
        self, ticks: int | None = None, writer: StateWriter | None = None, notifier: SdNotifier | None = None
    ) -> None:
        """Run until `ticks` or `stop`. However it ends, a rig that is being driven gets its safe values."""
        self._dispatcher.notifier = notifier or SdNotifier()
        self._checkpoints = Checkpoints(self.controller, writer, self._config.save_every)
        self.rig.on_progress, self._running = self._dispatcher.notifier.alive, True
        watching = asyncio.create_task(self._watch())
        try:
            self._checkpoints.recall(self.modes, self.schedules)
            if writer and self._calls:  # a run that cannot control leaves a program for one that can
                self.director.recall(writer)
            if self._checkpoints.owed or self.modes.mode is TRIPPED:
                self.rig.owe()
            self._note_debt()
            await self.rig.open()
            if self.rig.problem and self.modes.mode is not TRIPPED and not self._stop_reason:
                await await_devices(
                    self.rig, self._dispatcher, self._config.max_outage, lambda: self._stop_reason
                )
            self._dispatcher.notifier.ready()
            self._dispatcher.mode()
            if not self._stop_reason:
                self.director.begin()
            with priority_to_ticks():
                await self._run(ticks)
        except Exception as error:
            self.stop("failed")
            self._stop_reason = str(error) if isinstance(error, RunError) else f"internal error: {error!r}"
            self.summary.failures.append(self._stop_reason)
            if not isinstance(error, RunError):
                raise
        finally:
            self.stop("interrupted")
            reason, failures = self._stop_reason or "", self.summary.failures
            await shut_down(self.rig, self._dispatcher, self.modes, reason, failures, self._released)
            watching.cancel()
            self.summary.program = self.director.finish(ticked=self.summary.ticks > 0)
            self.summary.mode = self.modes.mode
            self.summary.owed, self.summary.only_sent = self.rig.owed, self.rig.only_sent
            self._checkpoints.note_owed(self.rig.driven)
        if self.summary.ticks and not self._trips.suspicious:
            self._checkpoints.checkpoint(math.inf)

    async def _run(self, ticks: int | None) -> None:
        self._ticking = True
        while True:
            slot = await self._clock.next_slot(self._between_ticks)
            if self._stop_reason:
                return
            if self.summary.ticks == ticks:
                self.summary.add_outcome(await self.rig.read())
                self.stop("finished")
                return
            if tick := await self._tick(slot):
                self._review(self._explainer.explain(tick))
            collect_garbage()

    async def _take_over(self) -> Values:
        self._afresh = False
        found = await self.rig.read_back()
        self._open_loop.start_from(found)
        if self.rig.problem and self.modes.mode in DRIVING and not self._stop_reason:
            message = f"{self.rig.problem}; with no read-back, driving starts from its safe values"
            self._dispatcher.event("fault", "warning", message)
        return found

    async def _tick(self, slot: Slot) -> Tick | None:
        """Read → validate → remember, learn, solve and check → write. Only a trip or a stop comes between."""
        calls, rig = self._calls, self.rig
        restored, afresh = self._checkpoints.take_restore(), self._afresh and self.modes.mode in DRIVING
        found = await self._take_over() if afresh else ()
        if calls:
            calls.prepare(slot, restored, afresh, found)

        began = time.perf_counter()
        readings = await rig.read(self._check_trip_limits)
        read = time.perf_counter()
        if self._stop_reason:
            return None

        readings, unusable = self._screen.plausible(slot.time, readings)
        mode, y, d = self.modes.mode, readings[: self._n_y], readings[self._n_y :]
        targets = self.sequencer.targets(slot.time, y, mode)
        limit = SOLVER_SHARE * self._clock.remaining()
        result, discarded = self._decide(calls, mode, y, d, targets, limit) if calls else (None, False)
        given, doubt = y, None
        ignored = calls.ignored if calls and mode in DRIVING and not unusable else ()
        if ignored:
            y, doubt, lasting = self._screen.ignored(y, ignored)
            unusable = doubt if lasting else None
        decided = time.perf_counter()

        u = await self._write(mode, y, d, targets, result)
        written = time.perf_counter()
        overran = self._clock.remaining() < 0

        if calls:
            calls.conclude(mode, u, overran)
        if unusable or doubt or not (self._whole and slot.regular):
            self._episode += 1
        self._whole = not (unusable or doubt or overran or rig.problem) and self.modes.mode is mode
        if mode in DRIVING and not (unusable or rig.problem or (result and result.failure)):
            await rig.feed()

        return Tick(
            number=self.summary.ticks, slot=slot, episode=self._episode, mode=mode,
            y=y, d=d, u=u, targets=targets, result=result, fault=rig.problem or unusable,
            overran=overran, read_s=read - began, step_s=decided - read, write_s=written - decided,
            probes=rig.probes, lost=rig.lost, found=found,
            afresh=afresh, discarded=discarded, restored=restored, time_limit=limit,
            given=given, ignored=ignored, doubt=doubt,
            owed=rig.owed or self._fell_short, only_sent=rig.only_sent,
            stable=self._explainer.stability(y, targets, result), program=self.sequencer.progress,
        )  # fmt: skip

    def _check_trip_limits(self, readings: Values) -> None:
        if self.modes.mode in DRIVING and (danger := self._screen.beyond_trip_limit(readings)):
            self.request(TRIPPED, danger)

    def _decide(
        self, calls: ControllerCalls, mode: Mode, y: Values, d: Values, targets: CurrentTargets, limit: float
    ) -> tuple[Result | None, bool]:
        """The result, and whether it replaces a plan that came too late."""
        result = calls.decide(mode, y, d, targets, None if limit == math.inf else limit)
        if result and result.plan is not None and self._clock.remaining() < 0:
            return calls.discard(), True
        return result, False

    async def _write(
        self, mode: Mode, y: Values, d: Values, targets: CurrentTargets, result: Result | None
    ) -> Values:
        rig = self.rig
        if result:
            u = await rig.drive(result.u.tolist())
            self._fell_short = ()
            if result.status is Status.SAFE and self.modes.mode is mode and not self._stop_reason:
                took = zip(self._config.settings.inputs, u, strict=True)
                self._fell_short = tuple([actuator.name for actuator, value in took if math.isnan(value)])
            return u
        if mode in DRIVING:
            return await rig.drive(self._open_loop.inputs(mode, y, d, rig.held, targets))
        return await rig.rest(hold_safe=mode is TRIPPED)

    def _review(self, tick: Tick) -> None:
        self.summary.add(tick)
        self._dispatcher.emit(tick)
        for event in self._alarms.events(tick):
            self._dispatcher.emit(event)
        only_excites = self._config.start == EXCITE
        if self.modes.mode not in DRIVING or self._stop_reason:
            self._trips.rest(tick)
            if (only_excites or self.director.sole_program) and tick.mode is TRIPPED and not self.rig.driven:
                self.stop("tripped")
        elif cause := self._trips.judge(tick):
            self.request(TRIPPED, cause)
        elif tick.mode is EXCITE and self._open_loop.finished and not only_excites:
            self.request(self._after_excite, "the test signal has ended")
        elif self._checkpoints.due(tick.slot.time) and not self._trips.suspicious:
            self._checkpoints.checkpoint(tick.slot.time)
        self.director.review(tick)

    def _override(self, overrides: Overrides) -> None:
        self.schedules.override(overrides)
        self._checkpoints.note_targets(self.schedules)

    async def _between_ticks(self) -> None:
        self._dispatcher.notifier.alive()
        commands, self._taken = self._taken + self.inbox.take(), []
        for command in commands:
            self._obey(command)
        self._note_debt()

    def _note_debt(self) -> None:
        drives = self.modes.mode in DRIVING
        self._checkpoints.note_watching(self.modes.mode is STANDBY and not self.rig.driven, drives)
        self._checkpoints.note_owed(self.rig.driven or (drives and self._ticking))

    async def _watch(self) -> None:
        """A trip, and word of what is owed, wait for no slow device. A command is answered in its turn."""
        debts = DebtWatch(self._dispatcher)
        while True:
            await asyncio.sleep(INBOX_SECONDS)
            debts.note(Unconfirmed(self.rig.owed or self._fell_short, self.rig.only_sent))
            if len(self._taken) < MOST_TAKEN:
                self._taken += (commands := self.inbox.take())
                for command in commands:
                    if command.mode is TRIPPED and not command.reset:
                        with suppress(RefusedError):
                            self._check(command)
                            self.request(TRIPPED, f"set by command {command.id}")

    def _check(self, command: Command) -> CheckedCommand:
        settings, held = self._config.settings, self._open_loop.manual
        if self.modes.mode is not MANUAL:
            held = dict(zip(held, self.rig.held, strict=True))
        return check_command(command, settings, self.modes, self.sequencer, self._calls is not None, held)

    def _obey(self, command: Command) -> None:
        try:
            checked = self._check(command)
        except RefusedError as error:
            self._dispatcher.answer(command, str(error))
            return
        if command.setpoint or command.limits:
            self._override(checked.overrides)
            self.sequencer.ramp(dict.fromkeys(command.setpoint or (), command.rate))
        for request in checked.requests:
            self.request(request, f"{'reset' if request == 'reset' else 'set'} by command {command.id}")
        self._open_loop.set_manual(checked.manual)
        self.sequencer.pinned = checked.pinned
        self.director.obey(command)
        self._dispatcher.answer(command)
