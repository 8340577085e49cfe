"""The one control loop. Commands differ only in the clock, the devices, the mode and the sinks."""

import math
import time
from collections.abc import Sequence

from nzpc import Controller, Result
from nzpc_daemon.clock import Clock, Slot
from nzpc_daemon.commands import Command, Inbox
from nzpc_daemon.config import Config
from nzpc_daemon.errors import RunError
from nzpc_daemon.goals import Goal, Goals
from nzpc_daemon.herald import Herald
from nzpc_daemon.lifecycle import await_devices, shut_down
from nzpc_daemon.modes import AUTO, DRIVING, EXCITE, STANDBY, TRIPPED, Mode, Modes, Request
from nzpc_daemon.notify import Notifier
from nzpc_daemon.open_loop import OpenLoop
from nzpc_daemon.orders import RefusedError, examine
from nzpc_daemon.persist import Keeper, Memory
from nzpc_daemon.pilot import Pilot, Values
from nzpc_daemon.realtime import collect_garbage, priority_to_ticks
from nzpc_daemon.records import Tick
from nzpc_daemon.rig import Rig
from nzpc_daemon.safety.readings import Screen
from nzpc_daemon.safety.trips import Trips
from nzpc_daemon.sinks import Sink
from nzpc_daemon.summary import Summary
from nzpc_daemon.watch import Watch

SOLVER_SHARE = 0.8  # of what is left of the slot; the rest is for learning, the check and the write


class Loop:
    """Without a controller, the mode `auto` is refused. Without a keeper, no state is read or written."""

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
        self.modes, self.goals, self.inbox = Modes(Mode(config.start)), Goals(config), Inbox()
        self.summary, self.rig, self.controller = Summary(config.settings), rig, controller
        self._config, self._clock, self._herald = config, clock, Herald(sinks, self.modes)
        self._pilot = Pilot(controller) if controller else None
        self._open_loop = OpenLoop(config, seed)
        self._screen = Screen(config)
        self._watch = Watch(config.period, [output.name for output in config.settings.outputs])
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
                self._memory.roll_back()
            self._trips.restart()
        self._after_excite = AUTO if before is AUTO else STANDBY
        self._open_loop.begin(self.rig.held if before in DRIVING else self.rig.safe)
        self._memory.note_mode(self.modes)
        self._herald.mode()

    async def run(
        self, ticks: int | None = None, keeper: Keeper | None = None, notifier: Notifier | None = None
    ) -> None:
        """Run until `ticks` or `stop`. However it ends, a rig that is being driven gets its safe values."""
        self._herald.notifier = notifier or Notifier()
        self._memory = Memory(self.controller, keeper, self._config.save_every)
        try:
            self._memory.recall(self.modes, self.goals)
            self.rig.driven = self._memory.owed
            await self.rig.open()
            # A tripped rig waits for no device, so that those that answer are made safe now.
            if self.rig.problem and self.modes.mode is not TRIPPED:
                await await_devices(
                    self.rig, self._herald, self._config.max_outage, lambda: self._stop_reason
                )
            self._herald.notifier.ready()
            self._herald.mode()
            with priority_to_ticks():
                await self._run(ticks)
        except Exception as error:
            self._stop_reason = str(error) if isinstance(error, RunError) else f"internal error: {error!r}"
            self.summary.failures.append(self._stop_reason)
            if not isinstance(error, RunError):
                raise
        finally:
            reason = self._stop_reason or "interrupted"
            await shut_down(self.rig, self._herald, self.modes, reason, self.summary.failures)
            self.summary.mode = self.modes.mode
            self._memory.note_owed(self.rig.driven)
        if self.summary.ticks and not self._trips.suspicious:
            self._memory.checkpoint(math.inf)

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
        pilot, rig = self._pilot, self.rig
        goal = self._goal(slot)
        restored, afresh = self._memory.take_restore(), self._afresh and self.modes.mode in DRIVING
        if afresh:
            self._afresh = False
        if pilot:
            pilot.prepare(slot, restored, afresh)

        began = time.perf_counter()
        readings = await rig.read()
        read = time.perf_counter()

        if self.modes.mode in DRIVING and (danger := self._screen.beyond_trip_limit(readings)):
            self.request(TRIPPED, danger)
        readings, unusable = self._screen.plausible(slot.time, readings)
        mode, y, d = self.modes.mode, readings[: self._n_y], readings[self._n_y :]
        limit = SOLVER_SHARE * self._clock.remaining()
        result, discarded = self._decide(pilot, mode, y, d, goal, limit) if pilot else (None, False)
        decided = time.perf_counter()

        u = await self._write(mode, y, goal, result)
        written = time.perf_counter()
        overran = self._clock.remaining() < 0

        if pilot:
            pilot.conclude(mode, u, overran)
        if not (self._whole and slot.regular and not unusable):
            self._episode += 1
        self._whole = not (unusable or overran or rig.problem)
        if mode in DRIVING and not (unusable or rig.problem or (result and result.failure)):
            await rig.feed()

        return Tick(
            self.summary.ticks, slot, self._episode, mode, y, u, goal, result, rig.problem or unusable,
            overran, read - began, decided - read, written - decided, d, afresh, discarded, restored, limit,
        )  # fmt: skip

    def _goal(self, slot: Slot) -> Goal:
        if self.modes.mode is AUTO and slot.time < self._schedule_began:
            self._schedule_began = slot.time
        return self.goals.at(max(slot.time - self._schedule_began, 0.0))

    def _decide(
        self, pilot: Pilot, mode: Mode, y: Values, d: Values, goal: Goal, limit: float
    ) -> tuple[Result | None, bool]:
        """The result, and whether it replaces a plan that came too late."""
        result = pilot.decide(mode, y, d, goal, None if limit == math.inf else limit)
        if result and result.plan is not None and self._clock.remaining() < 0:
            return pilot.discard(), True
        return result, False

    async def _write(self, mode: Mode, y: Values, goal: Goal, result: Result | None) -> Values:
        rig, self._release = self.rig, False
        if result:
            return await rig.drive(result.u.tolist())
        if mode in DRIVING:
            return await rig.drive(self._open_loop.inputs(mode, y, rig.held, goal))
        return await rig.release() if mode is TRIPPED or rig.driven else rig.unwritten

    def _review(self, tick: Tick) -> None:
        self.summary.add(tick)
        self._herald.emit(tick)
        for event in self._watch.events(tick):
            self._herald.emit(event)
        only_excites = self._config.start == EXCITE
        if tick.mode not in DRIVING:
            if only_excites and tick.mode is TRIPPED and not self.rig.driven:
                self.stop("tripped")
        elif cause := self._trips.judge(tick):
            self.request(TRIPPED, cause)
        elif tick.mode is EXCITE and self._open_loop.finished and not only_excites:
            self.request(self._after_excite, "the test signal has ended")
        elif self._memory.due(tick.slot.time) and not self._trips.suspicious:
            self._memory.checkpoint(tick.slot.time)

    async def _between_ticks(self) -> None:
        self._herald.notifier.alive()
        for command in self.inbox.take():
            self._obey(command)
        if self._release:
            self._release = self._whole = False
            await self.rig.release()
        self._memory.note_owed(self.rig.driven or self.modes.mode in DRIVING)

    def _obey(self, command: Command) -> None:
        try:
            order = examine(command, self._config.settings, self.modes, self.goals, self._pilot is not None)
        except RefusedError as error:
            self._herald.answer(command, str(error))
            return
        if command.setpoint or command.limits:
            self.goals.override(order.overrides)
            self._memory.note_targets(self.goals)
        for request in order.requests:
            self.request(request, f"{'reset' if request == 'reset' else 'set'} by command {command.id}")
        self._open_loop.set_manual(order.manual)
        self._herald.answer(command)
