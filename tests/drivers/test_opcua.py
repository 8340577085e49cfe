"""The OPC UA driver against asyncua's server. One takes seconds to make, so each test asks much of it."""

import asyncio
import math
from contextlib import asynccontextmanager

import pytest
from asyncua import Server, ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID
from pydantic import ValidationError

from nzpc_drivers import DeviceError, RestartError, SpecError
from nzpc_drivers.opcua import device as driver
from nzpc_sim.emulator import Emulator
from tests.drivers.support import build, example, opened, synchronous
from tests.support import free_port

NODES = {"T": (21.5, "Float"), "text": ("hot", "String"), "power": (0, "Int16"), "pump": (False, "Boolean")}
SECRET = "correct horse"


class OneUser:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) == ("rig", SECRET) else None


@asynccontextmanager
async def plc(folder=None):
    """With a folder, it wants a login and encryption."""
    server = Server(user_manager=OneUser() if folder else None)
    await server.init()
    server.url = f"opc.tcp://127.0.0.1:{free_port()}"
    server.set_endpoint(server.url)
    kinds = ua.SecurityPolicyType
    server.set_security_policy([kinds.Basic256Sha256_SignAndEncrypt if folder else kinds.NoSecurity])
    if folder:
        await server.load_certificate(folder / "plc.der")
        await server.load_private_key(folder / "plc.pem")
    index, server.at = await server.register_namespace("urn:oven"), {}
    for name, (value, kind) in NODES.items():
        node = await server.nodes.objects.add_variable(
            ua.NodeId(name, index), name, value, ua.VariantType[kind]
        )
        await node.set_writable(name != "T")
        server.at[name] = node
    async with server:
        yield server


async def answered_as_it_times_out(parameters):
    """As asyncua's `wait_for` does, when the process was held up."""
    try:
        await asyncio.sleep(60)
    except asyncio.CancelledError:
        raise type("CancelledWithResult", (asyncio.CancelledError,), {}) from None


def node(name, **keys):
    return {"node": f"nsu=urn:oven;s={name}", **keys}


@synchronous
async def test_statuses_types_and_a_restart_of_the_server(monkeypatch):
    sensors = {"y": node("T"), "text": node("text"), "absent": node("absent")}
    actuators = {"u": node("power", scale=0.1, max_step=5, read_back=True), "pump": node("pump", max=1)}
    async with (
        plc() as server,
        opened(build("opcua", {"url": server.url, "timeout": 2}, sensors, actuators)) as device,
    ):
        values = await device.read()
        assert values == pytest.approx({"y": 21.5, "text": math.nan, "absent": math.nan}, nan_ok=True)
        assert "BadNodeIdUnknown" in " ".join(device.remarks(values))
        for status in (ua.StatusCodes.UncertainLastUsableValue, ua.StatusCodes.BadSensorFailure):
            await server.at["T"].write_value(
                ua.DataValue(ua.Variant(30.0, ua.VariantType.Float), ua.StatusCode(status))
            )
            assert math.isnan((await device.read())["y"])

        assert await device.write({"u": 31.24, "pump": 1}) == pytest.approx({"u": 31.2, "pump": 1})
        assert [await server.at[name].read_value() for name in ("power", "pump")] == [312, True]
        assert await device.read_back() == pytest.approx({"u": 31.2})

        with monkeypatch.context() as patch:
            patch.setattr(device._session, "_timeout", 0.01)
            patch.setattr(device._session._client.uaclient, "read", answered_as_it_times_out)
            with pytest.raises(DeviceError, match="no reply"):
                await device.read()

        await server.bserver.stop()
        await server.at["power"].write_value(0, ua.VariantType.Int16)
        await server.bserver.start()
        await device.read()
        with pytest.raises(RestartError):
            await device.write({"u": 33, "pump": 1})

        await server.bserver.stop()
        with pytest.raises(DeviceError, match="connect"):
            await device.write_safe(["u", "pump"], again=False)
        await server.bserver.start()
        assert await device.write_safe(["u", "pump"], again=True) == {"u": 0, "pump": 0}
        assert await server.at["pump"].read_value() is False

        actuators = {
            "locked": node("T"),
            "absent": node("absent"),
            "wide": node("power", max=1e6),
            "pump": node("pump", max=1),
        }
        other = build("opcua", {"url": server.url, "timeout": 2}, None, actuators)
        with pytest.raises(DeviceError, match=r"actuators.absent: .*BadNodeIdUnknown"):
            await other.open()
        outcomes = await other.write_safe(list(actuators), again=False)
        await other.close()
        assert outcomes["pump"] == 0 and "does not fit" in str(outcomes["wide"])
        assert "BadUserAccessDenied" in str(outcomes["locked"])


@synchronous
async def test_a_login_and_certificates_come_from_their_files(tmp_path, monkeypatch):
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for name in ("plc", "rig"):
        await setup_self_signed_certificate(
            tmp_path / f"{name}.pem", tmp_path / f"{name}.der", f"urn:{name}", "host", uses, {}
        )
    (tmp_path / "password").write_text(f"{SECRET}\n")
    (tmp_path / "wrong").write_text("battery staple\n")
    login = {"username": "rig", "password_file": "password", "cert_file": "rig.der", "key_file": "rig.pem"}

    async def read(**keys):
        keys = {"url": server.url, "timeout": 1, **keys}
        async with opened(build("opcua", keys, {"y": node("T")}, folder=tmp_path)) as device:
            return (values := await device.read()), " ".join(device.remarks(values))

    async with plc(tmp_path) as server:
        assert await read(**login, server_cert_file="plc.der") == ({"y": 21.5}, "")
        assert "no server_cert_file" in (await read(**login))[1]
        for keys, message in [
            (login | {"password_file": "wrong"}, "check the username and the password"),
            (login | {"cert_file": "password"}, "cert_file: .* no PEM or DER certificate"),
            (login | {"key_file": "password"}, "key_file: must be an RSA key"),
            ({}, "cert_file"),
        ]:
            with pytest.raises(DeviceError, match=message) as raised:
                await read(**keys)
            assert SECRET not in str(raised.value)
        monkeypatch.setattr(driver, "LOGIN_SECONDS", 0.5)  # this server just falls silent
        with pytest.raises(DeviceError, match="server_cert_file"):
            await read(**login, server_cert_file="rig.der", timeout=0.25)


@synchronous
async def test_the_example_runs_on_the_emulator_and_a_trip_cuts_a_hanging_login_short():
    with Emulator("tclab", transport="opcua") as emulator:
        async with opened(example("opcua", "plc", url=f"opc.tcp://{emulator.address}", timeout=30)) as device:
            assert (await device.read())["temperature"] == pytest.approx(21, abs=1)
            await device.write({"heater": 40})
            assert emulator.rig.inputs["Q1"] == 40
            await device.close()
            emulator.inject("dead", seconds=math.inf)
            asyncio.get_running_loop().call_later(0.05, device.interrupt)
            with pytest.raises(DeviceError, match="interrupted"):
                await device.open()
            emulator.heal()
            assert await device.write_safe(["heater"], again=False) == {"heater": 0}
        assert emulator.rig.inputs["Q1"] == 0


@pytest.mark.parametrize(
    ("keys", "sensor", "message"),
    [
        ({"url": "http://plc"}, "i=1", "must be such as"),
        ({"url": "opc.tcp://rig:secret@plc"}, "i=1", "must not hold a login"),
        ({"security_mode": "Sign"}, "i=1", "add cert_file"),
        ({}, "Oven.T", "should match"),
    ],
)
def test_a_config_that_could_not_work_is_refused(keys, sensor, message):
    with pytest.raises(ValidationError, match=message):
        build("opcua", {"url": "opc.tcp://127.0.0.1"} | keys, {"y": {"node": sensor}})


def test_without_the_extra_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(driver, "find_spec", lambda name: None)
    with pytest.raises(SpecError, match=r"pip install '\.\[opcua\]'"):
        example("opcua", "plc")
