"""A device tells what its actuators hold, whoever set them, and is not moved by the question."""

import math

import pytest

from nzpc_drivers import DeviceError
from tests.drivers.support import Peer, Plc, build, opened, synchronous


@synchronous
async def test_modbus_reads_back_only_the_actuators_that_ask_for_it():
    word = {"address": 1, "type": "int16", "scale": 0.1, "offset": -5}
    async with Plc() as plc:
        async with opened(build("modbus-tcp", plc.options, None, {"u": word | {"max": 200}})) as other:
            await other.write({"u": 131.2})
        plc.requests.clear()
        actuators = {"u": word | {"read_back": True}, "v": word | {"address": 2}}
        async with opened(build("modbus-tcp", plc.options, None, actuators)) as device:
            assert await device.read_back() == pytest.approx({"u": 131.2})
    assert [request.function_code for request in plc.requests] == [3]


@pytest.mark.parametrize("holds", [3.12, math.nan])
@synchronous
async def test_a_line_reads_back_a_finite_value_or_fails(holds):
    supply = {"command": "V {value}", "read_back": "V?", "scale": 10}
    actuators = {"u": supply, "plain": {"command": "I {value}"}, "pump": supply | {"safe_command": "stop"}}
    with Peer(lambda _: f"{holds}\n") as peer:
        async with opened(build("serial", {"port": peer.port}, None, actuators, period=0.4)) as device:
            if math.isnan(holds):
                with pytest.raises(DeviceError, match="u reads back as nan"):
                    await device.read_back()
            else:
                assert await device.read_back() == pytest.approx({"u": 31.2})
    assert peer.heard == ["V?"]
