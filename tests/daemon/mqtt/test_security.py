"""TLS, passwords and client certificates against Mosquitto, set up as docs/mqtt.md says."""

import asyncio
import re
import signal
import ssl
import subprocess

import pytest
import trustme

from nzpc_daemon.config import ConfigError, load_config
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.mqtt.access import Access, AccessError
from nzpc_daemon.mqtt.connection import BrokerError, connect
from tests.daemon.mqtt.support import Mosquitto, program, rig_config, run_rig
from tests.support import HOST, ROOT, wait_until

SECRET, WRONG = "s3cret of the rig", "not-the-s3cret"
LEAF = f"-addext subjectAltName=IP:{HOST} -addext basicConstraints=CA:FALSE"


@pytest.fixture
def documented(tmp_path):
    """The settings of the manual, with their files in tmp_path."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name, host in (("broker", HOST), ("client", "rig1")):
        issued = authority.issue_cert(host)
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    (tmp_path / "passwords").write_text(
        "".join(f"{user}:{SECRET}\n" for user in ("rig1", "operator", "viewer"))
    )
    subprocess.run([program("mosquitto_passwd"), "-U", tmp_path / "passwords"], check=True)
    (tmp_path / "secret").write_text(SECRET + "\n")
    settings, acl = re.findall(r"```conf\n(.*?)```", (ROOT / "docs/mqtt.md").read_text(), re.DOTALL)
    (tmp_path / "nzpc.acl").write_text(acl)
    return re.sub(r"/etc/mosquitto/(certs/)?|listener 8883", "", settings)


def login(port, user):
    return "--port", port, "--username", user, "--password-file", "secret", "--ca-file", "ca.pem"


def test_commands_work_over_tls_once_the_password_is_right(nzpc, tmp_path, documented, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "mqtt-password").write_text(WRONG)
    keys = [
        "commands = true",
        'username = "rig1"',
        'password_credential = "mqtt-password"',
        'ca_file = "ca.pem"',
    ]
    with Mosquitto(tmp_path, documented) as server:
        daemon = nzpc("run", rig_config(tmp_path, server.port, *keys), "--out", "run.csv")
        daemon.wait_for("check the username and the password. Control goes on")
        wait_until(lambda: (tmp_path / "mosquitto.log").read_text().count("not authorised") >= 2)
        wait_until(lambda: (tmp_path / "run.csv").read_text().count("optimal") > 10)
        assert daemon.stderr.count("refused the login") == 1

        (tmp_path / "mqtt-password").write_text(SECRET)
        daemon.wait_for("publishing to MQTT")
        viewer = nzpc("ctl", "mode", "tripped", "--timeout", 1, *login(server.port, "viewer"))
        nzpc("ctl", "setpoint", "y2=-3", *login(server.port, "operator")).finish()
        assert "no reply" in viewer.finish(1).stderr
        rig = nzpc("ctl", "status", "--json", *login(server.port, "viewer")).finish().json()["rigs"]["rig1"]
        assert (rig["mode"], rig["telemetry"]["setpoint"]["y2"]) == ("auto", -3)
        daemon.finish(0, signal.SIGTERM)

    assert "s3cret" not in daemon.stderr + daemon.stdout
    assert not any(
        b"s3cret" in file.read_bytes() for file in (tmp_path / "state").rglob("*") if file.is_file()
    )


def test_a_client_certificate_is_used_and_each_tls_mistake_is_explained(tmp_path, documented):
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")

    def outcome(**keys):
        table = MqttTable(port=server.port, username="rig1", password_file="secret", **keys)

        async def attempt():
            try:
                async with connect(Access(table, tmp_path), "test", 1000):
                    return "connected"
            except BrokerError as error:
                return str(error)

        return asyncio.run(attempt())

    with Mosquitto(tmp_path, f"{documented}cafile ca.pem\nrequire_certificate true") as server:
        certificate = {"cert_file": "client.pem", "key_file": "client.key"}
        assert outcome(ca_file="ca.pem", **certificate) == "connected"
        assert "not trusted" in outcome(ca_file="other.pem", **certificate)
        assert "mismatch" in outcome(ca_file="ca.pem", host="localhost", **certificate)
        assert "client certificate" in outcome(ca_file="ca.pem")
        assert "wants TLS" in outcome()


def test_ctl_gets_through_an_access_list_with_a_pattern(nzpc, tmp_path):
    (tmp_path / "acl").write_text("pattern readwrite nzpc/#\n")
    with Mosquitto(tmp_path, "allow_anonymous true\nacl_file acl") as server:
        daemon = run_rig(nzpc, tmp_path, server.port, "commands = true")
        nzpc("ctl", "mode", "tripped", "--port", server.port).finish()
        assert "tripped: set by command" in daemon.finish(1, signal.SIGTERM).stderr


def test_a_ca_that_strict_verification_refuses_gets_the_remedy(tmp_path, monkeypatch):
    def openssl(words):
        subprocess.run([program("openssl"), *words.split()], cwd=tmp_path, check=True, capture_output=True)

    def as_in_python_3_13(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    async def attempt():
        async with connect(Access(MqttTable(port=server.port, ca_file="ca.pem"), tmp_path), "test", 1000):
            pass

    new = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    openssl(f"{new} -subj /CN=lab -keyout ca.key -out ca.pem")
    openssl(f"{new} -subj /CN=broker -keyout b.key -out b.pem -CA ca.pem -CAkey ca.key {LEAF}")
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    with (
        Mosquitto(tmp_path, "allow_anonymous true\ncertfile b.pem\nkeyfile b.key") as server,
        pytest.raises(BrokerError, match=r"Python 3\.13.*keyUsage=critical,keyCertSign"),
    ):
        asyncio.run(attempt())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["", "\n", "\r\n\r\n"])
def test_a_password_file_is_read_as_editors_save_it(tmp_path, encoding, end):
    (tmp_path / "secret").write_bytes(f"pä ss {end}".encode(encoding))
    access = Access(MqttTable(username="rig1", password_file="secret"), tmp_path)
    assert access.password() == "pä ss " and "pä ss" not in repr(access)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"password_file": "absent"}, "mqtt.password_file: .*absent is missing"),
        ({"password_file": "lines"}, "alone, on one line"),
        ({"password_file": "."}, "cannot be read"),
        ({"password_credential": "mqtt-password"}, "LoadCredential=mqtt-password"),
        ({"ca_file": "lines"}, "mqtt.ca_file: .* no PEM certificate"),
        ({"cert_file": "lines"}, "mqtt.cert_file: .* no matching PEM pair"),
    ],
)
def test_an_unusable_file_is_named_and_not_quoted(tmp_path, monkeypatch, keys, cause):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    (tmp_path / "lines").write_text(f"rig1\n{SECRET}\n")
    with pytest.raises(AccessError, match=cause) as raised:
        Access(MqttTable(username="rig1", **keys), tmp_path).check()
    assert SECRET not in str(raised.value)


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (f'password = "{SECRET}"', 'did you mean "password_file"'),
        ('password_file = "secret"', "needs a username"),
        ('key_file = "client.key"', "add cert_file"),
        ('tls = false\nca_file = "ca.pem"', "need TLS"),
        ("telemetry_rate = 0", "mqtt.telemetry_rate"),
    ],
)
def test_a_bad_mqtt_table_says_what_to_do(tmp_path, key, cause):
    with pytest.raises(ConfigError, match=cause) as raised:
        load_config(rig_config(tmp_path, 1883, key))
    assert SECRET not in str(raised.value)


def test_a_missing_password_file_stops_the_start(nzpc, tmp_path, free_port):
    config = rig_config(tmp_path, free_port, 'username = "rig1"', 'password_file = "absent"')
    assert "mqtt.password_file" in nzpc("run", config).finish(2).stderr
