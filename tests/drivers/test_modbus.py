"""The Modbus drivers against pymodbus's server."""

import asyncio
import math
import re

import pytest

from nzpc_drivers import DeviceError, SpecError
from tests.drivers.support import Peer, Plc, build, example, opened, serial_plc, synchronous

NOWHERE = {"host": "127.0.0.1", "port": 1}  # only ever constructed, never opened
WORD = {"address": 0, "type": "int16"}


def shapes(plc):
    return [(r.function_code, r.address, r.count or len(r.registers or r.bits)) for r in plc.requests]


@synchronous
async def test_scale_offset_and_sentinels():
    sensors = {
        "level": {"address": 0, "type": "int16", "scale": 0.01, "offset": 2, "invalid": [-32768]},
        "open": {"address": 1, "type": "int16", "scale": 0.01, "invalid": [-32768]},
        "marked": {"address": 2, "type": "float32", "invalid": [-999.9]},
        "infinite": {"address": 4, "type": "float32"},
    }
    async with (
        Plc([0xFF9C, 0x8000, 0xC479, 0xF99A, 0x7F80, 0]) as plc,
        opened(build("modbus-tcp", plc.options, sensors)) as device,
    ):
        values = await device.read()
    assert values.pop("level") == 1.0
    assert all(map(math.isnan, values.values()))


@synchronous
async def test_coils_and_discrete_inputs():
    sensors = {f"{t}{a}": {"table": t, "address": a} for t in ("coil", "discrete") for a in (2, 3, 9)}
    relays = {f"r{a}": {"table": "coil", "address": a, "scale": 100} for a in (2, 3, 9)}
    async with Plc() as plc, opened(build("modbus-tcp", plc.options, sensors, relays)) as device:
        assert await device.write({"r2": 80, "r3": 20, "r9": 100}) == {"r2": 100, "r3": 0, "r9": 100}
        assert list((await device.read()).values()) == [1, 0, 1, 0, 1, 1]
    assert shapes(plc)[:2] == [(15, 2, 2), (5, 9, 1)]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(4, 0, 3), (4, 5, 1)]),
        ({"max_gap": 2}, [(4, 0, 6)]),
        ({"max_registers": 2}, [(4, 0, 1), (4, 1, 2), (4, 5, 1)]),
    ],
)
@synchronous
async def test_neighbours_share_a_read(options, expected):
    sensors = {"c": WORD | {"address": 5}, "a": WORD, "b": {"address": 1, "type": "uint32"}}
    async with Plc(range(6)) as plc, opened(build("modbus-tcp", plc.options | options, sensors)) as device:
        assert await device.read() == {"a": 0, "b": 65538, "c": 5}
    assert shapes(plc) == expected


@synchronous
async def test_requests_stay_within_125_registers_read_and_123_written():
    channels = {f"c{i}": WORD | {"table": "holding", "address": i} for i in range(130)}
    values = {name: i % 100 for i, name in enumerate(channels)}
    async with Plc() as plc, opened(build("modbus-tcp", plc.options, channels, channels)) as device:
        await device.write(values)
        assert await device.read() == values
    assert shapes(plc) == [(16, 0, 123), (16, 123, 7), (3, 0, 125), (3, 125, 5)]


@pytest.mark.parametrize(
    ("choice", "functions"), [("auto", [16, 6]), ("single", [6, 6, 6]), ("multiple", [16, 16])]
)
@synchronous
async def test_the_write_function_can_be_chosen_and_minus_one_is_written(choice, functions):
    actuators = {f"u{a}": WORD | {"address": a, "min": -5} for a in (0, 1, 7)}
    async with Plc() as plc:
        async with opened(build("modbus-tcp", plc.options | {"write_function": choice}, {}, actuators)) as d:
            await d.write(dict.fromkeys(actuators, -1))
        assert [r.function_code for r in plc.requests] == functions
        assert {word for r in plc.requests for word in r.registers} == {0xFFFF}


@synchronous
async def test_an_exception_reply_is_raised_and_the_other_actuators_are_still_written():
    actuators = {"bad": WORD | {"address": 999}, "good": WORD | {"device_id": 2}}
    async with Plc() as plc, opened(build("modbus-tcp", plc.options, {}, actuators)) as device:
        with pytest.raises(DeviceError, match=r"actuators\.bad: .*illegal address"):
            await device.write({"bad": 0, "good": 7})
    assert (plc.requests[-1].dev_id, plc.requests[-1].registers) == (2, [7])


@synchronous
async def test_a_well_framed_reply_with_too_few_registers_is_refused():
    sensors = {"y": {"address": 0, "type": "int32"}}
    async with Plc([1, 2]) as plc, opened(build("modbus-tcp", plc.options, sensors)) as device:
        plc.tamper = lambda packet: packet[:4] + bytes([0, 5, 1, 4, 2, 0, 1])
        with pytest.raises(DeviceError, match="wrongly"):
            await device.read()


@synchronous
async def test_read_back_notices_a_value_that_did_not_stick():
    actuators = {"u": WORD | {"read_back": True}}
    async with Plc() as plc, opened(build("modbus-tcp", plc.options, {}, actuators)) as device:
        assert await device.write({"u": 9.4}) == {"u": 9}
        plc.tamper = lambda packet: packet[:-1] + b"\x05" if packet[7] == 3 else packet
        with pytest.raises(DeviceError, match="wrote the raw value 9, but read back 5"):
            await device.write({"u": 9})


@synchronous
async def test_nothing_is_written_if_one_value_is_nan():
    actuators = {"a": WORD, "b": WORD | {"address": 5}}
    async with Plc() as plc, opened(build("modbus-tcp", plc.options, {}, actuators)) as device:
        with pytest.raises(DeviceError, match="refused"):
            await device.write({"a": 1, "b": math.nan})
    assert plc.requests == []


@pytest.mark.parametrize("echo", [False, True])
@synchronous
async def test_the_rtu_example_drives_two_ids_on_one_bus(echo):
    async with serial_plc(echo, inputs=[1205, 0x7FFF]) as plc:
        device = example("modbus-rtu", "bus", **plc.options, parity="N", echo=echo)  # a pty has no parity
        async with opened(device):
            values = await device.read()
            assert values["air"] == 120.5
            assert math.isnan(values["wall"])
            assert shapes(plc) == [(4, 0, 2)]
            assert await device.write({"power": 33.33}) == pytest.approx({"power": 33.3})
            for _ in range(3):
                await device.feed()
    writes = [(r.dev_id, r.address, *r.registers) for r in plc.requests if r.function_code == 6]
    assert writes == [(2, 0, 333), (2, 20, 1), (2, 20, 0), (2, 20, 1)]


@pytest.mark.parametrize(("echoes", "advice"), [(True, "set echo = true"), (False, "set echo = false")])
@synchronous
async def test_a_wrong_echo_setting_is_named(echoes, advice):
    async with serial_plc(echoes) as plc:
        options = plc.options | {"echo": not echoes, "timeout": 0.4}
        async with opened(build("modbus-rtu", options, {"y": WORD})) as device:
            with pytest.raises(DeviceError, match=advice):
                await device.read()


@synchronous
async def test_the_echo_of_a_write_is_not_its_confirmation():
    with Peer(lambda request: request, terminator=None) as adapter:
        options = {"port": adapter.port, "echo": True, "timeout": 0.05}
        async with opened(build("modbus-rtu", options, {}, {"u": WORD})) as device:
            with pytest.raises(DeviceError, match="no reply"):
                await device.write({"u": 1})


@synchronous
async def test_tables_share_a_port_under_any_name_and_take_turns(tmp_path):
    channel = {"v": WORD | {"table": "holding"}}
    async with serial_plc() as plc:
        (tmp_path / "alias").symlink_to(plc.options["port"])
        first = build("modbus-rtu", plc.options, channel, channel)
        second = build(
            "modbus-rtu", plc.options | {"port": "alias", "device_id": 2}, channel, channel, folder=tmp_path
        )
        assert set(first.resources) & set(second.resources)
        await asyncio.gather(first.open(), second.open())
        for k in range(5):
            await asyncio.gather(first.write({"v": k}), second.write({"v": 50 + k}))
            assert await asyncio.gather(first.read(), second.read()) == [{"v": k}, {"v": 50 + k}]
        with pytest.raises(DeviceError, match="same line settings"):
            await build("modbus-rtu", plc.options | {"baudrate": 9600}, channel).open()
        await first.close()
        assert (first.connected, await second.read()) == (False, {"v": 54})
        await second.close()


@synchronous
async def test_a_dead_id_does_not_keep_another_from_its_safe_value():
    actuators = {"dead": WORD, "alive": WORD | {"device_id": 2}}
    async with serial_plc(ids=[2]) as plc:
        async with opened(build("modbus-rtu", plc.options | {"timeout": 0.2}, {}, actuators)) as device:
            with pytest.raises(DeviceError, match="no reply from device id 1"):
                await device.write({"dead": 0, "alive": 3})
        assert [(r.dev_id, r.registers) for r in plc.requests if r.function_code == 6] == [(2, [3])]


def test_rigs_may_share_a_plc_but_not_a_register():
    def resources(host, **channel):
        return set(build("modbus-tcp", NOWHERE | {"host": host}, {}, {"u": WORD | channel}).resources)

    assert resources("localhost", type="float32") & resources("127.0.0.1", address=1)
    assert resources("::1") & resources("127.0.0.1")
    assert not resources("localhost") & resources("127.0.0.1", address=1)
    assert not resources("localhost") & resources("localhost", device_id=2)


@pytest.mark.parametrize(
    ("actuator", "message"),
    [
        (
            {"scale": 0.001},
            "u.max: 100 does not fit: with this scale and offset, int16 holds -32.768 to 32.767",
        ),
        ({"type": "uint16", "min": -1}, "u.min: -1 does not fit"),
        ({"type": "uint16", "safe": -1}, "u.safe: -1 does not fit"),
        ({"type": "float32", "max": 1e39}, "u.max"),
        ({"type": None, "table": "coil"}, "a coil holds 0 to 1"),
        ({"table": "coil"}, "u.type: table"),
        ({"type": None}, "u.type: is required"),
        ({"address": 40001}, 'u.address: 40001 is ambiguous. In a manual, 40001 means table = "holding"'),
        ({"address": 30011}, 'table = "input", address = 10'),
        ({"address": 400101, "literal_address": True}, "address = 100"),
        ({"address": 65535, "type": "int32"}, "addresses end at 65535"),
        ({"address": 4, "type": "int32"}, "watchdog.address: overlaps actuators.u"),
    ],
)
def test_what_a_register_cannot_do_is_a_config_error(actuator, message):
    with pytest.raises(SpecError, match=re.escape(message)):
        build("modbus-tcp", NOWHERE | {"watchdog": {"address": 5}}, {}, {"u": WORD | actuator})


def test_a_confirmed_address_is_used_as_it_is():
    device = build("modbus-tcp", NOWHERE, {}, {"u": WORD | {"address": 40001, "literal_address": True}})
    assert device.resources[0].endswith("/holding/40001")


def test_a_sentinel_that_could_never_match_is_a_config_error():
    with pytest.raises(SpecError, match=r"sensors\.y\.invalid: int16 never reads as 32768"):
        build("modbus-tcp", NOWHERE, {"y": WORD | {"invalid": [0x8000]}})


def test_the_rtu_broadcast_id_is_a_config_error():
    with pytest.raises(SpecError, match=r"devices\.rig\.device_id"):
        build("modbus-rtu", {"port": "unused", "device_id": 0}, {"y": WORD})
