"""Real peers for tests: `nzpc` as a process, and an MQTT subscriber that shares no code with the daemon."""

import json
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import paho.mqtt.client as paho

from tests.warm_start import WarmProcess

ROOT = Path(__file__).resolve().parents[1]
HOST = "127.0.0.1"
PATIENCE = 60  # seconds; only a failing test waits this long


def free_port():
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, what="the condition"):
    """Return the first true value of `condition()`."""
    give_up = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < give_up, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


def edited_example(folder, example, *replacements, append=""):
    """Copy an example and the example data into `folder`, with each (old, new) replaced once."""
    text = (ROOT / "config" / f"{example}.toml").read_text()
    for old, new in replacements:
        assert old in text, f"{old!r} is not in {example}"
        text = text.replace(old, new, 1)
    for data in (ROOT / "config").glob("*.csv"):
        shutil.copy(data, folder)
    path = folder / "rig.toml"
    path.write_text(text + append)
    return path


def mqtt_table(port):
    return f'\n[mqtt]\nhost = "{HOST}"\nport = {port}\n'


class Nzpc:
    """A running `nzpc` command. Its output goes to files, so it never waits for the test."""

    def __init__(self, arguments, files, cwd, cold=False, **options):
        """With `cold`, or any option of `Popen`, it starts a new interpreter and fits its own model."""
        self._stdout, self._stderr = files.with_suffix(".stdout"), files.with_suffix(".stderr")
        arguments = [*map(str, arguments)]
        with self._stdout.open("w") as stdout, self._stderr.open("w") as stderr:
            if cold or options:
                options = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr, **options}
                command = [sys.executable, "-m", "nzpc_daemon", *arguments]
                self.process = subprocess.Popen(command, cwd=cwd, **options)
            else:
                self.process = WarmProcess(arguments, self._stdout, self._stderr, cwd)

    @property
    def stdout(self):
        return self._stdout.read_text()

    @property
    def stderr(self):
        return self._stderr.read_text()

    def wait_for(self, text):
        """Wait until the command has printed or logged `text`."""
        wait_until(lambda: text in self.stdout + self.stderr or self.process.poll() is not None, repr(text))
        assert text in self.stdout + self.stderr, self.stderr

    def finish(self, status=0, signal=None):
        """Send `signal` if there is one, wait for the end, and check the exit status."""
        if signal:
            self.process.send_signal(signal)
        assert self.process.wait(PATIENCE) == status, self.stderr
        return self

    def json(self):
        return json.loads(self.stdout)


class Subscriber:
    """Collects the JSON under nzpc/, by the last part of its topic."""

    def __init__(self, port):
        self._messages = []
        subscribed = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_connect = lambda client, *_: client.subscribe("nzpc/#", qos=1)
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.on_message = lambda _client, _data, message: self._messages.append(message)
        self._client.connect(HOST, port)
        self._client.loop_start()
        assert subscribed.wait(PATIENCE)

    def received(self, leaf):
        messages = [m for m in list(self._messages) if m.topic.endswith(f"/{leaf}")]
        return [json.loads(m.payload, parse_constant=_refuse) for m in messages]

    def wait_for(self, leaf, condition=lambda payload: True):
        """The first payload on `leaf` that meets `condition`."""
        return wait_until(lambda: next(filter(condition, self.received(leaf)), None), f"a {leaf} message")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
