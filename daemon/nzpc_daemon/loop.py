"""The one control loop. Commands differ only in the clock, the devices, the mode and the sinks."""

import asyncio
import math
import time
from collections.abc import Sequence
from typing import Any

from nzpc import Controller, Result
from nzpc_daemon.clock import Clock, Slot
from nzpc_daemon.commands import Command, Inbox
from nzpc_daemon.config import Config
from nzpc_daemon.errors import RunError
from nzpc_daemon.goals import Goal, Goals
from nzpc_daemon.modes import AUTO, DRIVING, EXCITE, STANDBY, TRIPPED, Mode, Modes, Request
from nzpc_daemon.notify import Notifier
from nzpc_daemon.open_loop import OpenLoop
from nzpc_daemon.orders import RefusedError, examine
from nzpc_daemon.persist import Keeper, Memory
from nzpc_daemon.pilot import Pilot, Values
from nzpc_daemon.realtime import collect_garbage, priority_to_ticks
from nzpc_daemon.records import Event, Level, Record, Tick
from nzpc_daemon.rig import RETRY_SECONDS, Rig
from nzpc_daemon.safety.readings import Screen
from nzpc_daemon.safety.trips import Trips
from nzpc_daemon.sinks import Sink
from nzpc_daemon.summary import Summary
from nzpc_daemon.watch import Watch

SOLVER_SHARE = 0.8  # of what is left of the slot; the rest is for learning, the check and the write
SAFE_PATIENCE = 3.0  # seconds for which a stopping loop keeps trying to write the safe values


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
        self._config, self._clock, self._sinks = config, clock, sinks
        self._pilot = Pilot(controller) if controller else None
        self._open_loop = OpenLoop(config, seed)
        self._screen, self._trips, self._watch = Screen(config), Trips(config), Watch(config.period)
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
        self._announce_mode()

    async def run(
        self, ticks: int | None = None, keeper: Keeper | None = None, notifier: Notifier | None = None
    ) -> None:
        """Run until `ticks` or `stop`. However it ends, a rig that is being driven gets its safe values."""
        self._notifier = notifier or Notifier()
        self._memory = Memory(self.controller, keeper, self._config.save_every)
        try:
            self._memory.recall(self.modes, self.goals)
            await self._connect()
            self._notifier.ready()
            self._announce_mode()
            with priority_to_ticks():
                await self._run(ticks)
        except Exception as error:
            self._stop_reason = str(error) if isinstance(error, RunError) else f"internal error: {error!r}"
            self.summary.failures.append(self._stop_reason)
            if not isinstance(error, RunError):
                raise
        finally:
            await self._shut_down()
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
        self._emit(tick)
        for event in self._watch.events(tick):
            self._emit(event)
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
        self._notifier.alive()
        for command in self.inbox.take():
            self._obey(command)
        if self._release:
            self._release = self._whole = False
            await self.rig.release()

    def _obey(self, command: Command) -> None:
        asked = command.model_dump(mode="json", exclude_unset=True)
        try:
            order = examine(command, self._config.settings, self.modes, self.goals, self._pilot is not None)
        except RefusedError as error:
            outcome = {"command": asked, "ok": False, "error": str(error)}
            self._announce("command", "warning", f"command {command.id} refused: {error}", outcome)
            return
        if command.setpoint or command.limits:
            self.goals.override(order.overrides)
            self._memory.note_targets(self.goals)
        for request in order.requests:
            self.request(request, f"{'reset' if request == 'reset' else 'set'} by command {command.id}")
        self._open_loop.set_manual(order.manual)
        what = ", ".join(f"{key} {value}" for key, value in asked.items() if key != "id" and value)
        outcome = {"command": asked, "ok": True, "error": None}
        self._announce("command", "info", f"command {command.id}: {what}", outcome)

    def _announce_mode(self) -> None:
        mode, reason = self.modes.mode, self.modes.reason
        self._announce("mode", "error" if mode is TRIPPED else "info", reason)
        self._notifier.status(f"{mode}: {reason}")

    def _announce(self, kind: str, level: Level, message: str, data: dict[str, Any] | None = None) -> None:
        self._emit(Event(time.time(), kind, level, message, self.modes.mode, data))

    def _emit(self, record: Record) -> None:
        for sink in self._sinks:
            sink.put(record)

    async def _connect(self) -> None:
        """Wait for the devices as long as an outage may last, since they may be starting up too.

        A tripped rig waits for none, so that those that do answer get their safe values.
        """
        rig, give_up = self.rig, time.monotonic() + self._config.max_outage
        await rig.open()
        if self.modes.mode is TRIPPED or not rig.problem:
            return
        self._announce("fault", "warning", f"{rig.problem}; trying for {self._config.max_outage:g} s")
        while rig.problem and not self._stop_reason:
            if time.monotonic() > give_up:
                raise RunError(f"{rig.problem}; check that it is on, and its address in the config")
            self._notifier.starting(rig.problem)
            await asyncio.sleep(RETRY_SECONDS)
            await rig.open()

    async def _shut_down(self) -> None:
        self._notifier.stopping()
        reason, failures = self._stop_reason or "interrupted", self.summary.failures
        if tripped := self.modes.mode is TRIPPED:
            failures.append(f"tripped: {self.modes.reason}")
        if tripped or self.rig.driven:
            await self.rig.make_safe(SAFE_PATIENCE)
            if problem := self.rig.problem:
                failures.append(f"the safe values were NOT written: {problem}")
            reason += f"; {failures[-1]}" if problem else "; the safe values are written"
        await self.rig.close()
        self.summary.mode = self.modes.mode
        self._announce("stop", "error" if failures else "info", reason)
