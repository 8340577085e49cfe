"""The one control loop. Commands differ only in the clock, the devices and the sinks that they give it."""

import asyncio
import math
import time
from collections.abc import Sequence

import numpy as np

from nzpc import Controller, Result
from nzpc_daemon.clock import Clock, Slot
from nzpc_daemon.commands import Inbox
from nzpc_daemon.config import Config
from nzpc_daemon.errors import RunError
from nzpc_daemon.goals import Goal, Goals
from nzpc_daemon.modes import Mode, Modes
from nzpc_daemon.realtime import collect_garbage, priority_to_ticks
from nzpc_daemon.records import Event, Record, Tick
from nzpc_daemon.rig import RETRY_SECONDS, Rig
from nzpc_daemon.sinks import Sink
from nzpc_daemon.summary import Summary
from nzpc_daemon.watch import Watch

SOLVER_SHARE = 0.8  # of what is left of the slot; the rest is for learning, the check and the write


class Loop:
    def __init__(
        self, config: Config, controller: Controller, rig: Rig, clock: Clock, sinks: Sequence[Sink] = ()
    ) -> None:
        self.modes = Modes(Mode(config.start), config.max_outage)
        self.goals = Goals(config.settings)
        self.inbox = Inbox()
        self.summary = Summary(config.settings)
        self._config, self._controller, self._rig, self._clock = config, controller, rig, clock
        self._sinks = sinks
        self._watch = Watch(config.period)
        self._unwritten = (math.nan,) * len(rig.safe)
        self._episode = 0
        self._whole = True  # whether the last tick had every reading and a confirmed write
        self._has_driven = False
        self._stop_reason: str | None = None

    def stop(self, reason: str) -> None:
        """End the run after the current tick. The first reason is kept."""
        self._stop_reason = self._stop_reason or reason
        self._clock.wake()

    async def run(self, ticks: int | None = None) -> None:
        """Run until `ticks` or `stop`. However it ends, a rig that was driven is given its safe values."""
        try:
            await self._connect()
            self._announce("mode", self.modes.reason)
            with priority_to_ticks():
                await self._run(ticks)
        except Exception as error:
            self._stop_reason = str(error) if isinstance(error, RunError) else f"internal error: {error!r}"
            self.summary.failures.append(self._stop_reason)
            if not isinstance(error, RunError):
                raise
        finally:
            await self._shut_down()

    async def _run(self, ticks: int | None) -> None:
        while True:
            slot = await self._clock.next_slot()
            if self._stop_reason:
                return
            if self.summary.ticks == ticks:
                self.summary.add_outcome(await self._rig.read())
                self.stop("finished")
                return
            self._report(await self._tick(slot))
            collect_garbage()

    async def _tick(self, slot: Slot) -> Tick:
        """Read → remember, learn, solve and check → write. Nothing else happens in between."""
        controller, rig, mode = self._controller, self._rig, self.modes.mode
        goal = self.goals.at(slot.time)
        if not slot.regular:
            controller.interrupt()

        began = time.perf_counter()
        y = await rig.read()
        read = time.perf_counter()

        if mode is Mode.AUTO:
            result = self._decide(y, goal)
            wanted = result.u.tolist()
        else:
            controller.observe(np.array(y))
            result, wanted = None, rig.safe if mode is Mode.TRIPPED else None
        decided = time.perf_counter()

        self._has_driven |= wanted is not None
        u = self._unwritten if wanted is None else await rig.write(wanted)
        written = time.perf_counter()
        overran = self._clock.remaining() < 0

        measured, confirmed = not math.isnan(sum(y)), not math.isnan(sum(u))
        controller.applied(np.array(u) if confirmed else None)
        if overran:  # the input will not act for one whole period, so nothing is learned from it
            controller.interrupt()
        if not (self._whole and measured and slot.regular):
            self._episode += 1
        self._whole = measured and not overran and (confirmed or wanted is None)

        fault = rig.problem or (None if measured else self._name_missing(y))
        timings = read - began, decided - read, written - decided
        return Tick(
            self.summary.ticks, slot, self._episode, mode, y, u, goal, result, fault, overran, *timings
        )

    def _decide(self, y: tuple[float, ...], goal: Goal) -> Result:
        left = self._clock.remaining()
        time_limit = None if left == math.inf else SOLVER_SHARE * left
        result = self._controller.step(np.array(y), targets=goal.targets, time_limit=time_limit)
        if result.plan is not None and self._clock.remaining() < 0:
            return self._controller.discard()
        return result

    def _name_missing(self, y: tuple[float, ...]) -> str:
        outputs = zip(self._config.settings.outputs, y, strict=True)
        return "no reading from " + ", ".join(output.name for output, value in outputs if math.isnan(value))

    def _report(self, tick: Tick) -> None:
        self.summary.add(tick)
        self._emit(tick)
        for event in self._watch.events(tick):
            self._emit(event)
        self.modes.update(tick.slot.time, tick.fault)
        if self.modes.mode is not tick.mode:
            self._announce("mode", self.modes.reason)

    def _announce(self, kind: str, message: str) -> None:
        mode = self.modes.mode
        bad = mode is Mode.TRIPPED or self.summary.failures
        self._emit(Event(time.time(), kind, "error" if bad else "info", message, mode))

    def _emit(self, record: Record) -> None:
        for sink in self._sinks:
            sink.put(record)

    async def _connect(self) -> None:
        """Wait for the devices as long as an outage may last, since they may be starting up too."""
        give_up = time.monotonic() + self._config.max_outage
        await self._rig.open()
        if problem := self._rig.problem:
            message = f"{problem}; trying for {self._config.max_outage:g} s"
            self._emit(Event(time.time(), "fault", "warning", message, self.modes.mode))
        while self._rig.problem and not self._stop_reason:
            if time.monotonic() > give_up:
                raise RunError(f"{self._rig.problem}; check that it is on, and its address in the config")
            await asyncio.sleep(RETRY_SECONDS)
            await self._rig.open()

    async def _shut_down(self) -> None:
        reason = self._stop_reason or "interrupted"
        if self.modes.mode is Mode.TRIPPED:
            self.summary.failures.append(f"tripped: {self.modes.reason}")
        if self._has_driven:
            await self._rig.make_safe()
            if problem := self._rig.problem:
                self.summary.failures.append(f"the safe values were NOT written: {problem}")
            reason += f"; {self.summary.failures[-1]}" if problem else "; the safe values are written"
        await self._rig.close()
        self.summary.mode = self.modes.mode
        self._announce("stop", reason)
