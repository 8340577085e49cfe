"""One connection to a broker, for devices and the daemon alike. It ends promptly and says why."""

import logging
import re
import select
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from nzpc_drivers.base import DeviceError, SpecError
from nzpc_drivers.mqtt.broker import BrokerLogin

TIMEOUT_SECONDS = 3.0
KEEPALIVE_SECONDS = 10
MAX_QUEUED = 256  # incoming messages; later ones are dropped

_CHUNK = 65_536
_SILENT = logging.Logger("mqtt", logging.CRITICAL)  # the client would repeat what DeviceError says
_REFUSED_LOGIN = (134, 135)  # the reason codes "bad user name or password" and "not authorized"
_STRICT_REFUSAL = re.compile("key usage extension|Key Identifier|not marked critical|missing key usage", re.I)


class Client(aiomqtt.Client):
    """Adds what aiomqtt lacks: a bound on a message's size, and a way to hang up."""

    def cut_messages_at(self, size: int) -> None:
        """Keep about `size` bytes of a longer message, which the protocol lets be 256 MB."""
        paho, receive = self._client, self._client._sock_recv

        def receive_and_cut(wanted: int) -> bytes:
            del paho._in_packet["packet"][size + _CHUNK :]  # the topic may take one chunk
            return receive(min(wanted, _CHUNK))

        paho._sock_recv = receive_and_cut  # type: ignore[method-assign, assignment]

    def waiting(self) -> list[aiomqtt.Message]:
        """Take the messages that have arrived. Iterating takes them more slowly than they can come in."""
        return [self._queue.get_nowait() for _ in range(self._queue.qsize())]

    async def receive(self) -> list[aiomqtt.Message]:
        return [await anext(self.messages), *self.waiting()]

    def hand_over(self, take: Callable[[str, bytes | bytearray, bool], None]) -> None:
        """In place of the queue: `take` gets each topic, payload and retain flag as it is read."""
        self._client.on_message = lambda _, __, message: take(message.topic, message.payload, message.retain)

    def on_end(self, note: Callable[[], object]) -> None:
        self._disconnected.add_done_callback(lambda _: note())

    @property
    def is_drained(self) -> bool:
        """Whether all that has arrived has been read."""
        if (
            not isinstance(connection := self._client.socket(), socket.socket)
            or self._client._in_packet["command"]
        ):
            return False
        poll = select.poll()
        poll.register(connection, select.POLLIN)
        return not poll.poll(0) and not (isinstance(connection, ssl.SSLSocket) and connection.pending())

    def hang_up(self) -> None:
        """Drop the connection without waiting for the broker, which then sends the will."""
        self._disconnected.add_done_callback(lambda end: end.cancelled() or end.exception())  # not news
        if isinstance(connection := self._client.socket(), socket.socket):
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)  # below TLS

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt would watch the descriptor even if it has closed meanwhile, and may be another's."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)


@asynccontextmanager
async def connect(
    login: BrokerLogin[Any],
    identifier: str,
    max_bytes: int,
    will: aiomqtt.Will | None = None,
    timeout: float = TIMEOUT_SECONDS,
) -> AsyncIterator[Client]:
    """Raises DeviceError. Each call makes a new client, since a reused one takes a frozen broker as live."""
    table = login.table
    try:
        client = Client(
            table.host,
            table.port,
            identifier=re.sub("[+#/]", "_", identifier),  # which an access list by pattern would deny
            username=table.username,
            password=login.password(),
            tls_context=login.tls(),
            will=will,
            logger=_SILENT,
            timeout=timeout,
            keepalive=KEEPALIVE_SECONDS,
            max_queued_incoming_messages=MAX_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
    except SpecError as error:
        raise DeviceError(str(error)) from None
    client.cut_messages_at(max_bytes)
    client._client.connect_timeout = timeout
    connected = False
    try:
        await client.__aenter__()
        connected = True
        yield client
        with suppress(aiomqtt.MqttError):
            await client.__aexit__(None, None, None)  # says goodbye, so no will is sent
    except aiomqtt.MqttError as error:
        if connected:
            raise DeviceError(f"no MQTT broker at {table.address}: the connection was lost") from None
        raise DeviceError(_explain(error, login)) from None
    finally:
        client.hang_up()


def _explain(error: aiomqtt.MqttError, login: BrokerLogin[Any]) -> str:
    table, cause = login.table, str(error)
    broker = f"the MQTT broker at {table.address}"
    if isinstance(error, MqttConnectError):
        if getattr(error.rc, "value", None) not in _REFUSED_LOGIN:
            return f"{broker} refused the connection: {error.rc}"
        who = f'the login of "{table.username}"' if table.username else "a login without a username"
        return f"{broker} refused {who}; check the username and the password"
    if "CERTIFICATE_VERIFY_FAILED" in cause:
        detail = cause.partition("failed: ")[2].partition(" (_ssl")[0]
        if _STRICT_REFUSAL.search(detail):
            return (
                f"{broker} has a certificate that Python 3.13 and later refuse ({detail}); make the CA again "
                "with `-addext keyUsage=critical,keyCertSign -addext basicConstraints=critical,CA:TRUE`, "
                "sign the broker's certificate with it, and give that an authorityKeyIdentifier"
            )
        return f"{broker} has a certificate that is not trusted ({detail}); check ca_file and host"
    if "timed out" in cause or "SSL" in cause or "reset" in cause:
        hint = (
            "uses TLS on this port, and whether it wants a client certificate" if table.tls else "wants TLS"
        )
        return f"no MQTT broker answers at {table.address}; if it is running, check whether it {hint}"
    return f"no MQTT broker at {table.address}: {cause.rpartition('] ')[2]}"
