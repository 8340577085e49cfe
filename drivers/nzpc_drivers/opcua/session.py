"""One session with an OPC UA server: everything that touches asyncua."""

import asyncio
import logging
import math
import socket
import struct
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from asyncua import Client, ua
from asyncua.client.ua_client import UaClientState
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties
from asyncua.ua.uaerrors import UaStatusCodeError
from cryptography import x509

from nzpc_drivers.base import DeviceError, SpecError
from nzpc_drivers.link import LostError, SilenceError
from nzpc_drivers.login import Login
from nzpc_drivers.opcua.options import OpcUaOptions

SESSION_SECONDS = 30.0  # for which a server keeps the session of a client that is gone; a PLC has few
MAX_FILE_BYTES = 65_536
MAX_MESSAGE_BYTES = 4_000_000
KINDS = {
    ua.VariantType.Boolean: "bool",
    ua.VariantType.SByte: "int8",
    ua.VariantType.Byte: "uint8",
    ua.VariantType.Int16: "int16",
    ua.VariantType.UInt16: "uint16",
    ua.VariantType.Int32: "int32",
    ua.VariantType.UInt32: "uint32",
    ua.VariantType.Int64: "int64",
    ua.VariantType.UInt64: "uint64",
    ua.VariantType.Float: "float32",
    ua.VariantType.Double: "float64",
}
_VARIANTS = {kind: variant for variant, kind in KINDS.items()}
_ADVICE = {
    "BadUserAccessDenied": "check the username and the password, and this user's rights",
    "BadIdentityToken": "check the username and the password",
    "BadCertificate": "have the server trust cert_file",
    "BadSecurityChecksFailed": "have the server trust cert_file, and check server_cert_file",
    "No matching endpoints": "check cert_file, security_policy and security_mode against the server's",
}

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # it would repeat what DeviceError says


class Value(NamedTuple):
    raw: float  # NaN unless its status is good
    kind: str | None  # a type of `binary`, or "bool"
    problem: str | None


class _Client(Client):
    """A login may take a PLC seconds, but a server that is there answers a hello at once."""

    hello_seconds = 1.0

    async def connect_socket(self) -> None:
        async with asyncio.timeout(self.hello_seconds):
            await super().connect_socket()

    async def send_hello(self) -> None:
        async with asyncio.timeout(self.hello_seconds):
            await super().send_hello()


class Session:
    """After a request that goes unanswered it is lost, so that an old write cannot follow a newer one."""

    def __init__(self, login: Login[OpcUaOptions], timeout: float) -> None:
        self._login, self._timeout, self._url = login, timeout, login.table.endpoint
        idle = max(2 * timeout, 2.0)  # between the client's own checks, and its patience in each
        self._client = client = _Client(self._url, timeout=0, watchdog_intervall=idle)
        client.name = client.description = "nzpc"
        client.application_uri, client.session_timeout = (
            "urn:nzpc",
            1000 * int(max(SESSION_SECONDS, 3 * idle)),
        )
        client.max_messagesize, client.hello_seconds = MAX_MESSAGE_BYTES, timeout
        self._ids: dict[str, ua.NodeId] = {}

    @property
    def is_open(self) -> bool:
        return self._client.state is UaClientState.CONNECTED

    async def open(self, nodes: Sequence[str], patience: float) -> None:
        client = self._client
        client.uaclient._timeout = max(patience, self._timeout)
        async with self._request(patience, "cannot connect to"):
            await self._identify()
            await client.connect()
            namespaces = (
                await client.get_namespace_array() if any(n.startswith("nsu=") for n in nodes) else []
            )
            self._ids = {node: _node_id(node, namespaces) for node in nodes}

    async def close(self) -> None:
        if self.is_open:
            with suppress(DeviceError):
                async with self._request(self._timeout):
                    await self._client.disconnect()
        await self._abort()

    async def read(self, nodes: Sequence[str]) -> list[Value]:
        if not nodes:
            return []
        wanted = [ua.ReadValueId(NodeId=self._ids[node], AttributeId=ua.AttributeIds.Value) for node in nodes]
        async with self._request(self._timeout):
            results = await self._client.uaclient.read(ua.ReadParameters(MaxAge=0, NodesToRead=wanted))
            return [_value(node, result) for node, result in zip(nodes, results, strict=True)]

    async def declared_kind(self, node: str) -> str | None:
        """For a node whose value cannot be read, or has never been set."""
        async with self._request(self._timeout):
            with suppress(UaStatusCodeError, ValueError):
                return KINDS.get(
                    await self._client.get_node(self._ids[node]).read_data_type_as_variant_type()
                )
        return None

    async def write(self, raws: Mapping[str, tuple[float, str]]) -> list[str | None]:
        """Each node's status, unless it is plainly good. "GoodClamped", for one, is not the value sent."""
        values = []
        for node, (raw, kind) in raws.items():
            number = bool(raw) if kind == "bool" else float(raw) if "float" in kind else int(raw)
            # Many PLCs refuse a write that carries a status or a time.
            value = ua.DataValue(ua.Variant(number, _VARIANTS[kind]), StatusCode=None)
            values.append(
                ua.WriteValue(NodeId=self._ids[node], AttributeId=ua.AttributeIds.Value, Value=value)
            )
        async with self._request(self._timeout):
            statuses = await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=values))
            return [status.name if status.value else None for _, status in zip(raws, statuses, strict=True)]

    @asynccontextmanager
    async def _request(self, seconds: float, failed: str = "lost the connection to") -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(seconds):
                yield
        except BaseException as error:  # asyncua raises many kinds, also for a damaged reply
            await self._abort()
            # asyncua may raise its own kind of cancellation, which `timeout` leaves as it is.
            is_cancelled = (task := asyncio.current_task()) is not None and task.cancelling()
            if isinstance(error, TimeoutError | asyncio.CancelledError) and not is_cancelled:
                keys = (
                    "url, timeout and server_cert_file"
                    if self._login.table.server_cert_file
                    else "url and timeout"
                )
                raise SilenceError(f"no reply from {self._url} in time; check {keys}") from None
            if isinstance(error, SpecError):
                raise DeviceError(str(error)) from None
            if not isinstance(error, Exception):
                raise
            why = str(error) or type(error).__name__
            advice = next((f"; {advice}" for sign, advice in _ADVICE.items() if sign in why), "")
            raise LostError(f"{failed} {self._url}: {why:.200}{advice}") from None

    async def _abort(self) -> None:
        """Drop what is still on its way, and end the client's tasks."""
        protocol = self._client.uaclient.protocol
        if protocol and (transport := protocol.transport):
            with suppress(OSError):
                no_linger = socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                transport.get_extra_info("socket").setsockopt(*no_linger)
            transport.abort()
            await asyncio.sleep(0)
        await self._client.disconnect()

    async def _identify(self) -> None:
        login, client, o = self._login, self._client, self._login.table
        if o.username:
            client.set_user(o.username)
            client.set_password(login.password() or "")
        if not o.cert_file:
            return
        ours, theirs = self._file("cert_file"), self._file("server_cert_file")
        assert ours is not None
        for key, file in (("server_cert_file", theirs), ("cert_file", ours)):
            if file:
                certificate = self._certificate(key, file)
        with suppress(x509.ExtensionNotFound, IndexError):  # a server compares the two
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        policy = getattr(security_policies, f"SecurityPolicy{o.security_policy}")
        secret, mode = self._file(login.private_key) or ours, ua.MessageSecurityMode[o.security_mode]
        try:
            await client.set_security(policy, ours, secret, server_certificate=theirs, mode=mode)
        except (ValueError, TypeError):
            raise login.error(
                login.private_key, "must be an RSA key, as PEM or DER, with no passphrase"
            ) from None

    def _file(self, key: str) -> CertProperties | None:
        content = self._login.read(key, MAX_FILE_BYTES)
        return (
            None if content is None else CertProperties(content, "pem" if b"-----BEGIN" in content else "der")
        )

    def _certificate(self, key: str, file: CertProperties) -> x509.Certificate:
        load = x509.load_pem_x509_certificate if file.extension == "pem" else x509.load_der_x509_certificate
        assert isinstance(file.path_or_content, bytes)
        try:
            return load(file.path_or_content)
        except ValueError:
            raise self._login.error(key, f"{self._login.path(key)} is no PEM or DER certificate") from None


def _node_id(node: str, namespaces: Sequence[str]) -> ua.NodeId:
    """A namespace's index may change when a server restarts, and its URI does not."""
    if not node.startswith("nsu="):
        return ua.NodeId.from_string(node)
    uri, _, rest = node.removeprefix("nsu=").partition(";")
    if uri not in namespaces:
        raise ValueError(f"it has no namespace {uri}, only {', '.join(namespaces[1:])}")
    return ua.NodeId.from_string(f"ns={namespaces.index(uri)};{rest}")


def _value(node: str, result: ua.DataValue) -> Value:
    variant = result.Value or ua.Variant()
    kind = None if variant.is_array else KINDS.get(variant.VariantType)
    if result.StatusCode is not None and not result.StatusCode.is_good():
        return Value(math.nan, kind, f"{node} has the status {result.StatusCode.name}")
    if kind is None:
        return Value(math.nan, None, f"{node} holds {variant.Value!r:.40}, which is not one number")
    return Value(variant.Value + 0, kind, None)
