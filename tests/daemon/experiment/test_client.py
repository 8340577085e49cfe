"""`nzpc ctl` and `nzpc_daemon.connect` against a daemon in another process, by its socket and by MQTT."""

import json
import math
import os
import signal
import socket
import stat
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

import nzpc_daemon
from nzpc_daemon import RunError, UsageError, WaitTimeoutError
from nzpc_daemon.config import load_config
from nzpc_daemon.core.commands import Inbox
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.core.tick import Event
from nzpc_daemon.local import server
from nzpc_daemon.system.realtime import Slack
from tests.daemon.experiment.oven import program, write_oven
from tests.daemon.record.support import replayed
from tests.support import PATIENCE, mqtt_table, wait_until

SENSOR = "stable_within = 1\nstable_for = 0.2"
SOAK = program("{ setpoint = { T = 80 } }, { hold = 0.3 }", "holdback = 2")


def run_oven(nzpc, folder, tail=""):
    config = write_oven(folder, SOAK + tail, period=0.02, sensor=SENSOR)
    daemon = nzpc("run", config, "--json")
    daemon.wait_for("publishing to MQTT" if "[mqtt]" in tail else '"started"')
    return config, daemon


@pytest.mark.parametrize("way", ["socket", "mqtt"])
def test_a_script_sets_waits_and_runs_a_program(nzpc, tmp_path, request, way):
    folder = tmp_path / ("a folder whose path is too long for the address of a socket " * 2)
    folder.mkdir()
    mqtt = mqtt_table(request.getfixturevalue("broker")) + "commands = true\n" if way == "mqtt" else ""
    config, daemon = run_oven(nzpc, folder, mqtt)
    if mqtt:  # a copy on another machine
        (config := tmp_path / "copy.toml").write_text(f'name = "oven"{mqtt}')
    with nzpc_daemon.connect(config) as rig:
        assert math.isnan(rig.read()["Q"])
        with pytest.raises(RunError, match="oven is in standby"):
            rig.set({"T": 60}, wait=True)
        rig.mode("auto")
        for goal in np.array([100, 60]):
            rig.set({"T": goal}, rate=200, wait=True)
            assert rig.read()["T"] == pytest.approx(goal, abs=1)
        with pytest.raises(WaitTimeoutError, match="has not stayed within 1 of 490"):
            rig.set({"T": 490}, wait=True, timeout=0.5)
        with pytest.raises(RunError, match="outside the configured limits"):
            rig.set({"T": 501})
        with pytest.raises(UsageError, match="not a finite number"):
            rig.set({"T": math.nan})
        rig.limits({"T": (None, 400)})
        rig.program("start", "p", wait=True)
        wait_until(lambda: rig.status()["mode"] == "standby")
        rig.mode("tripped")
        with pytest.raises(RunError, match="oven is tripped: set by a command"):
            rig.wait()
        rig.reset()
        daemon.finish(0, signal.SIGTERM)
        with pytest.raises(RunError, match="stopped by SIGTERM"):
            wait_until(lambda: not rig.read())
    assert daemon.json()["program"]["state"] == "finished"
    verdict = replayed(folder / "state" / "oven.record.sqlite")
    assert verdict.compared > 20 and verdict.differences == verdict.near_time_limit


def test_ctl_needs_no_broker_and_a_killed_program_goes_on(nzpc, tmp_path):
    config, daemon = run_oven(nzpc, tmp_path)

    def ctl(*words, status=0):
        return nzpc("ctl", "-c", config, *words).finish(status)

    with nzpc_daemon.connect(config) as rig:
        rig.mode("auto")
        assert "oven: stable, at T = " in ctl("setpoint", "T=50", "--wait").stdout
        assert "gave up after" in ctl("setpoint", "T=490", "--wait", "--timeout", 0.2, status=1).stderr
        rig.mode("standby")
        rig.limits({"T": (None, 60)})  # so that the program cannot end
        ctl("program", "start", "p")
        wait_until((tmp_path / "state" / "oven.progress.json").exists)
        daemon.finish(-signal.SIGKILL, signal.SIGKILL)
        assert "no daemon of oven listens in" in ctl("wait", status=1).stderr
        daemon = nzpc("run", config, "--program", "p")
        daemon.wait_for("goes on after a restart")
        assert rig.read(PATIENCE)  # the same connection
        rig.limits({"T": (None, None)})
        assert "Program p has finished" in daemon.finish().stdout
    assert not list(tmp_path.glob("state/*.sock"))


@contextmanager
def serving(folder):
    inbox = Inbox()
    (folder / "state").mkdir()
    local = server.LocalServer(load_config(write_oven(folder)), Slack(), inbox, [])
    try:
        yield local, inbox
    finally:
        local.close()


def client_of(local):
    client = socket.socket(socket.AF_UNIX)
    client.settimeout(PATIENCE)
    client.connect(str(local.path))
    return client


@pytest.fixture
def open_folder():
    """One that any user may enter, so that only the socket's own mode protects it."""
    before = os.umask(0)
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)
    os.umask(before)


def test_only_the_daemons_user_and_group_may_open_the_socket(open_folder):
    def opens(user, group):
        if not (child := os.fork()):
            try:
                os.setgroups([]), os.setgid(group), os.setuid(user)
                client_of(local)
                os._exit(0)
            except PermissionError:
                os._exit(13)
            finally:
                os._exit(1)
        return {0: True, 13: False}[os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])]

    with serving(open_folder) as (local, _):
        found = local.path.stat()
        assert (stat.S_IMODE(found.st_mode), found.st_uid, found.st_gid) == (
            0o660,
            os.geteuid(),
            os.getegid(),
        )
        if os.geteuid() == 0:  # only root can become another user
            assert opens(65534, os.getegid()) and not opens(65534, 65534)


def test_clients_that_flood_stall_or_crowd_are_bounded_and_shut_nobody_out(open_folder, monkeypatch):
    def flood(client):
        with suppress(OSError):
            while True:
                client.sendall(b"nonsense\n" * 1000)

    monkeypatch.setattr(server, "MOST_CLIENTS", 4)
    monkeypatch.setattr(server, "MOST_UNREAD", 10_000)
    with ExitStack() as stack:
        local, inbox = stack.enter_context(serving(open_folder))
        stalled = stack.enter_context(client_of(local))
        wait_until(lambda: local._clients)
        for _ in range(100):
            local.put(Event(0.0, "data", "info", "x" * 10_000, Mode.AUTO))
        wait_until(lambda: not local._clients, "the stalled client to be dropped")
        assert stalled.recv(4) == b"meta"
        *_, long, flooder = [stack.enter_context(client_of(local)) for _ in range(6)]
        long.sendall(b"x" * 5000)
        threading.Thread(target=flood, args=[flooder], daemon=True).start()
        began, operator = time.monotonic(), stack.enter_context(client_of(local))
        operator.sendall(b'{"id": "stop", "mode": "tripped"}\n')
        assert wait_until(inbox.take)[0].id == "stop" and len(local._clients) <= 4
        lines = stack.enter_context(operator.makefile("rb"))
        replies = (json.loads(line[6:]) for line in lines if line.startswith(b"reply"))
        assert any("not JSON" in next(replies)["error"] for _ in range(3))
        for _ in range(10):
            next(replies)
        assert time.monotonic() - began > 9 * server.PAUSE_SECONDS
