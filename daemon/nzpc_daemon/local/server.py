"""The daemon's side of the socket. It carries what MQTT does, a line for each message.

A line from the daemon is a topic's last word, a space, and the JSON. A line to the daemon is a command.
"""

import asyncio
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from nzpc import Episode
from nzpc_daemon.config import Config
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.core.commands import Inbox
from nzpc_daemon.local.address import address, socket_path
from nzpc_daemon.mqtt import payloads
from nzpc_daemon.mqtt.command_gate import MAX_BYTES
from nzpc_daemon.mqtt.connection import until_one_ends
from nzpc_daemon.mqtt.decimator import Sample
from nzpc_daemon.mqtt.outlet import Outlet
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.realtime import Slack

MOST_CLIENTS = 32  # one more takes the place of the oldest, so that none can shut an operator out
MOST_UNREAD = 1_000_000  # bytes that wait for a client, before it is dropped
TELEMETRY_RATE = 10.0
PAUSE_SECONDS = 0.04  # after each line from a client, and after each new client
_GOODBYE_SECONDS = 0.5


class LocalServer(Outlet):
    """It replaces a socket that is there, so claim the rig's state first. Raises OSError."""

    def __init__(
        self,
        config: Config,
        slack: Slack,
        inbox: Inbox,
        sinks: Sequence[Sink],
        episodes: Sequence[Episode] = (),
    ) -> None:
        table = MqttTable(commands=True, telemetry_rate=TELEMETRY_RATE)
        super().__init__(config, table, slack, inbox, sinks, episodes)
        self.path = socket_path(config.state_dir, config.name).absolute()
        self._listener = _listen(self.path)
        self._clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._latest: Sample | None = None
        self._latest_until = 0.0  # on the event loop's clock; by then the next is overdue
        self._interval = max(config.period, 1 / TELEMETRY_RATE)
        self._start("socket")

    def close(self) -> None:
        with suppress(OSError):
            self.path.unlink()
        super().close()

    async def _serve(self) -> None:
        with self._listener:
            await until_one_ends(self._accept(), self._broadcast())
        for client in self._clients:
            client.close()
        if self._clients:
            await asyncio.wait(list(self._clients.values()), timeout=_GOODBYE_SECONDS)

    async def _accept(self) -> None:
        events = asyncio.get_running_loop()
        while True:
            with suppress(OSError):  # it has gone again, or there is no file descriptor left
                connection, _ = await events.sock_accept(self._listener)
                reader, client = await asyncio.open_unix_connection(sock=connection, limit=MAX_BYTES + 2)
                if len(self._clients) >= MOST_CLIENTS:
                    self._drop(next(iter(self._clients)))
                self._clients[client] = asyncio.create_task(self._listen_to(reader, client))
                self._greet(client, events.time())
            await asyncio.sleep(PAUSE_SECONDS)

    def _greet(self, client: asyncio.StreamWriter, now: float) -> None:
        """The latest tick spares a slow rig's client the wait for the next, if it still holds."""
        self._send("meta", self._meta, client)
        self._send("status", payloads.status(True, *self._state), client)
        if (latest := self._latest) and now < self._latest_until and not self._predates_reply(latest):
            self._send("telemetry", payloads.telemetry(latest, self._names), client)

    async def _listen_to(self, reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        try:
            while line := await reader.readline():
                if line.strip():
                    self._gate.take(line.strip())
                await asyncio.sleep(PAUSE_SECONDS)
        except ValueError:
            self._gate.refuse(b"", f"the command is over {MAX_BYTES} bytes")
        except OSError:
            pass
        if not self._closed:
            await asyncio.sleep(_GOODBYE_SECONDS)  # one that has only stopped sending still gets its reply
            self._drop(client)

    async def _broadcast(self) -> None:
        events, meta, state = asyncio.get_running_loop(), self._meta, self._state
        while True:
            await self._wait_for_news()
            if meta is not self._meta:
                self._send("meta", meta := self._meta)
            if state != self._state:
                self._send("status", payloads.status(True, *(state := self._state)))
            samples, replies = list(self._samples), self._gate.replies
            self._samples.clear()
            if samples:
                self._latest, self._latest_until = samples[-1], events.time() + 2 * self._interval
            self._send_telemetry([sample for sample in samples if self._predates_reply(sample)])
            while replies:
                self._send("reply", payloads.encode(replies.popleft()))
            self._send_telemetry([sample for sample in samples if not self._predates_reply(sample)])
            while self._events:
                self._send("event", payloads.event(self._events.popleft()))
            if self._closed:
                self._send("status", payloads.status(False, *self._state))
                return

    def _send_telemetry(self, samples: list[Sample]) -> None:
        for sample in samples if self._clients else ():
            self._send("telemetry", payloads.telemetry(sample, self._names))

    def _send(self, leaf: str, payload: bytes, only: asyncio.StreamWriter | None = None) -> None:
        line = b"%s %s\n" % (leaf.encode(), payload)
        for client in [only] if only else list(self._clients):
            self._slack.wait()
            if client.transport.get_write_buffer_size() > MOST_UNREAD:
                self._drop(client)
            elif not client.is_closing():
                client.write(line)

    def _drop(self, client: asyncio.StreamWriter) -> None:
        client.transport.abort()
        if task := self._clients.pop(client, None):
            task.cancel()


def _listen(path: Path) -> socket.socket:
    """Nobody can connect before `listen`, and by then only this user and group may."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)
        with address(path) as where:
            listener.bind(where)
        if path.stat().st_gid != os.getegid():  # the folder has handed down its own
            os.chown(path, -1, os.getegid())
        path.chmod(0o660)
        if path.stat().st_mode & 0o007:
            raise PermissionError("its file system cannot keep other users out")
        listener.listen()
    except OSError:
        listener.close()
        raise
    listener.setblocking(False)
    return listener
