"""The daemon against real brokers: commands, and a broker or a daemon that is lost."""

import gc
import json
import re
import signal
import sys
from pathlib import Path

import pytest

from nzpc_daemon.config import load_config
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.core.targets import TargetSchedules
from nzpc_daemon.core.tick import Slot, Tick
from nzpc_daemon.mqtt.publisher import MqttPublisher
from nzpc_daemon.system.realtime import Slack
from tests.daemon.mqtt.support import ONLINE, Mosquitto, Peer, rig_config, run_rig
from tests.support import wait_until


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as server:
        yield server


@pytest.mark.parametrize("server", ["broker", "mosquitto"])
def test_a_command_is_applied_once_and_a_retained_one_never(nzpc, tmp_path, request, server):
    server = request.getfixturevalue(server)
    port = getattr(server, "port", server)
    with Peer(port) as peer:
        peer.publish("rig1/command", {"id": "old", "setpoint": {"y2": -9}}, retain=True)
        daemon = run_rig(nzpc, tmp_path, port, "commands = true")
        assert "retained" in peer.wait_for("reply", lambda reply: reply["id"] == "old")["error"]

        first = {"id": "a", "setpoint": {"y2": -2}}
        assert peer.command(first) == {"id": "a", "ok": True}
        assert peer.next_tick()["setpoint"]["y2"] == -2
        assert "retained" in peer.command({"id": "new", "setpoint": {"y2": -9}}, retain=True)["error"]
        assert peer.command({"id": "b", "setpoint": {"y2": -3}, "limits": {"y2": {"min": -20}}})["ok"]
        assert peer.command(first) == {"id": "a", "ok": True}
        assert "outside" in peer.command({"id": "c", "setpoint": {"y2": 50}})["error"]

        tick = peer.next_tick()
        assert (tick["setpoint"]["y2"], tick["limits"]["min"]["y2"]) == (-3, -20)
        assert {tick["setpoint"]["y2"] for tick in peer.received("telemetry")} <= {0, -2, -3}
        assert [reply["id"] for reply in peer.received("reply")] == ["old", "a", "new", "b", "a", "c"]
        peer.wait_for("event", lambda event: event["kind"] == "refused" and event["data"]["id"] == "new")
        daemon.wait_for("command new was refused")


def peak_memory(daemon):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())[1]) * 1024


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_huge_command_and_a_flood_are_refused_in_bounded_memory(nzpc, tmp_path, mosquitto):
    daemon = run_rig(nzpc, tmp_path, mosquitto.port, "commands = true")
    with Peer(mosquitto.port) as peer:
        peer.next_tick()
        before = peak_memory(daemon)
        reply = peer.command(b'{"id": "big", "mode": "standby"}' + b" " * 40_000_000)
        assert reply == {"id": "big", "ok": False, "error": "the command is over 4096 bytes"}
        for k in range(2000):
            peer.publish("rig1/command", f'{{"id": "{k}", "mode": "standby", "manual": NaN}}', qos=0)

        def answered():
            peer.publish("rig1/command", {"id": "after", "setpoint": {"y2": -1}})
            return peer.next_tick()["setpoint"]["y2"] == -1

        wait_until(answered)
        assert {tick["mode"] for tick in peer.received("telemetry")} == {"auto"}
        assert peak_memory(daemon) - before < 20_000_000
        daemon.wait_for("more commands were refused")


def test_status_is_right_after_the_broker_is_killed_or_frozen_and_after_sigkill(nzpc, tmp_path, mosquitto):
    out = tmp_path / "run.csv"
    daemon = run_rig(nzpc, tmp_path, mosquitto.port, "commands = true", arguments=["--out", out])

    def lose_the_broker(how):
        losses = daemon.stderr.count("the connection was lost")
        how()
        wait_until(lambda: daemon.stderr.count("the connection was lost") > losses)
        size = out.stat().st_size
        wait_until(lambda: out.stat().st_size > size + 2000, "more ticks")

    lose_the_broker(mosquitto.kill)
    mosquitto.start()
    with Peer(mosquitto.port) as peer:
        assert peer.wait_for("status") == ONLINE and peer.wait_for("meta")["commands"]
        assert peer.command({"id": "a", "mode": "standby"})["ok"]

    lose_the_broker(lambda: mosquitto.process.send_signal(signal.SIGSTOP))
    mosquitto.process.send_signal(signal.SIGCONT)
    with Peer(mosquitto.port) as peer:
        tick = peer.next_tick()
        assert tick["totals"]["ticks"] == tick["tick"] + 1
        standby = {"online": True, "mode": "standby", "reason": "set by command a"}
        wait_until(lambda: peer.received("status")[-1] == standby)
        daemon.finish(-signal.SIGKILL, signal.SIGKILL)
        wait_until(lambda: not peer.received("status")[-1]["online"])
    with Peer(mosquitto.port) as peer:
        assert peer.wait_for("status") == {"online": False, "mode": None, "reason": "connection lost"}
    assert all(json.loads(line)["level"] != "error" for line in daemon.stderr.splitlines()), daemon.stderr


def test_a_frozen_broker_holds_a_bounded_number_of_ticks(tmp_path, mosquitto):
    config = load_config(rig_config(tmp_path, mosquitto.port))
    targets, publisher = TargetSchedules(config).at(0), MqttPublisher(config, config.mqtt, Slack())
    with Peer(mosquitto.port) as peer:
        peer.wait_for("status")
    mosquitto.process.send_signal(signal.SIGSTOP)
    for k in range(100_000):
        publisher.put(Tick(k, Slot(k, k), 0, Mode.AUTO, (0, 0), (0, 0), targets, None, None, False, 0, 0, 0))
    held = sum(type(thing) is Tick and thing.targets is targets for thing in gc.get_objects())
    publisher.close()
    assert 0 < held < 11_000
