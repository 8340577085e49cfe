"""An optional sensor that fails costs the others of its device nothing."""

import itertools
import math

import pytest

from tests.drivers.support import Peer, Plc, build, opened, synchronous
from tests.drivers.test_serial import streaming

WITHOUT_THE_SPARE = pytest.approx({"y": 21, "spare": math.nan}, nan_ok=True)


@synchronous
async def test_a_register_that_is_refused():
    word = {"address": 0, "type": "int16"}
    async with Plc([21]) as plc:
        sensors = {"y": word, "spare": word | {"address": 1, "optional": True}}
        async with opened(build("modbus-tcp", plc.options, sensors)) as device:
            assert (values := await device.read()) == WITHOUT_THE_SPARE
    assert "illegal address" in next(device.remarks(values))


@pytest.mark.parametrize("reply", ["no probe\n", None])
@synchronous
async def test_a_query_that_gets_an_error_or_no_reply(reply):
    with Peer({"A": "21\n", "B": reply}.get) as peer:
        sensors = {"spare": {"query": "B", "optional": True}, "y": {"query": "A"}}
        async with opened(build("serial", {"port": peer.port, "timeout": 0.2}, sensors)) as device:
            for _ in range(3):
                assert await device.read() == WITHOUT_THE_SPARE
    assert peer.heard.count("B") == (3 if reply else 1)


@synchronous
async def test_a_line_that_stays_out_of_a_stream():
    sensors = {"y": {"pattern": "A {number}"}, "spare": {"pattern": "B {number}", "optional": True}}
    with Peer() as peer, streaming(peer, itertools.repeat("A 21\n")):
        async with opened(build("serial", {"port": peer.port, "stream": True}, sensors)) as device:
            assert await device.read() == WITHOUT_THE_SPARE
