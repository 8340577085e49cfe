"""One connection to the broker, with its subscriptions."""

import asyncio
from collections.abc import Callable, Collection, Coroutine
from contextlib import AsyncExitStack, suppress
from time import monotonic
from typing import Any, NamedTuple

import aiomqtt

from nzpc_drivers.base import DeviceError
from nzpc_drivers.link import LostError
from nzpc_drivers.mqtt.broker import BrokerLogin
from nzpc_drivers.mqtt.client import Client, connect

MAX_PAYLOAD = 16_384  # bytes; a longer message is dropped
_REFUSED = 0x80  # and above, in the answer to a subscription


class Message(NamedTuple):
    topic: str
    payload: str
    retained: bool  # the broker had kept it, for any length of time
    time: float  # the last moment at which it had not yet arrived


class Session:
    """Messages that sat in the socket while this process was held up count as old, not as new."""

    def __init__(self, topics: Collection[str], take: Callable[[Message], None], timeout: float) -> None:
        self.is_open = False
        self.refused: list[str] = []  # the topics that the broker does not let us read
        self._topics, self._take, self._timeout = sorted(topics), take, timeout
        self._exit = AsyncExitStack()
        self._tasks: set[asyncio.Task[None]] = set()
        self._looked = monotonic()
        self._is_probing = False
        self._news = asyncio.Event()
        self._address = ""
        self._client: Client

    async def open(self, login: BrokerLogin[Any], identifier: str, patience: float, look: float) -> None:
        """`look` is how finely messages are dated, in seconds."""
        self._address = login.table.address
        self._client = await self._exit.enter_async_context(
            connect(login, identifier, MAX_PAYLOAD, timeout=patience)
        )
        self.is_open, self._looked = True, monotonic()
        self._client.hand_over(self._arrived)
        self._client.on_end(self._lose)
        self._spawn(self._keep_looking(look))
        try:
            codes = (
                await self._client.subscribe([(topic, 0) for topic in self._topics]) if self._topics else []
            )
        except aiomqtt.MqttError:
            raise self._lose() from None
        for topic, code in zip(self._topics, codes, strict=False):
            if getattr(code, "value", 0) >= _REFUSED:
                self.refused.append(topic)

    async def close(self) -> None:
        while running := [task for task in self._tasks if not task.done()]:
            for task in running:  # Python 3.11's `wait_for` can swallow a cancellation
                task.cancel()
            await asyncio.wait(running, timeout=0.05)
        self.is_open = False
        with suppress(DeviceError, TimeoutError):
            async with asyncio.timeout(self._timeout):
                await self._exit.aclose()

    async def send(self, topic: str, payload: str, *, assured: bool = False) -> None:
        """Never retained. If `assured`, the broker has it when this returns, and may keep it for the device.

        Otherwise it is lost on a device that is away, which would act on it too late.
        """
        self.require_open()
        try:
            await self._client.publish(topic, payload, qos=int(assured), timeout=self._timeout)
        except aiomqtt.MqttError:
            raise self._lose() from None

    def probe(self) -> None:
        """After a silence, find out in the background whether it is the connection that is dead."""

        async def probe() -> None:
            try:
                await self._client.subscribe(self._topics[0], timeout=self._timeout)
            except aiomqtt.MqttError:
                self._lose()
            self._is_probing = False

        if self.is_open and self._topics and not self._is_probing:
            self._is_probing = True
            self._spawn(probe())

    def wake(self) -> None:
        self._news.set()

    async def wait(self, deadline: float) -> bool:
        """Wait for more messages, or for `wake`. False once the deadline has passed."""
        self.require_open()
        if monotonic() >= deadline:
            return False
        self._news.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(deadline - monotonic()):
                await self._news.wait()
        return True

    def require_open(self) -> None:
        if not self.is_open:
            raise self._lose()

    def _lose(self) -> LostError:
        if self.is_open:
            self.is_open = False
            self._client.hang_up()
            self.wake()
        return LostError(f"lost the connection to the MQTT broker at {self._address}")

    def _spawn(self, job: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(job))
        task.add_done_callback(self._tasks.discard)

    def _arrived(self, topic: str, payload: bytes | bytearray, retained: bool) -> None:
        if self.is_open and len(payload) <= MAX_PAYLOAD:
            self._take(Message(topic, payload.decode(errors="replace"), retained, self._looked))
            self.wake()

    async def _keep_looking(self, every: float) -> None:
        while self.is_open:
            now = monotonic()
            if self._client.is_drained:
                self._looked = now
            await asyncio.sleep(every)
