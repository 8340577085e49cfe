"""A real Mosquitto on a free loopback port, a client that shares no code with the daemon, and a daemon."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress

import pytest

from tests.support import HOST, PATIENCE, Subscriber, edited_example, free_port, mqtt_table, wait_until


def program(*names):
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    found = next(filter(None, (shutil.which(name, path=path) for name in names)), None)
    return found or pytest.skip(f"{names[0]} is not installed")


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port, self._folder = free_port(), folder
        listener = f"user {getpass.getuser()}\nlistener {self.port} {HOST}\n"
        (folder / "mosquitto.conf").write_text(f"{listener}{settings}\n")

    def start(self):
        command = [program("mosquitto"), "-c", "mosquitto.conf"]
        with (self._folder / "mosquitto.log").open("a") as log:
            self.process = subprocess.Popen(command, cwd=self._folder, stderr=log)
        wait_until(self._listening, "Mosquitto")
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _listening(self):
        assert self.process.poll() is None, (self._folder / "mosquitto.log").read_text()
        with suppress(OSError), socket.create_connection((HOST, self.port)):
            return True

    __enter__ = start

    def __exit__(self, *_):
        self.kill()


class Peer(Subscriber):
    """A subscriber that also publishes."""

    def publish(self, topic, payload, retain=False, qos=1):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self._client.publish(f"nzpc/{topic}", payload, qos, retain).wait_for_publish(PATIENCE)

    def command(self, payload, retain=False):
        """The next reply after sending `payload` to rig1."""
        before = len(self.received("reply"))
        self.publish("rig1/command", payload, retain)
        return wait_until(lambda: self.received("reply")[before:], "a reply")[0]

    def next_tick(self):
        """A tick that began after this call."""
        since = time.time()
        return self.wait_for("telemetry", lambda tick: tick["time"] > since)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def rig_config(folder, port, *keys):
    """The simulated reactor as rig1, with more `keys` under [mqtt]."""
    name = ('name = "cstr-paper"', 'name = "rig1"')
    return edited_example(folder, "cstr-paper", name, append=mqtt_table(port) + "\n".join(keys) + "\n")


def run_rig(nzpc, folder, port, *keys, arguments=()):
    daemon = nzpc("run", rig_config(folder, port, *keys), *arguments)
    daemon.wait_for("publishing to MQTT")
    return daemon


def meta(sensor="level", **changes):
    channel = {"unit": "cm", "min": 0, "max": 20}
    fields = {"schema": 1, "period": 0.1, "telemetry_interval": 0.1, "method": "adaptive", "horizon": 2}
    return {
        **fields,
        "commands": True,
        "sensors": {sensor: channel},
        "actuators": {"pump": channel},
        **changes,
    }


def telemetry(tick, sensor="level", **changes):
    return {
        "tick": tick,
        "elapsed": tick / 10,
        "mode": "auto",
        "y": {sensor: 10},
        "u": {"pump": 3},
        "setpoint": {sensor: 11},
        "limits": {"min": {sensor: 0}, "max": {sensor: 20}},
        "tube": {"lower": {sensor: [9, 8]}, "upper": {sensor: [12, 13]}},
        "timing_us": {"step": 100},
        "totals": {"ticks": tick + 1},
        **changes,
    }


ONLINE = {"online": True, "mode": "auto", "reason": "started"}
