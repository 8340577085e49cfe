"""A safe value that no device has confirmed is never reported as written."""

import json
import math
import signal

import pytest

from benchmarks.faults import rig
from tests.daemon.live import HOT, OFF, emulated, watching_config
from tests.daemon.mqtt.support import Peer
from tests.support import mqtt_table, wait_until


def test_the_status_of_a_slow_rig_tells_what_is_owed_between_its_ticks(nzpc, tmp_path, broker):
    with emulated("gateway") as plant, Peer(broker) as peer:
        config = watching_config(tmp_path, plant, "gateway", period=2)
        (tmp_path / "data.csv").unlink()  # `manual` needs none
        config.write_text(config.read_text() + mqtt_table(broker) + "commands = true\n")
        daemon = nzpc("run", config, "--json")
        peer.wait_for("telemetry")
        peer.publish("rig/command", {"id": "heat", "mode": "manual", "manual": HOT})
        wait_until(lambda: plant.rig.inputs == HOT)
        plant.inject("dead", seconds=math.inf, device=0, unit=2)
        peer.publish("rig/command", {"id": "off", "mode": "standby"})
        peer.wait_for("status", lambda status: status.get("owed") == ["Q1"])
        assert not any(tick["owed"] for tick in peer.received("telemetry"))
        assert daemon.finish(1, signal.SIGTERM).json()["owed"] == ["Q1"]
        assert peer.wait_for("status", lambda status: not status["online"])["owed"] == ["Q1"]
        assert plant.rig.inputs == {"Q1": 60, "Q2": 0} and "error: Q1 may still be on" in daemon.stderr


def test_a_fall_back_to_the_safe_values_is_owed_before_any_trip(nzpc, tmp_path, broker):
    with emulated("modbus-tcp") as plant, Peer(broker) as peer:
        rig.write_data(tmp_path)
        config = rig.write_config(tmp_path, plant, top="max_outage = 60", device="timeout = 0.1")
        config.write_text(config.read_text() + mqtt_table(broker))
        daemon = nzpc("run", config, "--json")
        wait_until(lambda: plant.rig.inputs != OFF)
        plant.inject("dead", seconds=math.inf)
        cut = peer.wait_for("telemetry", lambda tick: tick["status"] == "safe" and tick["u"]["Q1"] is None)
        assert (cut["mode"], cut["owed"]) == ("auto", ["Q1", "Q2"])
        plant.heal()
        peer.wait_for("telemetry", lambda tick: tick["tick"] > cut["tick"] and not tick["owed"])
        assert daemon.finish(0, signal.SIGTERM).json()["owed"] == []
        low, high = peer.wait_for("meta")["sensors"]["T1"]["seen"]
        assert 15 < low < high < 100


@pytest.mark.parametrize("lag", [0.001, 0.03])
def test_a_value_that_cannot_be_confirmed_is_reported_as_sent(nzpc, tmp_path, lag):
    """The board does reply, which the config does not expect. That may come after the next command."""
    with emulated("tclab") as plant:
        plant.inject("late", count=1000, seconds=lag)
        rig.write_data(tmp_path)
        config = rig.write_config(tmp_path, plant, device="timeout = 1")
        config.write_text("".join(config.read_text().rsplit("reply = '{number}'", 1)))
        run = nzpc("run", config, "--ticks", 1, "--json").finish()
        assert (run.json()["owed"], run.json()["only_sent"]) == ([], ["Q2"])
        said = json.loads(run.stderr.splitlines()[-1])["event"]
        assert "sent to Q2, which cannot confirm" in said and "are written" not in said
        wrote, sent = nzpc("safe", config).finish().stdout.splitlines()
        assert wrote == "Wrote Q1 = 0" and sent.startswith("Sent Q2 = 0")
