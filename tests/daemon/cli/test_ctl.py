"""`nzpc ctl` against a daemon in another process."""

import json
import signal
import subprocess
import sys

import pytest

from nzpc_daemon.cli import main
from tests.daemon.mqtt.support import ONLINE, Peer, meta, run_rig
from tests.support import PATIENCE, mqtt_table


@pytest.fixture
def ctl(monkeypatch, capsys):
    """Runs the command in this process, checks its exit status, and gives its stdout and stderr."""

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["nzpc", "ctl", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        output = capsys.readouterr()
        assert end.value.code == status, output.err
        return output

    return run


def test_an_operator_steers_trips_and_resets_a_rig(nzpc, tmp_path, broker, ctl):
    daemon = run_rig(nzpc, tmp_path, broker, "commands = true", "telemetry_rate = 10")
    port = ("--port", broker)

    def rig(status=0):
        return json.loads(ctl("status", "--json", *port, status=status).out)["rigs"]["rig1"]

    assert ctl("setpoint", "y1=none", "y2=-2.5", "--config", tmp_path / "rig.toml").out == "rig1: done\n"
    ctl("limits", "y2=-20:", *port)
    tick = rig()["telemetry"]
    assert tick["setpoint"] == {"y1": None, "y2": -2.5}
    assert (tick["limits"]["min"]["y2"], tick["limits"]["max"]["y2"]) == (-20, 2.7)
    assert all(word in ctl("status", *port).out for word in ("rig1", "AUTO", "-2.5", "containment"))

    refused = json.loads(ctl("setpoint", "y3=0", "--json", *port, status=1).out)
    assert not refused["ok"] and 'no sensor "y3"' in refused["error"]

    ctl("mode", "tripped", *port)
    assert rig(status=1)["mode"] == "tripped"
    assert "reset it first" in ctl("mode", "auto", *port, status=1).err
    ctl("reset", *port)
    ctl("mode", "manual", *port)
    ctl("manual", "u1=0.25", *port)
    assert rig()["telemetry"]["u"]["u1"] == 0.25

    daemon.process.send_signal(signal.SIGSTOP)
    assert rig(status=1)["state"] == "silent"
    daemon.process.send_signal(signal.SIGCONT)
    daemon.finish(0, signal.SIGTERM)
    assert rig(status=1)["state"] == "offline"
    assert "not sent: rig1 is offline (stopped by SIGTERM" in ctl("mode", "auto", *port, status=1).err


def test_commands_are_off_by_default(nzpc, tmp_path, broker, ctl):
    run_rig(nzpc, tmp_path, broker)
    assert "commands = true" in ctl("mode", "standby", "--port", broker, status=1).err
    assert "AUTO" in ctl("status", "--port", broker).out


def test_a_command_never_guesses_between_rigs(broker, ctl):
    assert "has no rig;" in ctl("status", "--port", broker, status=1).err
    with Peer(broker) as peer:
        for name in ("a", "b"):
            peer.publish(f"{name}/meta", meta(), retain=True)
            peer.publish(f"{name}/status", ONLINE, retain=True)
        assert "--rig: a, b" in ctl("reset", "--port", broker, status=2).err
        assert "has no rig c" in ctl("reset", "--port", broker, "--rig", "c", status=1).err
        assert not peer.received("command")
        assert (
            "no reply from b" in ctl("reset", "--port", broker, "--rig", "b", "--timeout", 0.2, status=1).err
        )


def test_without_a_broker_the_json_says_so(free_port, ctl):
    answer = json.loads(ctl("status", "--json", "--port", free_port, status=1).out)
    assert not answer["ok"] and f"no MQTT broker at 127.0.0.1:{free_port}" in answer["error"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("setpoint", "NAME=VALUE"),
        ("setpoint level 12", "NAME=VALUE"),
        ("setpoint level=1 level=2", "each name once"),
        ("setpoint level=nan", "not a number"),
        ("setpoint level=1,5", "not a number"),
        ("manual pump=none", "not a number"),
        ("limits level=4", "MIN:MAX"),
        ("mode fast", "standby"),
        ("reset rig1", "--rig rig1"),
        ("status --rig #", "not a rig's name"),
        ("status --password-file absent", "needs a username"),
        ("status --host localhost:1883", '--host: must be the host alone, "localhost"'),
        ("status --config absent.toml", "there is no config file absent.toml"),
        ("status --config cstr-paper", "no [mqtt] table"),
    ],
)
def test_bad_usage_exits_2_before_connecting(ctl, free_port, arguments, cause):
    assert cause in ctl(*arguments.split(), "--port", free_port, status=2).err


def test_a_half_edited_config_still_reaches_its_rig_and_no_numerics_are_loaded(tmp_path, broker):
    config = tmp_path / "oven.toml"
    config.write_text("perriod = 1" + mqtt_table(broker))
    block = "import sys; sys.modules['numpy'] = None"
    command = [
        sys.executable,
        "-c",
        f"{block}; from nzpc_daemon.cli import main; main()",
        "ctl",
        "-c",
        config,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 1 and "has no rig oven;" in done.stderr, done.stderr
