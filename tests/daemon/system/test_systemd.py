"""The unit as systemd's own tools read it, and the daemon against a notify socket of the test's."""

import os
import re
import shutil
import signal
import socket
import subprocess
import time

import pytest

from benchmarks.faults import rig
from tests.daemon.live import fitting_for_ever
from tests.support import PATIENCE, ROOT

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


def analyze(*arguments):
    done = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@needs_systemd
def test_the_unit_is_clean_and_hardened_as_shipped_and_as_installed(nzpc, tmp_path):
    nzpc("init", "systemd", "etc").finish()
    assert (tmp_path / "etc/sysusers.d/nzpc.conf").exists()
    assert (tmp_path / "etc/udev/rules.d/99-nzpc.rules").exists()
    installed = tmp_path / "etc/systemd/system/nzpc@.service"
    assert shutil.which("nzpc", path=re.search("PATH=([^:]*)", installed.read_text())[1])
    for unit in (ROOT / "systemd/nzpc@.service", installed):
        assert analyze("verify", "--recursive-errors=no", unit) == ""
        assert (
            float(re.search(r"exposure level .*: ([\d.]+)", analyze("security", "--offline=true", unit))[1])
            <= 2.5
        )


class Supervisor:
    def __init__(self, channel):
        self._channel = channel
        self.environment = os.environ | {"NOTIFY_SOCKET": channel.getsockname(), "WATCHDOG_USEC": "200000"}

    def until(self, line):
        """The lines up to and including `line`."""
        self._channel.settimeout(PATIENCE)
        lines = []
        while line not in lines:
            lines += self._channel.recv(4096).decode().splitlines()
        return lines

    def during(self, seconds):
        time.sleep(seconds)
        self._channel.setblocking(False)
        lines = []
        while True:
            try:
                lines += self._channel.recv(4096).decode().splitlines()
            except BlockingIOError:
                return lines


@pytest.fixture
def supervisor(tmp_path_factory):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(str(tmp_path_factory.mktemp("n") / "s"))
        yield Supervisor(channel)


def test_the_watchdog_is_fed_between_the_ticks_of_a_slow_rig(nzpc, supervisor):
    daemon = nzpc("run", "tclab-sim", "--json", env=supervisor.environment)
    assert "WATCHDOG=1" not in supervisor.until("READY=1")
    assert "STATUS=auto: started" in supervisor.until("WATCHDOG=1")
    for _ in range(5):
        supervisor.until("WATCHDOG=1")
    daemon.process.send_signal(signal.SIGTERM)
    supervisor.until("STOPPING=1")
    assert daemon.finish().json()["ticks"] < 5


def test_the_watchdog_starves_while_a_tick_hangs(nzpc, tmp_path, supervisor):
    with rig.emulator("modbus-tcp") as plant:
        rig.write_data(tmp_path)
        nzpc("run", rig.write_config(tmp_path, plant, device="timeout = 30.0"), env=supervisor.environment)
        supervisor.until("WATCHDOG=1")
        plant.inject("lost")
        while plant.faults_waiting:
            supervisor.during(0.02)
        supervisor.during(0)
        assert supervisor.during(1.0) == []


def test_systemd_is_kept_waiting_for_as_long_as_a_fit_takes(tmp_path, supervisor):
    with fitting_for_ever("cstr", env=supervisor.environment | {"STATE_DIRECTORY": str(tmp_path)}):
        for _ in range(2):
            lines = supervisor.until("STATUS=reading and fitting the data")
            assert lines[0].startswith("EXTEND_TIMEOUT_USEC=") and "READY=1" not in lines
