"""`[notify]`, with real commands."""

import json
import os

import pytest
from structlog.testing import capture_logs

from nzpc_daemon.config.notify import NotifyTable
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.core.tick import Event
from nzpc_daemon.sinks.notifier import Notifier
from nzpc_daemon.system.realtime import Slack
from tests.daemon.experiment.oven import program, write_oven
from tests.support import wait_until

APPEND = ["sh", "-c", "cat >> told"]
TRIP = Event(1.0, "mode", "error", "set by command ctl-1", Mode.TRIPPED)


def told(folder):
    path = folder / "told"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def warning(kind, message="", data=None):
    return Event(1.0, kind, "warning", message, Mode.AUTO, data)


def test_a_trip_and_the_end_of_the_program_are_told_before_the_daemon_exits(nzpc, tmp_path):
    tail = program("{ setpoint = { T = 400 } }, { hold = 600 }") + f"[notify]\ncommand = {json.dumps(APPEND)}"
    config = write_oven(tmp_path, tail, period=0.02)
    config.write_text(config.read_text().replace("max = 500", "max = 400\ntrip_max = 450"))
    (tmp_path / "plant.py").write_text((tmp_path / "plant.py").read_text().replace("[20.0]", "[480.0]"))
    assert nzpc("run", config, "--program", "p", "--json").finish(1).json()["program"]["state"] == "failed"
    notices = {notice["kind"]: notice for notice in told(tmp_path)}
    assert notices["trip"]["rig"] == "oven" and "the rig tripped" in notices["program"]["message"]


def test_only_the_chosen_occasions_are_told(tmp_path):
    sink = Notifier(NotifyTable(command=APPEND, on=["trip", "owed", "probe"]), "oven", tmp_path, Slack())
    sink.put(warning("violation"))
    sink.put(warning("probe")._replace(level="info"))
    sink.put(warning("owed", data={"only_sent": ["Q"]}))
    sink.put(warning("stop", data={"owed": ["Q"]}))
    sink.put(TRIP)
    sink.close()
    assert {n["kind"]: n["message"] for n in told(tmp_path)} == {"trip": "set by a command", "owed": ""}


def test_a_flood_of_one_kind_is_thinned_and_holds_up_no_other(tmp_path):
    sink = Notifier(NotifyTable(command=APPEND, min_interval=600), "oven", tmp_path, Slack())
    sink.put(warning("violation", "0"))
    wait_until(lambda: told(tmp_path))
    for k in range(1, 500):
        sink.put(warning("violation", str(k)))
    sink.put(TRIP)
    wait_until(lambda: len(told(tmp_path)) == 2)
    sink.close()
    first, last = (n for n in told(tmp_path) if n["kind"] == "violation")
    assert (first["message"], last["message"], last["skipped"]) == ("0", "499", 498)


@pytest.mark.parametrize(
    ("command", "logged"),
    [
        (["./absent"], "cannot be run: No such file"),
        (["sh", "-c", "echo no mailer >&2; exit 3"], "exited with status 3: no mailer"),
        (["sh", "-c", "echo $$ > pid; exec yes >&2"], "was killed after"),
    ],
)
def test_a_command_that_fails_or_hangs_is_only_logged(tmp_path, command, logged):
    with capture_logs() as logs:
        sink = Notifier(
            NotifyTable(command=command, timeout=1 if "killed" in logged else 60), "oven", tmp_path, Slack()
        )
        sink.put(TRIP)
        sink.close()
    assert logged in logs[0]["event"] and sink.failure is None
    if (tmp_path / "pid").exists():
        assert not os.path.exists(f"/proc/{(tmp_path / 'pid').read_text().strip()}/fd/1")
