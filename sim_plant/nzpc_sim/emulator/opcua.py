"""The plant as the nodes of asyncua's server. They are read and written; a subscription gets no news."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from nzpc_drivers.link import Link
from nzpc_drivers.tcp import Address
from nzpc_sim.emulator.hosted import LOOPBACK, HostedStation

NAMESPACE = "urn:nzpc:emulator"
LOST_SECONDS = 60.0  # for which a reply that is lost holds up its connection


class OpcUaStation(HostedStation):
    faults = (
        "lost",
        "late",
        "exception",
        "nan",
        "sentinel",
        "frozen",
        "unplug",
        "restart",
        "dead",
        "half-open",
    )

    @asynccontextmanager
    async def _hosting(self) -> AsyncIterator[Address]:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
        server = Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://{LOOPBACK}:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        index = await server.register_namespace(NAMESPACE)
        plant = await server.nodes.objects.add_object(index, "Plant")
        self._names: dict[ua.NodeId, str] = {}
        for name in dict.fromkeys(
            [*self._rig.output_names, *self._rig.input_names, *self._rig.plant.parameters]
        ):
            node = await plant.add_variable(ua.NodeId(ua.String(name), ua.Int16(index)), name, 0.0)
            await node.set_writable(name in self._rig.input_names)
            self._names[node.nodeid] = name
        server.subscribe_server_callback(CallbackType.PostRead, self._read)
        server.subscribe_server_callback(CallbackType.PostWrite, self._write)
        async with server:
            assert server.bserver is not None
            yield Address(LOOPBACK, server.bserver.port)

    def _passes(self, link: Link) -> bool:
        if self._lasts("dead"):
            self._hearing.discard(link)  # a stream with a gap in it is of no further use
        return super()._passes(link)

    async def _read(self, event: Any, _: object) -> None:
        rig, names = self._rig, self._ours(event.request_params.NodesToRead)
        sensors = [name for name in names.values() if name in rig.output_names]
        if names:
            fault, seconds = self._draw(reads_sensor=bool(sensors)) or ("lost", 0.0)
            values = rig.plant.parameters | rig.inputs
            if sensors:
                values |= zip(sensors, rig.read(sensors, fault), strict=True)
            for place, name in names.items():
                has_failed = fault == "exception" or math.isnan(values[name])
                status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure if has_failed else 0))
                event.response_params[place] = ua.DataValue(
                    ua.Variant(0.0 if has_failed else float(values[name])), status
                )
            await self._hold_up(fault, seconds)

    async def _write(self, event: Any, _: object) -> None:
        writes, statuses = event.request_params.NodesToWrite, event.response_params
        if names := {place: name for place, name in self._ours(writes).items() if statuses[place].is_good()}:
            drawn = self._draw(reads_sensor=False)
            values = {name: writes[place].Value.Value.Value for place, name in names.items()}
            are_numbers = all(isinstance(value, float) for value in values.values())
            if not (drawn and drawn[0] != "exception" and are_numbers and self._rig.write(values, drawn[0])):
                for place in names:
                    statuses[place] = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadDeviceFailure))
            await self._hold_up(*drawn or ("lost", 0.0))

    def _ours(self, items: list[Any]) -> dict[int, str]:
        """The plant's values among those of a request, by their place in it."""
        return {
            place: self._names[item.NodeId]
            for place, item in enumerate(items)
            if item.NodeId in self._names and item.AttributeId == ua.AttributeIds.Value
        }

    async def _hold_up(self, fault: str, seconds: float) -> None:
        if fault in ("late", "lost"):
            await asyncio.sleep(seconds if fault == "late" else LOST_SECONDS)
