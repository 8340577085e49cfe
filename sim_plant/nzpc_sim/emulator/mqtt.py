"""The plant as a Wi-Fi device: a client of a broker, which is the emulator's own unless one is named."""

import asyncio
import json
import logging
import math
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from amqtt.broker import Broker

from nzpc_drivers import DeviceError, SpecError
from nzpc_drivers.mqtt.broker import BrokerLogin, BrokerOptions
from nzpc_drivers.mqtt.client import Client, connect
from nzpc_drivers.tcp import Address
from nzpc_sim.emulator.faults import COMMON_FAULTS
from nzpc_sim.emulator.hosted import LOOPBACK, HostedStation
from nzpc_sim.emulator.protocols import set_a_top_bit

RETRY_SECONDS = 0.2
MAX_PAYLOAD = 256


class MqttStation(HostedStation):
    """The wire lies between the broker and its other clients. The device is deaf while that is pulled."""

    faults = (*COMMON_FAULTS, "half-open")

    @asynccontextmanager
    async def _hosting(self) -> AsyncIterator[Address]:
        async with AsyncExitStack() as stack:
            if self._options.broker:
                host, _, port = self._options.broker.rpartition(":")
                broker = Address(host.strip("[]"), int(port))
            else:
                broker = await stack.enter_async_context(_own_broker())
            joined = asyncio.get_running_loop().create_future()
            device = asyncio.create_task(self._stay_joined(broker, joined))
            try:
                await joined
                yield broker
            finally:
                while not device.done():  # Python 3.11's `wait_for` can swallow a cancellation
                    device.cancel()
                    await asyncio.wait([device], timeout=0.1)

    async def _stay_joined(self, broker: Address, joined: asyncio.Future[None]) -> None:
        login, topic = BrokerLogin(BrokerOptions(host=broker.host, port=broker.port)), self._options.topic
        while True:
            try:
                async with connect(login, f"emulator-{topic}", MAX_PAYLOAD) as client:
                    await client.subscribe(f"cmnd/{topic}/+", qos=1)
                    if not joined.done():
                        joined.set_result(None)
                    await self._work(client)
            except DeviceError as error:
                if not joined.done():
                    joined.set_exception(SpecError("broker", str(error)))
                    return
            await asyncio.sleep(RETRY_SECONDS)

    async def _work(self, client: Client) -> None:
        """Returns when the connection is lost."""

        async def obey() -> None:
            async for message in client.messages:
                await self._obey(client, message.topic.value.rpartition("/")[2], message.payload)

        with suppress(ExceptionGroup):
            async with asyncio.TaskGroup() as group:
                group.create_task(obey())
                while True:
                    await self._report(client)
                    await asyncio.sleep(self._options.report_every)

    async def _report(self, client: Client) -> None:
        is_heard = self._options.broker or self._hearing  # or the log would show readings that nobody got
        if is_heard and (drawn := self._draw(reads_sensor=True)):
            fault, seconds = drawn
            if fault == "late":  # a reading is dated by its arrival, so it is the measurement that is late
                await asyncio.sleep(seconds)
                fault = ""
            readings = zip(self._rig.output_names, self._rig.read(self._rig.output_names, fault), strict=True)
            fields = {name: None if math.isnan(y) else y for name, y in readings}
            await self._publish(client, f"tele/{self._options.topic}/SENSOR", fields, fault, seconds)

    async def _obey(self, client: Client, name: str, payload: bytes | bytearray) -> None:
        """An empty command asks what the input holds."""
        signal = next((signal for signal in self._rig.plant.model.inputs if signal.name == name), None)
        if signal and (drawn := self._draw(reads_sensor=False)):
            with suppress(ValueError):
                word = {b"ON": signal.max, b"OFF": signal.min}.get(bytes(payload).upper())
                self._rig.write({name: float(payload) if word is None else word}, drawn[0])
            await self._publish(
                client, f"stat/{self._options.topic}/{name}", {name: self._rig.inputs[name]}, *drawn
            )

    async def _publish(self, client: Client, topic: str, fields: object, fault: str, seconds: float) -> None:
        if payload := await self._spoil(json.dumps(fields).encode(), fault, seconds, set_a_top_bit):
            await client.publish(topic, payload)


@asynccontextmanager
async def _own_broker() -> AsyncIterator[Address]:
    for name in ("amqtt", "transitions"):  # they log every client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    anyone = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = Broker(
        {"listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}}, "plugins": anyone}
    )
    await broker.start()
    try:
        yield Address(LOOPBACK, port)
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 2)
