"""Real-time priority as the kernel reports it, where it is permitted and where it is not."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from nzpc_daemon.config import load_config
from tests.support import edited_example, mqtt_table, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="real-time priority is for Linux")
needs_permission = pytest.mark.skipif(
    not shutil.which("chrt") or subprocess.run(["chrt", "-f", "30", "true"], capture_output=True).returncode,
    reason="this user may not have real-time priority",
)


def with_priority(folder, priority, append=""):
    return edited_example(folder, "cstr", ("start =", f"priority = {priority}\nstart ="), append=append)


def priorities(process):
    """Of the loop, and the set of those of the other threads."""
    tasks = [int(task.name) for task in Path(f"/proc/{process}/task").iterdir()]
    others = {os.sched_getparam(task).sched_priority for task in tasks if task != process}
    return os.sched_getparam(process).sched_priority, others


@pytest.mark.parametrize(("period", "priority"), [(0.002, 20), (0.01, 20), (0.015, 0), (10.0, 0)])
def test_by_default_only_a_fast_rig_asks_for_it(tmp_path, period, priority):
    config = edited_example(tmp_path, "cstr", ("period = 0.015", f"period = {period}"))
    assert load_config(config).priority == priority


@needs_permission
def test_the_loop_comes_first_and_the_other_threads_next(nzpc, tmp_path, broker, subscribe):
    subscriber = subscribe(broker)
    daemon = nzpc("run", with_priority(tmp_path, 7, mqtt_table(broker)), "--json", cold=True)
    wait_until(lambda: subscriber.received("telemetry"))
    assert priorities(daemon.process.pid) == (7, {6})
    assert daemon.finish(0, signal.SIGTERM).json()["priority"] == 7
    assert "not permitted" not in daemon.stderr


@needs_permission
@pytest.mark.parametrize("priority", [0, 7])
def test_a_priority_that_it_was_started_with_is_kept(nzpc, tmp_path, priority):
    def elevate():
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(30))

    daemon = nzpc("run", with_priority(tmp_path, priority), "--ticks", 2, "--json", preexec_fn=elevate)
    assert daemon.finish().json()["priority"] == 30


@needs_permission
def test_a_program_that_a_driver_starts_does_not_inherit_it():
    script = "import os, nzpc_daemon.system.priority as p; print(p.take_priority(7)); os.system('chrt -p $$')"
    output = subprocess.check_output([sys.executable, "-uc", script], text=True)
    assert output.startswith("7\n") and "SCHED_OTHER" in output


@needs_permission
def test_a_thread_that_starts_later_takes_its_own():
    script = (
        "import asyncio, os, nzpc_daemon.system.priority as p; p.take_priority(7); "
        "print(asyncio.run(asyncio.to_thread(os.sched_getparam, 0)).sched_priority)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "6\n"


def test_a_simulation_never_takes_it(nzpc, tmp_path):
    run = nzpc("simulate", with_priority(tmp_path, 7), "--ticks", 2, "--json").finish()
    assert run.json()["priority"] == 0 and "priority" not in run.stderr


@pytest.mark.parametrize(("priority", "warnings"), [(7, 1), (0, 0)])
def test_where_it_is_refused_the_daemon_says_so_and_runs(tmp_path, priority, warnings):
    unprivileged = ["setpriv", "--bounding-set", "-sys_nice"] if os.geteuid() == 0 else []
    config = with_priority(tmp_path, priority)
    run = subprocess.run(
        [*unprivileged, sys.executable, "-m", "nzpc_daemon", "run", config, "--ticks", "2", "--json"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0)),
        env=os.environ | {"STATE_DIRECTORY": str(tmp_path / "state")},
        capture_output=True,
        text=True,
        check=True,
    )
    assert '"ticks": 2' in run.stdout and '"priority": 0' in run.stdout
    assert run.stderr.count("real-time priority 7 is not permitted") == warnings
