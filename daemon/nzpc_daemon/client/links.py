"""The two ways to a daemon: its socket, and a broker. Both feed a `Fleet`, and carry the same commands."""

import asyncio
import json
import secrets
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from pydantic import ValidationError

from nzpc_daemon.config.file import Contact
from nzpc_daemon.errors import RunError
from nzpc_daemon.local.address import address, socket_path, state_folders
from nzpc_daemon.monitor.fleet import Fleet
from nzpc_daemon.monitor.messages import MAX_BYTES, Reply
from nzpc_daemon.monitor.subscription import REPLY_SECONDS, Subscription
from nzpc_daemon.mqtt.access import Access
from nzpc_daemon.system import lock

START_SECONDS = 60.0  # the longest wait for a daemon that is still fitting its data
_POLL_SECONDS = 0.2


class Link(Protocol):
    fleet: Fleet
    address: str
    settled: asyncio.Event  # set once the rigs are known

    async def follow(self) -> None:
        """For one connection. Ends only by raising RunError."""

    async def send(
        self, name: str, fields: dict[str, Any], sender: str, timeout: float | None = None
    ) -> Reply:
        """Send a command once, and return its reply or raise RunError."""


def link_to(config: Path, contact: Contact) -> Link:
    """The rig's socket if its daemon runs here and lets this user in, and otherwise its broker."""
    folders, give_up = state_folders(config, contact), time.monotonic() + START_SECONDS
    denied, misses = None, 0
    while misses < 2 and not denied and time.monotonic() < give_up:
        for path in (socket_path(folder, contact.name) for folder in folders):
            try:
                _connect(path).close()
            except PermissionError:
                denied = f"{path} is only for the daemon's user and group; join that group"
            except BlockingIOError:  # it has stopped accepting
                return SocketLink(path, contact.name)
            except OSError:
                continue
            else:
                return SocketLink(path, contact.name)
        # The claim on the state lapses for a moment between the fit and the run.
        starting = lock.holder(lock.state(folder, contact.name) for folder in folders) is not None
        misses = 0 if starting else misses + 1
        time.sleep(_POLL_SECONDS if starting else _POLL_SECONDS / 10)
    if contact.mqtt:
        access = Access(contact.mqtt, config.parent)
        access.check()
        return Subscription(access, contact.name)
    absent = f"no daemon of {contact.name} listens in {folders[-1]}; start one with `nzpc run {config}`"
    raise RunError(denied or f"{absent}, or add [mqtt] to reach one on another machine")


def _connect(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.setblocking(False)
        with address(path) as where:
            connection.connect(where)
    except OSError:
        connection.close()
        raise
    return connection


class SocketLink:
    def __init__(self, path: Path, name: str) -> None:
        self.fleet, self.address, self.settled = Fleet(), str(path), asyncio.Event()
        self._path, self._name = path, name
        self._writer: asyncio.StreamWriter | None = None
        self._awaited: dict[object, asyncio.Future[Reply]] = {}

    async def follow(self) -> None:
        cause = "the connection was closed"
        try:
            reader, writer = await asyncio.open_unix_connection(sock=_connect(self._path), limit=MAX_BYTES)
            try:
                line = await asyncio.wait_for(reader.readline(), REPLY_SECONDS)
                self.fleet.connected(time.monotonic())
                self._writer = writer
                while line.endswith(b"\n"):
                    self._take(*line.split(b" ", 1))
                    line = await reader.readline()
            finally:
                self._writer = None
                writer.close()
        except TimeoutError:
            cause = f"it is silent for {REPLY_SECONDS:g} s, and may hang"
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or str(error)
        self.fleet.problem = f"no connection to the daemon at {self.address}: {cause}"
        raise RunError(self.fleet.problem)

    async def send(
        self, name: str, fields: dict[str, Any], sender: str, timeout: float | None = None
    ) -> Reply:
        if self._writer is None:
            raise RunError(f"not sent: {self.fleet.problem}")
        meta = self.fleet.rigs[name].meta
        timeout = timeout or REPLY_SECONDS + 2 * (meta.period if meta else 0)
        command_id = f"{sender}-{secrets.token_hex(5)}"
        reply = self._awaited[command_id] = asyncio.get_running_loop().create_future()
        try:
            self._writer.write(json.dumps({"id": command_id, **fields}).encode() + b"\n")
            return await asyncio.wait_for(reply, timeout)
        except TimeoutError:
            advice = "it may still be applied, so check the rig's status"
            raise RunError(f"no reply from {name} within {timeout:.3g} s; {advice}") from None
        finally:
            del self._awaited[command_id]

    def _take(self, leaf: bytes, payload: bytes) -> None:
        if leaf != b"reply":
            self.fleet.take(self._name, leaf.decode(), payload, False, time.monotonic())
            if leaf == b"status":
                self.settled.set()
            return
        with suppress(ValidationError):
            reply = Reply.model_validate_json(payload)
            if (awaited := self._awaited.get(reply.id)) and not awaited.done():
                awaited.set_result(reply)
