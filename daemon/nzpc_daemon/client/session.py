"""Questions, commands and waits over one link. Each raises RunError for an answer that it cannot give."""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

from nzpc_daemon.client.links import Link
from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.core.modes import AUTO, TRIPPED
from nzpc_daemon.errors import RunError, UsageError, WaitTimeoutError
from nzpc_daemon.monitor.fleet import WatchedRig
from nzpc_daemon.monitor.messages import Reply, Telemetry
from nzpc_daemon.mqtt.connection import RETRY_SECONDS

STATUS_SECONDS = 25.0  # the longest wait for telemetry, by default
LOST_SECONDS = 15.0  # for which a wait outlasts a lost link, or a daemon that is being started again
_POLL_SECONDS = 0.02

Answer = dict[str, Any]
Pending = Callable[[Telemetry], str | None]  # what is still awaited, in words


class Session:
    """Run `follow` beside the rest, on one event loop. `sender` begins the id of each command."""

    def __init__(self, link: Link, rig: str | None, sender: str) -> None:
        self.link, self._only, self._sender = link, rig, sender
        self._stale: Telemetry | None = None  # the last that came before a command's reply

    async def follow(self) -> NoReturn:
        """A first connection that fails is an error. One that is lost later is made again."""
        while True:
            try:
                await self.link.follow()
            except RunError:
                if not self.link.settled.is_set():
                    raise
            await asyncio.sleep(RETRY_SECONDS)

    async def names(self) -> list[str]:
        await self.link.settled.wait()
        if not (names := sorted(self.link.fleet.rigs)):
            advice = (
                "check that its daemon runs with this broker under [mqtt], and that this user may read it"
            )
            wanted = f" {self._only}" if self._only else ""
            raise RunError(f"the broker at {self.link.address} has no rig{wanted}; {advice}")
        return names

    async def name(self) -> str:
        if len(names := await self.names()) > 1:
            raise UsageError(f"the broker has several rigs; choose one with --rig: {', '.join(names)}")
        return names[0]

    async def send(self, fields: dict[str, Any], timeout: float | None = None) -> Reply:
        name = await self.name()
        reply = await self.link.send(name, fields, self._sender, timeout)
        if reply.ok:
            self._stale = self._rig(name).tick
        return reply

    async def status(self, timeout: float | None = None) -> Answer:
        """Waits for a tick from each rig that is online, since only that shows that its loop runs."""
        names, fleet = await self.names(), self.link.fleet
        give_up = time.monotonic() + (timeout or STATUS_SECONDS)
        while True:
            rigs = {name: fleet.summary(name, time.monotonic()) for name in names if name in fleet.rigs}
            waiting = any(
                rig["state"] == "waiting" or (rig["state"] == "live" and fleet.rigs[name].tick is self._stale)
                for name, rig in rigs.items()
            )
            if time.monotonic() > give_up or not waiting:
                break
            await asyncio.sleep(_POLL_SECONDS)
        problems = []
        for name, summary in rigs.items():
            tick = fleet.rigs[name].tick if summary["state"] == "live" else None
            summary["telemetry"] = tick and tick.model_dump()
            if summary["mode"] in (None, TRIPPED) or summary["owed"]:
                cause = "; ".join([summary["reason"], *summary["alarms"]])
                problems.append(f"{name} is {summary['mode'] or summary['state']}: {cause}")
        return {"ok": not problems, "error": "\n".join(problems) or None, "rigs": rigs}

    async def latest(self, timeout: float | None = None) -> Telemetry:
        """A tick of a rig that is known to run, in any mode."""
        return await self._until(lambda _: None, timeout, fresh=False)

    async def wait_until_stable(
        self, sensors: Collection[str] = (), timeout: float | None = None, goals: Mapping[str, float] = {}
    ) -> Telemetry:
        """By default, all that have set-points. One that settles anywhere but at its goal is an error."""
        name = await self.name()

        def pending(tick: Telemetry) -> str | None:
            self._refuse_trip(name, tick)
            if not tick.stable:
                raise RunError(f"the daemon of {name} does not say what is stable; upgrade it")
            waiting = []
            for sensor in sensors or [s for s, stable in tick.stable.items() if stable is not None]:
                if sensor not in tick.stable:
                    raise UsageError(f'there is no sensor "{sensor}"; choose from: {", ".join(tick.stable)}')
                if (setpoint := tick.setpoint.get(sensor)) is None:
                    raise RunError(f"{sensor} has no set-point to be stable at")
                if not tick.stable[sensor]:
                    waiting.append(_unstable(sensor, setpoint, tick))
                elif setpoint != goals.get(sensor, setpoint):
                    raise RunError(f"another command has changed the set-point of {sensor} to {setpoint:g}")
            if all(stable is None for stable in tick.stable.values()):
                raise RunError("no sensor has a set-point to be stable at")
            if waiting and tick.mode != AUTO:
                raise RunError(f"{name} is in {tick.mode}, so nothing steers it; set the mode to auto")
            return "; ".join(waiting) or None

        return await self._until(pending, timeout)

    async def wait_for_program(self, timeout: float | None = None) -> Telemetry:
        name = await self.name()

        def pending(tick: Telemetry) -> str | None:
            if (program := tick.program) is None:
                raise RunError(f"{name} runs no program")
            if program.state in ("stopped", "failed"):
                raise RunError(
                    f"program {program.name} ended early, at step {program.step}: {program.reason}"
                )
            if program.state == "finished":
                return None
            stands = f", where its clock stands, as {program.reason}" if program.reason else ""
            return f"program {program.name} is at step {program.step} of {program.steps}{stands}"

        return await self._until(pending, timeout)

    async def _until(self, pending: Pending, timeout: float | None, fresh: bool = True) -> Telemetry:
        """Judges each new tick. The last of a daemon that has stopped counts, if it came during this wait."""
        name, began = await self.name(), time.monotonic()
        judged, lost_at, awaited = self._stale if fresh else None, math.inf, "no telemetry has come"
        before = self._rig(name).tick
        while True:
            rig, now = self._rig(name), time.monotonic()
            summary = self.link.fleet.summary(name, now)
            if (
                (tick := rig.tick)
                and tick is not judged
                and (summary["state"] == "live" or tick is not before)
            ):
                if (missing := pending(tick)) is None:
                    return tick
                judged, awaited = tick, missing
            lost_at = math.inf if summary["mode"] else min(lost_at, now)
            said_goodbye = rig.status is not None and not rig.status.online and rig.status.mode is not None
            if said_goodbye or now - lost_at > LOST_SECONDS:
                raise RunError(f"{name} is {summary['state']}: {summary['reason']}")
            if timeout is not None and now - began > timeout:
                awaited = awaited if summary["mode"] else summary["reason"]
                raise WaitTimeoutError(f"gave up after {timeout:g} s: {awaited}")
            await asyncio.sleep(_POLL_SECONDS)

    def _refuse_trip(self, name: str, tick: Telemetry) -> None:
        if tick.mode == TRIPPED:
            status = self._rig(name).status
            raise RunError(f"{name} is tripped: {reworded(status.reason) if status else 'see its log'}")

    def _rig(self, name: str) -> WatchedRig:
        if (rig := self.link.fleet.rigs.get(name)) is None:
            raise RunError(f"{name} has been removed from the broker")
        return rig


def _unstable(sensor: str, setpoint: float, tick: Telemetry) -> str:
    if (y := tick.y.get(sensor)) is None:
        return f"there is no reading of {sensor}"
    why = f" ({reason})" if (reason := tick.limited_by.get(sensor)) else ""
    band = tick.stable_within.get(sensor) or 0.0
    return f"{sensor} is at {y:g}, and has not stayed within {band:.3g} of {setpoint:g}{why}"
