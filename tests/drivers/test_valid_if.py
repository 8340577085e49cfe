"""A reading counts only while its status, decimal-point or unit register holds what the config expects."""

import math

import pytest

from nzpc_drivers import SpecError
from tests.drivers.support import Plc, build, opened, synchronous

WORD = {"address": 0, "type": "int16", "scale": 0.1}


@pytest.mark.parametrize(
    ("valid_if", "valid"),
    [
        ({"address": 1, "equals": 1}, True),
        ({"address": 1, "equals": 0}, False),
        ([{"address": 1, "equals": 1}, {"address": 4, "equals": -2}], True),
        ([{"address": 1, "equals": 1}, {"address": 4, "equals": 0}], False),
        ({"address": 2, "mask": 0b0100, "equals": 0}, True),
        ({"address": 2, "mask": 0b0011, "equals": 0}, False),
        ({"address": 1, "table": "discrete", "equals": 1}, True),
        ({"address": 1, "table": "holding", "device_id": 2, "equals": 1}, False),
    ],
)
@synchronous
async def test_only_its_own_sensor_loses_the_reading_and_check_is_told_why(valid_if, valid):
    sensors = {"y": WORD | {"valid_if": valid_if}, "other": WORD | {"address": 3}}
    async with (
        Plc([450, 1, 0b1010, 200, 0xFFFE]) as plc,
        opened(build("modbus-tcp", plc.options, sensors)) as device,
    ):
        values = await device.read()
    assert values == pytest.approx({"y": 45 if valid else math.nan, "other": 20}, nan_ok=True)
    assert any("sensors.y.valid_if: address" in remark for remark in device.remarks(values)) != valid


@synchronous
async def test_it_is_asked_with_every_reading_and_in_the_same_request():
    sensor = WORD | {"table": "holding", "valid_if": {"address": 1, "equals": 1}}
    async with Plc() as plc:
        device = build(
            "modbus-tcp", plc.options, {"y": sensor}, {"decimals": {"address": 1, "type": "int16"}}
        )
        async with opened(device):
            for decimals in (1, 0, 1):
                await device.write({"decimals": decimals})
                assert math.isnan((await device.read())["y"]) == (decimals != 1)
    assert [request.count for request in plc.requests if request.function_code == 3] == [2, 2, 2]


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"equals": 70_000}, "equals"),
        ({"equals": 2, "table": "coil"}, "equals"),
        ({"equals": 1, "mask": 2}, "equals"),
        ({"equals": 1, "address": 30_002}, "address"),
    ],
)
def test_a_condition_that_could_never_hold_is_refused(keys, key):
    with pytest.raises(SpecError, match=f"sensors.y.valid_if.{key}"):
        build("modbus-tcp", {"host": "127.0.0.1"}, {"y": WORD | {"valid_if": {"address": 1} | keys}})
