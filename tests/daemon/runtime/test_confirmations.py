"""A safe value counts as confirmed only on its device's word, and as sent only if it can have arrived."""

import asyncio
import itertools
import json
from contextlib import ExitStack

import pytest
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from nzpc import Input, Output, Settings
from nzpc_daemon.cli.check import check
from nzpc_daemon.errors import RunError
from nzpc_daemon.runtime.rig import Rig
from tests.drivers.boxes import Box, Heater, ser2net
from tests.drivers.support import Peer, build, synchronous, until
from tests.drivers.test_serial import streaming

SET = {"command": "Q {value}"}
WORD = {"address": 0, "type": "int16"}
WAYS = {  # the device's keys, its sensors, and the actuator
    "stream": ({"stream": True}, {"y": {}}, SET),
    "mute": ({}, {}, SET),
    "query": ({}, {"y": {"query": "T"}}, SET),
    "read back": ({}, {"y": {"query": "T"}}, SET | {"read_back": "Q?"}),
}


def rig_of(driver, options, sensors, actuator):
    device = build(driver, {"timeout": 0.2, "baudrate": 115200} | options, sensors, {"u": actuator})
    return Rig([device], Settings([Output("y", 0, 100)], [Input("u", 0, 100)]))


def line_rig(port, way, **options):
    keys, sensors, actuator = WAYS[way]
    return rig_of("serial", {"port": port} | keys | options, sensors, actuator)


async def heat(rig, heater):
    """Until it takes, since the box may still be busy with its last client."""
    while heater.power != 60:
        await rig.open()
        await rig.read()
        await rig.drive([60])
        await asyncio.sleep(0.02)


async def stop(rig, patience=3.0):
    """What is owed, and what was only sent."""
    rig.owe()
    await rig.settle(patience)
    await rig.close()
    assert bool(rig.problem) == bool(rig.owed)
    return rig.owed, rig.only_sent


SENT, OWED, CONFIRMED = ((), ("u",)), (("u",), ()), ((), ())


@synchronous
async def test_fifty_stops_behind_ser2net_leave_the_heater_off(tmp_path):
    async def stops(way, count):
        (folder := tmp_path / f"{way} {count}").mkdir()
        with Peer(heater := Heater()) as peer, ser2net(peer.port, folder) as port, ExitStack() as stack:
            if way == "stream":
                stack.enter_context(streaming(peer, itertools.repeat("21.5\n")))
            for _ in range(count):
                await heat(rig := line_rig(port, way), heater)
                assert await stop(rig) == (CONFIRMED if way == "read back" else SENT)
                await until(lambda: heater.power == 0)

    await asyncio.gather(*map(stops, ["stream", "stream", "mute", "query", "read back"], [14, 13, 7, 8, 8]))


@pytest.mark.parametrize("way", ["stream", "query", "read back"])
@synchronous
async def test_a_live_link_to_a_one_client_box_is_not_given_up_for_a_stop(way):
    with Box(heater := Heater(), stream=way == "stream", frees_in=60) as box:
        await heat(rig := line_rig(box.port, way, timeout=0.5), heater)
        assert await stop(rig) == (CONFIRMED if way == "read back" else SENT)
        assert heater.power == 0 and box.connections == 1


@synchronous
async def test_with_no_sign_of_life_the_live_link_still_comes_first():
    with Box(heater := Heater(), frees_in=60) as box:
        await heat(rig := line_rig(box.port, "mute"), heater)
        await stop(rig, 0)
        await until(lambda: heater.power == 0)


@pytest.mark.parametrize("way", ["stream", "mute"])
@synchronous
async def test_a_half_open_link_is_followed_by_a_new_one_once_the_box_is_free(way):
    with Box(heater := Heater(), stream=way == "stream", frees_in=0.2) as box:
        await heat(rig := line_rig(box.port, way), heater)
        box.dead = box.connections
        await asyncio.sleep(0.05)
        assert await stop(rig) == SENT and heater.power == 0


@pytest.mark.parametrize("busy", [b"Port already in use\r\n", b""])
@synchronous
async def test_a_value_for_a_box_that_has_another_client_stays_owed(busy):
    with Box(Heater(), busy=busy) as box, box.taken:
        assert await asyncio.gather(*(stop(line_rig(box.port, way), 0.3) for way in WAYS)) == [OWED] * 4


@synchronous
async def test_a_busy_boxs_banner_is_not_a_reply():
    with Box(Heater()) as box, box.taken:
        assert await stop(rig_of("serial", {"port": box.port}, {}, SET | {"reply": ".*"}), 1) == OWED


@synchronous
async def test_a_server_that_closes_after_each_command_has_been_sent_the_value():
    with Box(heater := Heater(), once=True, frees_in=0) as box:
        heater.power = 60
        assert await stop(line_rig(box.port, "mute")) == SENT and heater.power == 0


@pytest.mark.parametrize("way", ["stream", "query"])
@synchronous
async def test_a_tripped_tick_does_not_pay_a_silent_device_with_a_write_that_only_the_kernel_took(way):
    with Peer(heater := Heater()) as peer:
        keys = {"max_age": 0.05} if way == "stream" else {}
        await heat(rig := line_rig(peer.port, way, timeout=0.05, **keys), heater)
        peer.answer = lambda command: None
        rig.owe()
        for _ in range(3):
            await rig.rest(hold_safe=True)
            assert (rig.owed, rig.only_sent) == OWED
        await rig.close()


@pytest.mark.parametrize(
    ("answer", "sensors", "reply", "outcome"),
    [
        (lambda command: f"{command}\n", {}, "Q {number}", SENT),
        (lambda command: f"{command}\n", {"y": {"query": "T", "lines": 2, "line": 2}}, "Q {number}", OWED),
        (lambda command: f"{command}\n", {}, ["Q .*", "OK"], OWED),
        (lambda command: f"{command}\nOK\n", {}, ["Q .*", "OK"], CONFIRMED),
        (lambda command: "OK\n", {}, ".*", CONFIRMED),
        (lambda c: "21.5\n" if c == "T" else f"{c}\n", {"y": {"query": "T"}}, "Q {number}", CONFIRMED),
    ],
)
@synchronous
async def test_a_line_that_may_be_an_echo_confirms_nothing(answer, sensors, reply, outcome):
    with Peer(answer) as peer:
        assert (
            await stop(rig_of("serial", {"port": peer.port}, sensors, SET | {"reply": reply}), 0) == outcome
        )


def unit(request, reads=True):
    """An RTU unit. Its replies to functions 5, 6 and 8 are their requests."""
    if request[1] in (5, 6, 8):
        return request
    pdu = b"\x01\x01\x00" if request[1] == 1 else b"\x03\x02\x00\x00"
    return FramerRTU(DecodePDU(is_server=True)).encode(pdu, 1, 0) if reads else None


@pytest.mark.parametrize("actuator", [WORD, {"address": 0, "table": "coil", "scale": 100}])
@pytest.mark.parametrize(
    ("answer", "outcome"),
    [
        (lambda request: request, OWED),
        (lambda request: b"\0" + request, OWED),
        (lambda request: request + unit(request), CONFIRMED),
        (unit, CONFIRMED),
        (lambda request: unit(request, reads=False), CONFIRMED),
    ],
    ids=["echo alone", "noise and echo", "echo and unit", "unit", "unit that ignores reads"],
)
@synchronous
async def test_an_adapters_echo_is_not_the_units_reply(answer, outcome, actuator):
    with Peer(answer, terminator=None) as peer:
        rig = rig_of("modbus-rtu", {"port": peer.port, "timeout": 0.1}, {}, actuator)
        assert await stop(rig, 0.3 if outcome == OWED else 3) == outcome


@synchronous
async def test_an_echo_from_behind_a_box_is_not_one_either(tmp_path):
    with Peer(lambda request: request, terminator=None) as peer, ser2net(peer.port, tmp_path) as port:
        rig = rig_of("modbus-rtu", {"port": port}, {}, WORD)
        while not peer.heard:
            await rig.open()
        assert "set echo = true" in rig.problem
        assert await stop(rig, 0.5) == OWED


def checked(folder, thermometer, device, actuators):
    tables = "".join(f"[actuators.{n}]\ndevice = 'd'\nmin = 0\nmax = 9\n{t}\n" for n, t in actuators.items())
    (folder / "rig.toml").write_text(
        f"period = 0.01\nstate_dir = 'state'\n[devices.d]\n{device}\n{tables}"
        f"[devices.t]\ndriver = 'serial'\nport = '{thermometer.port}'\ntimeout = 0.2\n"
        "[sensors.y]\ndevice = 't'\nquery = 'T'\nmin = 0\nmax = 60\nsetpoint = 30\n"
    )
    check(str(folder / "rig.toml"), as_json=True)


def test_check_names_the_actuators_that_can_never_be_confirmed(tmp_path, capsys):
    actuators = {
        "mute": "command = 'A {value}'",
        "mirror": "command = 'B {value}'\nreply = 'B {number}'",
        "halted": "command = 'C {value}'\nreply = 'OK'\nsafe = 0\nsafe_command = 'OFF'",
        "replies": "command = 'D {value}'\nreply = 'OK'",
        "asked": "command = 'E {value}'\nread_back = 'E?'",
    }
    with Peer(Heater()) as thermometer, Peer() as peer:
        checked(tmp_path, thermometer, f"driver = 'serial'\nport = '{peer.port}'", actuators)
    found = json.loads(capsys.readouterr().out)
    assert found["only_sent"] == ["mute", "mirror", "halted"] and not peer.heard
    assert sum("can only be sent, never confirmed" in note for note in found["notes"]) == 3


def test_check_asks_for_echo_on_a_line_that_has_no_sensor(tmp_path):
    with Peer(Heater()) as thermometer, Peer(lambda request: request + unit(request), None) as peer:
        device = f"driver = 'modbus-rtu'\nport = '{peer.port}'\ntimeout = 2"
        with pytest.raises(RunError, match="set echo = true"):
            checked(tmp_path, thermometer, device, {"u": "address = 0\ntype = 'int16'"})
    assert {request[1] for request in peer.heard} == {8, 3}
