"""One question or one command over one connection, for `nzpc ctl`. Each raises RunError for no answer."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

from rich.console import Console

from nzpc_daemon.errors import RunError, UsageError
from nzpc_daemon.monitor.subscription import Subscription
from nzpc_daemon.monitor.terminal import headline, readings
from nzpc_daemon.mqtt.access import Access
from nzpc_daemon.mqtt.connection import until_one_ends

STATUS_SECONDS = 25.0  # the longest wait for telemetry, by default

Answer = dict[str, Any]


def command(access: Access, rig: str | None, fields: dict[str, Any], timeout: float | None) -> Answer:
    async def send(subscription: Subscription, names: list[str]) -> Answer:
        if len(names) > 1:
            raise UsageError(f"the broker has several rigs; choose one with --rig: {', '.join(names)}")
        reply = await subscription.send(names[0], fields, "ctl", timeout)
        return {"rig": names[0], **reply.model_dump()}

    return _ask(access, rig, send)


def status(access: Access, rig: str | None, timeout: float | None, show: bool) -> Answer:
    """Waits for a tick from each rig that is online, since only that shows that its loop runs."""

    async def look(subscription: Subscription, names: list[str]) -> Answer:
        fleet, give_up = subscription.fleet, time.monotonic() + (timeout or STATUS_SECONDS)
        while True:
            rigs = {name: fleet.summary(name, time.monotonic()) for name in names if name in fleet.rigs}
            if time.monotonic() > give_up or all(rig["state"] != "waiting" for rig in rigs.values()):
                break
            await asyncio.sleep(0.02)
        console, problems = Console(), []
        for name, summary in rigs.items():
            meta, tick = fleet.rigs[name].meta, fleet.rigs[name].tick if summary["state"] == "live" else None
            summary["telemetry"] = tick and tick.model_dump()
            if summary["mode"] in (None, "tripped") or summary["owed"]:
                cause = "; ".join([summary["reason"], *summary["alarms"]])
                problems.append(f"{name} is {summary['mode'] or summary['state']}: {cause}")
            if show:
                console.print(headline(summary), *([readings(meta, tick)] if meta and tick else []))
        return {"ok": not problems, "error": "\n".join(problems) or None, "rigs": rigs}

    return _ask(access, rig, look)


def _ask(
    access: Access, rig: str | None, job: Callable[[Subscription, list[str]], Awaitable[Answer]]
) -> Answer:
    subscription, answer = Subscription(access, rig), {}

    async def ask() -> None:
        await subscription.settled.wait()
        if not (names := sorted(subscription.fleet.rigs)):
            advice = (
                "check that its daemon runs with this broker under [mqtt], and that this user may read it"
            )
            raise RunError(
                f"the broker at {subscription.address} has no rig{f' {rig}' if rig else ''}; {advice}"
            )
        answer.update(await job(subscription, names))

    asyncio.run(until_one_ends(subscription.follow(), ask()))
    return answer
