"""The dashboard's server. The page polls it, so a slow or lost browser costs it nothing."""

import asyncio
import ipaddress
import json
import math
import os
import secrets
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable, Collection
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from aiohttp import web

from nzpc_daemon.errors import RunError, UsageError
from nzpc_daemon.monitor.fleet import MAX_EVENTS, MAY_BE_ON, WatchedRig
from nzpc_daemon.monitor.history import PER_SENSOR, History
from nzpc_daemon.monitor.recall import recall
from nzpc_daemon.monitor.subscription import Subscription
from nzpc_daemon.mqtt.command_gate import MAX_BYTES

MAX_WAITING_COMMANDS = 16

_STATIC = Path(__file__).with_name("static")
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml", ".html": "text/html"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Dashboard:
    """`names` are the host names that it answers to, besides localhost and IP addresses.

    With a `key`, only a page whose address holds it can command. The charts of the rig that is in
    `record` begin with what is recorded there.
    """

    def __init__(
        self,
        subscription: Subscription,
        commands: bool,
        names: Collection[str] = (),
        key: str | None = None,
        record: Path | None = None,
    ) -> None:
        self._subscription, self._commands, self._key = subscription, commands, key
        self._record = record
        self._recalls = WeakKeyDictionary[History, asyncio.Task[None]]()
        self._names = {"localhost", *(name.lower() for name in names)}
        self._token = secrets.token_urlsafe(24)
        self._room = asyncio.Semaphore(MAX_WAITING_COMMANDS)
        self._files = {path.name: path.read_bytes() for path in _STATIC.iterdir() if path.suffix in _TYPES}

    async def serve(self, listener: socket.socket) -> None:
        """Until cancelled."""
        app = web.Application(middlewares=[self._guard], client_max_size=MAX_BYTES)
        app.router.add_get("/api/state", self._state)
        app.router.add_post("/api/rigs/{rig}/command", self._command)
        app.router.add_get("/{file:[^/]*}", self._file)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            await asyncio.Event().wait()
        finally:
            await runner.cleanup()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Another site can point its own name at this machine, so only known names are served."""
        host = request.headers.get("Host", "").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if name not in self._names and not _is_address(name):
            raise web.HTTPForbidden(text="Unknown host name. To allow it: nzpc monitor --allow-host NAME")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info["file"] or "index.html"
        if name not in self._files:
            raise web.HTTPNotFound
        return web.Response(body=self._files[name], content_type=_TYPES[Path(name).suffix], charset="utf-8")

    async def _state(self, request: web.Request) -> web.Response:
        """All the rigs in brief, and one in full. Only the page's own origin can read the token."""
        fleet, now = self._subscription.fleet, time.monotonic()
        names = sorted(fleet.rigs)
        name = request.query.get("rig") or next(iter(names), "")
        locked = self._key is not None and not _matches(request.query.get("key", ""), self._key)
        state = {
            "token": self._token if self._commands and not locked else None,
            "locked": locked,
            "broker": {"address": self._subscription.address, "problem": fleet.problem},
            "rigs": [fleet.summary(name, now) for name in names],
            "rig": None,
        }
        if rig := fleet.rigs.get(name):
            state["rig"] = fleet.summary(name, now) | _detail(rig, request.query.get("have", ""))
            if self._record and rig.history and rig.history not in self._recalls:
                self._recalls[rig.history] = asyncio.create_task(
                    _recall(self._record, name, rig, rig.history)
                )
        return web.json_response(state)

    async def _command(self, request: web.Request) -> web.Response:
        origins = [f"{scheme}://{request.headers['Host']}" for scheme in ("http", "https")]
        token = request.headers.get("X-Token", "")
        if not self._commands:
            return _refusal(403, "this monitor is read-only")
        if request.headers.get("Origin") not in origins or not _matches(token, self._token):
            return _refusal(403, "commands are only taken from the monitor's own page")
        try:
            fields = json.loads(await request.read())
        except (ValueError, RecursionError):
            fields = None
        if not isinstance(fields, dict):
            return _refusal(400, "a command must be a JSON object")
        if self._room.locked():
            return _refusal(429, "too many commands are waiting for a reply")
        try:
            async with self._room:
                reply = await self._subscription.send(request.match_info["rig"], fields, "dashboard")
        except RunError as error:
            return _refusal(503, str(error))
        return web.json_response(reply.model_dump())


async def _recall(record: Path, name: str, rig: WatchedRig, history: History) -> None:
    """In a thread, since a long record takes seconds."""
    try:
        rows, events = await asyncio.to_thread(recall, record, name, history, history.began)
    except UsageError as error:
        rig.unrecalled = str(error) if await asyncio.to_thread(os.path.exists, record) else None
        return
    history.begin_with(rows.tolist())
    first = rig.events[0].time if rig.events else math.inf
    rig.events = deque([*(event for event in events if event.time < first), *rig.events], MAX_EVENTS)


def _detail(rig: WatchedRig, have: str) -> dict[str, Any]:
    """`have` is the `cursor` of an earlier answer. Only the rows since then are given."""
    parts = {"meta": rig.meta, "tick": rig.tick}
    detail: dict[str, Any] = {key: part and part.model_dump() for key, part in parts.items()}
    if rig.meta:  # as lists, since a browser puts keys that look like numbers first
        for side in ("sensors", "actuators", "disturbances"):
            detail["meta"][side] = [{"name": name, **rest} for name, rest in detail["meta"][side].items()]
        detail["meta"]["programs"] = list(rig.meta.programs)
    if history := rig.history:
        edition, _, count = have.partition(":")
        known = int(count) if edition == history.edition and count.isdecimal() and len(count) < 16 else 0
        detail["history"] = {
            "layout": rig.layout,
            "edition": history.edition,
            "cursor": f"{history.edition}:{len(history.rows)}",
            "clock": history.clock,
            "per_sensor": PER_SENSOR,
            "rows": history.rows[known:],
        }
    events = [event.model_dump() | {"message": event.text} for event in rig.events]
    if_lost = [MAY_BE_ON] * rig.may_be_on()  # for the page to show, should this server fall silent
    detail |= {"seen": rig.seen, "unrecalled": rig.unrecalled}
    return detail | {"events": events, "step_us": rig.step_us(), "ignored": rig.ignored, "if_lost": if_lost}


def _matches(given: str, secret: str) -> bool:
    return given.isascii() and secrets.compare_digest(given, secret)


def _refusal(status: int, error: str) -> web.Response:
    return web.json_response({"ok": False, "error": error}, status=status)


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
