"""The one control loop. Commands differ only in the clock, the devices, the mode and the sinks."""

import math
import time
from collections.abc import Sequence

from nzpc import Controller, Result
from nzpc_daemon.config import Config
from nzpc_daemon.core.command_check import RefusedError, check_command
from nzpc_daemon.core.commands import Command, Inbox
from nzpc_daemon.core.controller_calls import ControllerCalls
from nzpc_daemon.core.modes import AUTO, DRIVING, EXCITE, STANDBY, TRIPPED, Mode, Modes, Request
from nzpc_daemon.core.targets import CurrentTargets, TargetSchedules
from nzpc_daemon.core.tick import Slot, Tick, Values
from nzpc_daemon.errors import RunError
from nzpc_daemon.persist import Checkpoints, StateWriter
from nzpc_daemon.runtime.alarms import Alarms
from nzpc_daemon.runtime.dispatcher import Dispatcher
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
    ) -> None:
        self.modes, self.schedules, self.inbox = Modes(Mode(config.start)), TargetSchedules(config), Inbox()
        self.summary, self.rig, self.controller = Summary(config.settings), rig, controller
        self._config, self._clock, self._dispatcher = config, clock, Dispatcher(sinks, self.modes)
        self._calls = ControllerCalls(controller) if controller else None
        self._open_loop = OpenLoop(config, seed)
        self._screen = Screen(config)
        self._alarms = Alarms(config.period, [output.name for output in config.settings.outputs])
        self._trips = Trips(config, controller.episodes if controller else ())
        self._n_y = len(config.settings.outputs)
        self._episode = 0
        self._whole = True  # whether the last tick had every reading and a confirmed write
        self._afresh = True  # whether driving has paused since the controller last saw a tick
        self._release = False  # whether the safe values are to be written without waiting for a tick
        self._after_excite = STANDBY
        self._schedule_began = math.inf  # at the first tick in auto
        self._stop_reason: str | None = None

    def stop(self, reason: str) -> None:
        """End the run after the current tick. The first reason is kept."""
        self._stop_reason = self._stop_reason or reason
        self._clock.wake()

    def request(self, request: Request, reason: str) -> None:
        """The one way to change the mode."""
        before = self.modes.mode
        if not self.modes.request(request, reason):
            return
        if self.modes.mode not in DRIVING:
            self._afresh, self._release = True, self.rig.driven
            if self._trips.suspicious:
                self._checkpoints.roll_back()
            self._trips.restart()
        self._after_excite = AUTO if before is AUTO else STANDBY
        self._open_loop.begin(self.rig.held if before in DRIVING else self.rig.safe)
        self._checkpoints.note_mode(self.modes)
        self._dispatcher.mode()

    async def run(
        self, ticks: int | None = None, writer: StateWriter | None = None, notifier: SdNotifier | None = None
    ) -> None:
        """Run until `ticks` or `stop`. However it ends, a rig that is being driven gets its safe values."""
        self._dispatcher.notifier = notifier or SdNotifier()
        self._checkpoints = Checkpoints(self.controller, writer, self._config.save_every)
        try:
            self._checkpoints.recall(self.modes, self.schedules)
            self.rig.driven = self._checkpoints.owed
            await self.rig.open()
            # A tripped rig waits for no device, so that those that answer are made safe now.
            if self.rig.problem and self.modes.mode is not TRIPPED:
                await await_devices(
                    self.rig, self._dispatcher, self._config.max_outage, lambda: self._stop_reason
                )
            self._dispatcher.notifier.ready()
            self._dispatcher.mode()
            with priority_to_ticks():
                await self._run(ticks)
        except Exception as error:
            self._stop_reason = str(error) if isinstance(error, RunError) else f"internal error: {error!r}"
            self.summary.failures.append(self._stop_reason)
            if not isinstance(error, RunError):
                raise
        finally:
            reason = self._stop_reason or "interrupted"
            await shut_down(self.rig, self._dispatcher, self.modes, reason, self.summary.failures)
            self.summary.mode = self.modes.mode
            self._checkpoints.note_owed(self.rig.driven)
        if self.summary.ticks and not self._trips.suspicious:
            self._checkpoints.checkpoint(math.inf)

    async def _run(self, ticks: int | None) -> None:
        while True:
            slot = await self._clock.next_slot(self._between_ticks)
            if self._stop_reason:
                return
            if self.summary.ticks == ticks:
                self.summary.add_outcome(await self.rig.read())
                self.stop("finished")
                return
            self._review(await self._tick(slot))
            collect_garbage()

    async def _tick(self, slot: Slot) -> Tick:
        """Read → validate → remember, learn, solve and check → write. Nothing else happens in between."""
        calls, rig = self._calls, self.rig
        targets = self._current(slot)
        restored, afresh = self._checkpoints.take_restore(), self._afresh and self.modes.mode in DRIVING
        if afresh:
            self._afresh = False
        if calls:
            calls.prepare(slot, restored, afresh)

        began = time.perf_counter()
        readings = await rig.read()
        read = time.perf_counter()

        if self.modes.mode in DRIVING and (danger := self._screen.beyond_trip_limit(readings)):
            self.request(TRIPPED, danger)
        readings, unusable = self._screen.plausible(slot.time, readings)
        mode, y, d = self.modes.mode, readings[: self._n_y], readings[self._n_y :]
        limit = SOLVER_SHARE * self._clock.remaining()
        result, discarded = self._decide(calls, mode, y, d, targets, limit) if calls else (None, False)
        decided = time.perf_counter()

        u = await self._write(mode, y, targets, result)
        written = time.perf_counter()
        overran = self._clock.remaining() < 0

        if calls:
            calls.conclude(mode, u, overran)
        if not (self._whole and slot.regular and not unusable):
            self._episode += 1
        self._whole = not (unusable or overran or rig.problem)
        if mode in DRIVING and not (unusable or rig.problem or (result and result.failure)):
            await rig.feed()

        return Tick(
            number=self.summary.ticks, slot=slot, episode=self._episode, mode=mode,
            y=y, d=d, u=u, targets=targets, result=result, fault=rig.problem or unusable,
            overran=overran, read_s=read - began, step_s=decided - read, write_s=written - decided,
            afresh=afresh, discarded=discarded, restored=restored, time_limit=limit,
        )  # fmt: skip

    def _current(self, slot: Slot) -> CurrentTargets:
        if self.modes.mode is AUTO and slot.time < self._schedule_began:
            self._schedule_began = slot.time
        return self.schedules.at(max(slot.time - self._schedule_began, 0.0))

    def _decide(
        self, calls: ControllerCalls, mode: Mode, y: Values, d: Values, targets: CurrentTargets, limit: float
    ) -> tuple[Result | None, bool]:
        """The result, and whether it replaces a plan that came too late."""
        result = calls.decide(mode, y, d, targets, None if limit == math.inf else limit)
        if result and result.plan is not None and self._clock.remaining() < 0:
            return calls.discard(), True
        return result, False

    async def _write(self, mode: Mode, y: Values, targets: CurrentTargets, result: Result | None) -> Values:
        rig, self._release = self.rig, False
        if result:
            return await rig.drive(result.u.tolist())
        if mode in DRIVING:
            return await rig.drive(self._open_loop.inputs(mode, y, rig.held, targets))
        return await rig.release() if mode is TRIPPED or rig.driven else rig.unwritten

    def _review(self, tick: Tick) -> None:
        self.summary.add(tick)
        self._dispatcher.emit(tick)
        for event in self._alarms.events(tick):
            self._dispatcher.emit(event)
        only_excites = self._config.start == EXCITE
        if tick.mode not in DRIVING:
            if only_excites and tick.mode is TRIPPED and not self.rig.driven:
                self.stop("tripped")
        elif cause := self._trips.judge(tick):
            self.request(TRIPPED, cause)
        elif tick.mode is EXCITE and self._open_loop.finished and not only_excites:
            self.request(self._after_excite, "the test signal has ended")
        elif self._checkpoints.due(tick.slot.time) and not self._trips.suspicious:
            self._checkpoints.checkpoint(tick.slot.time)

    async def _between_ticks(self) -> None:
        self._dispatcher.notifier.alive()
        for command in self.inbox.take():
            self._obey(command)
        if self._release:
            self._release = self._whole = False
            await self.rig.release()
        self._checkpoints.note_owed(self.rig.driven or self.modes.mode in DRIVING)

    def _obey(self, command: Command) -> None:
        try:
            checked = check_command(
                command, self._config.settings, self.modes, self.schedules, self._calls is not None
            )
        except RefusedError as error:
            self._dispatcher.answer(command, str(error))
            return
        if command.setpoint or command.limits:
            self.schedules.override(checked.overrides)
            self._checkpoints.note_targets(self.schedules)
        for request in checked.requests:
            self.request(request, f"{'reset' if request == 'reset' else 'set'} by command {command.id}")
        self._open_loop.set_manual(checked.manual)
        self._dispatcher.answer(command)
