"""The MQTT driver against Mosquitto, with a plug that shares no code with it."""

import asyncio
import json
import math
import signal
import threading
import time
from contextlib import asynccontextmanager

import paho.mqtt.client as paho
import pytest
from pydantic import ValidationError

from nzpc_drivers import DeviceError, RestartError, SpecError
from nzpc_drivers.mqtt.payloads import reading_in, text_of
from tests.daemon.mqtt.support import Mosquitto
from tests.drivers.support import CONFIG, build, example, opened, persist, synchronous, until
from tests.support import wait_until

PROBE = {"topic": "tele/plug/SENSOR", "field": "DS18B20.Temperature"}
RELAY = {"topic": "cmnd/plug/POWER", "reply_topic": "stat/plug/POWER", "words": ["OFF", "ON"], "max": 1}
LEVEL = {"topic": "cmnd/plug/POWER", "reply_topic": "stat/plug/POWER", "decimals": 0}


class Plug:
    """`answer` gives the reply to a command, or None. By default that is the state."""

    def __init__(self, port):
        self.state, self.heard, self.answer = "OFF", [], lambda command: self.state
        subscribed = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe("cmnd/plug/#", qos=1)
        client.on_subscribe, client.on_message = lambda *_: subscribed.set(), self._obey
        client.reconnect_delay_set(0.05, 0.05)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert subscribed.wait(20)

    def say(self, topic, payload, retain=False):
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(20)

    def report(self, temperature, retain=False):
        self.say(PROBE["topic"], json.dumps({"DS18B20": {"Temperature": temperature}}), retain)

    def _obey(self, client, _, message):
        self.heard.append(command := message.payload.decode())
        self.state = command or self.state
        if (reply := self.answer(command)) is not None:
            client.publish(RELAY["reply_topic"], reply)

    def leave(self):
        self._client.disconnect()
        self._client.loop_stop()


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\nset_tcp_nodelay true") as mosquitto:
        yield mosquitto


@pytest.fixture
def plug(broker):
    yield (plug := Plug(broker.port))
    plug.leave()


@asynccontextmanager
async def client(broker, sensors=None, actuator=None, **keys):
    keys = {"port": broker.port, "timeout": 0.3, "max_age": 0.3, **keys}
    async with opened(build("mqtt", keys, sensors, actuator and {"u": actuator})) as device:
        yield device


async def is_paid(device):
    return not isinstance((await device.write_safe(["u"], again=True))["u"], DeviceError)


@pytest.mark.parametrize(
    ("payload", "field", "pattern", "reading"),
    [
        (" 21.5\n", (), None, 21.5),
        ("ON", (), None, 1),
        ("nan", (), None, math.nan),
        ("offline", (), None, None),
        ('{"a": [0, {"b": -3e1}]}', ("a", "1", "b"), None, -30),
        ('{"a": "21.5 C"}', ("a",), "{number} C", 21.5),
        ('{"a": null}', ("a",), None, math.nan),
        ('{"a": false}', ("a",), None, 0),
        ('{\n"a": 7\n}', (), '.*"a": {number} }', 7),
        ('{"a": "12"}', ("a", "0"), None, None),
        ('{"a": {"b": 1}}', ("a",), None, None),
        ('{"a": 21', ("a",), None, None),
        ('{"b": 21}', ("a",), None, None),
        pytest.param("[" * 9000, ("a",), None, None, id="deep"),
    ],
)
def test_the_number_in_a_payload(payload, field, pattern, reading):
    text = text_of(payload, field)
    assert (text and reading_in(text, pattern)) == pytest.approx(reading, nan_ok=True)


@synchronous
async def test_a_retained_or_old_message_is_no_reading(broker, plug):
    plug.report(99, retain=True)
    async with client(broker, {"y": PROBE}) as device:
        with pytest.raises(DeviceError, match="only a retained message"):
            await device.read()
        plug.report(21)
        assert await persist(device, device.read) == {"y": 21}
        plug.report(22)
        time.sleep(0.4)  # noqa: ASYNC251 - it waits in the socket while the process is held up
        with pytest.raises(DeviceError, match="max_age"):
            await device.read()


@synchronous
async def test_a_silent_sensor_costs_only_its_own_reading(broker, plug):
    async with client(broker, {"y": PROBE, "other": PROBE | {"field": "BME280.Pressure"}}) as device:
        plug.report(21)
        assert (values := await persist(device, device.read)) == pytest.approx(
            {"y": 21, "other": math.nan}, nan_ok=True
        )
        assert "check `field`" in next(device.remarks(values))


@synchronous
async def test_the_example_switches_a_plug_and_leaves_no_command_behind(broker, plug):
    plug.state = "ON"
    device = example("wifi-plug", "plug", port=broker.port)
    opening = asyncio.create_task(device.open())
    while not opening.done():
        plug.report(25.5)
        await asyncio.sleep(0.02)
    assert await device.read() == {"temperature": 25.5} and not plug.heard
    assert await device.read_back() == {"heater": 1} and device.levels("heater") == (0, 1)
    assert await device.write({"heater": 1}) == {"heater": 1}
    assert await device.write_safe(["heater"], again=False) == {"heater": 0} and plug.state == "OFF"
    await device.close()
    latecomer = Plug(broker.port)
    latecomer.say("cmnd/plug/X", "last")
    await until(lambda: latecomer.heard)
    latecomer.leave()
    assert latecomer.heard == ["last"]


@pytest.mark.parametrize(
    ("keys", "on", "off"),
    [
        (RELAY, "ON", "OFF"),
        (LEVEL | {"reply": "ON|OFF"}, "ON", "OFF"),
        (LEVEL | {"reply": "[01]"}, "1", "0"),
        (LEVEL | {"reply": '.*"output":(true|false).*'}, '{"output":true}', '{"output":false}'),
        (LEVEL | {"reply": ".*,(?:true|false)"}, "false,true", "true,false"),
        (LEVEL | {"reply_field": "level"}, '{"level": 1}', '{"level": 0}'),
    ],
)
@synchronous
async def test_only_the_device_s_own_word_for_the_safe_value_confirms_it(broker, plug, keys, on, off):
    plug.say(RELAY["reply_topic"], off, retain=True)
    plug.answer = lambda command: on
    async with client(broker, actuator=keys) as device:
        assert not await is_paid(device)
        plug.answer = lambda command: off
        assert await is_paid(device) and not device.unconfirmable("u")


@synchronous
async def test_a_late_reply_that_names_no_value_confirms_no_later_command(broker, plug):
    plug.answer = lambda command: None
    async with client(broker, actuator=LEVEL | {"reply": "OK"}) as device:
        with pytest.raises(DeviceError, match="no reply"):
            await device.write({"u": 50})
        late = iter(["OK"])
        plug.answer = lambda command: next(late, None)
        assert not await is_paid(device)
        plug.answer = lambda command: "OK"
        assert await is_paid(device)


@synchronous
async def test_a_device_that_reports_only_changes(broker, plug):
    plug.say(RELAY["reply_topic"], "OFF", retain=True)
    plug.answer = lambda command: command if ["OFF", *plug.heard][-2] != command else None
    async with client(broker, actuator=RELAY | {"reply_on_change": True}) as device:
        assert await is_paid(device) and device.unconfirmable("u")
        for _ in range(2):
            await device.write({"u": 1})
        assert await is_paid(device) and not device.unconfirmable("u")


@synchronous
async def test_with_no_reply_it_is_only_sent_and_stays_owed_while_the_device_is_silent(broker, plug):
    async with client(broker, {"y": PROBE}, {"topic": RELAY["topic"]}) as device:
        assert device.unconfirmable("u") and not await is_paid(device)
        plug.report(21)
        await persist(device, device.read)
        assert await is_paid(device)


@synchronous
async def test_a_report_of_a_restart_ends_the_measuring_of_steps(broker, plug):
    async with client(broker, {"y": PROBE}, LEVEL | {"max_step": 5}) as device:
        await device.write({"u": 50})
        plug.say(RELAY["reply_topic"], "0")
        plug.report(21)
        await persist(device, device.read)
        with pytest.raises(RestartError):
            await device.write({"u": 52})


@synchronous
async def test_a_value_that_is_read_back_is_taken_over_and_is_no_restart(broker, plug):
    async with client(broker, actuator=LEVEL | {"max_step": 5, "read_back": {"send": ""}}) as device:
        await device.write({"u": 0})
        await asyncio.sleep(0.1)
        plug.state = "31"
        assert await device.read_back() == {"u": 31}
        assert await device.write({"u": 33}) == {"u": 33}


@pytest.mark.parametrize("frozen", [False, True])
@synchronous
async def test_a_broker_that_restarts_or_freezes_loses_no_safe_value(broker, plug, frozen):
    async def pay():
        if not await is_paid(device):
            raise DeviceError("owed")

    async with client(broker, actuator=RELAY) as device:
        await device.write({"u": 1})
        broker.process.send_signal(signal.SIGSTOP) if frozen else broker.kill()
        with pytest.raises(DeviceError):
            await pay()
        assert plug.state == "ON"
        broker.process.send_signal(signal.SIGCONT) if frozen else broker.start()
        await persist(device, pay)
        assert plug.state == "OFF"


@synchronous
async def test_a_command_sent_as_the_socket_closes_leaves_its_descriptor_alone(broker):
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    async with client(broker, actuator=RELAY) as device:
        await asyncio.sleep(0.05)
        inner = device._session._client._client
        inner.publish(RELAY["topic"], "OFF")
        inner._loop_rc_handle(paho.MQTT_ERR_CONN_LOST)
        await until(lambda: not device.connected)
    assert not errors


def test_a_stop_does_not_wait_for_the_first_message(nzpc, tmp_path, broker):
    text = (CONFIG / "wifi-plug.toml").read_text()
    (tmp_path / "rig.toml").write_text(
        text.replace("max_age = 25.0", f"max_age = 60.0\nport = {broker.port}")
    )
    command = nzpc("commission", "rig.toml")
    wait_until(lambda: " as nzpc-" in (tmp_path / "mosquitto.log").read_text(), "the connection")
    command.process.send_signal(signal.SIGINT)
    assert command.process.wait(30) == 1


@synchronous
async def test_a_login_comes_from_its_file(tmp_path):
    (tmp_path / "secret").write_text("wrong\n")
    with Mosquitto(tmp_path, "allow_anonymous false") as broker:
        for file, message in (
            ("secret", 'refused the login of "rig"'),
            ("absent", "password_file: .* is missing"),
        ):
            keys = {"port": broker.port, "username": "rig", "password_file": file}
            with pytest.raises(DeviceError, match=message):
                await build("mqtt", keys, {"y": PROBE}, folder=tmp_path).open()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reply_topic": RELAY["topic"]}, "echo would pass"),
        ({"reply_topic": "stat/#"}, "wildcards"),
        ({"reply_topic": None, "reply": "OK"}, "needs reply_topic"),
        ({"max": 100}, "does not fit"),
        ({"command": "ON"}, "needs {value}"),
    ],
)
def test_a_config_that_could_not_work_is_refused(keys, message):
    with pytest.raises((SpecError, ValidationError), match=message):
        build("mqtt", {}, None, {"u": RELAY | keys})
