"""Nothing comes before the safe values: no suspension, no hang, no fit, and no mistake in a file."""

import signal
import time
from contextlib import nullcontext

import pytest

from benchmarks.faults import rig
from nzpc_daemon.config import load_config
from nzpc_daemon.mqtt.embedded_broker import new_password
from nzpc_daemon.persist import StateFiles
from nzpc_daemon.runtime import startup
from nzpc_daemon.service import safe_values_first
from tests.daemon.live import HOT, OFF, emulated, fitting_for_ever, watching_config
from tests.support import PATIENCE, wait_until


@pytest.fixture
def plant():
    """On a serial port, which only one process can open."""
    with emulated("modbus-rtu") as plant:
        yield plant


@pytest.fixture
def config(tmp_path, plant):
    rig.write_data(tmp_path)
    return rig.write_config(tmp_path, plant, device="timeout = 2.0")


def heating(nzpc, config, plant):
    daemon = nzpc("run", config)
    wait_until(lambda: plant.rig.inputs["Q1"] > 5)
    return daemon


def after_a_crash(config, plant):
    plant.rig.inputs = dict(HOT)
    files = StateFiles(load_config(config))
    files.require_writable()
    files.save_owed(True)
    return files


def test_ctrl_z_ends_the_run_on_the_safe_values(nzpc, config, plant):
    daemon = heating(nzpc, config, plant).finish(0, signal.SIGTSTP)
    assert plant.rig.inputs == OFF and "stopped by SIGTSTP" in daemon.stderr


def test_safe_wakes_and_trips_a_suspended_daemon(nzpc, config, plant):
    daemon = heating(nzpc, config, plant)
    daemon.process.send_signal(signal.SIGSTOP)
    assert "Killing" not in nzpc("safe", config).finish().stdout
    assert plant.rig.inputs == OFF and "`nzpc safe` was run" in daemon.finish(1).stderr


def test_safe_kills_a_daemon_that_does_not_let_go(nzpc, config, plant):
    with fitting_for_ever(config, preexec_fn=lambda: signal.signal(signal.SIGUSR1, signal.SIG_IGN)) as daemon:
        plant.rig.inputs = dict(HOT)
        assert "Killing" in nzpc("safe", config).finish().stdout
        assert daemon.wait(PATIENCE) == -signal.SIGKILL
    assert plant.rig.inputs == OFF and StateFiles(load_config(config)).load_trip()


def test_owed_values_precede_the_fit_and_safe_keeps_the_run_from_starting(nzpc, config, plant):
    files = after_a_crash(config, plant)
    with fitting_for_ever(config) as daemon:
        assert plant.rig.inputs == OFF and not files.load_owed()
        nzpc("safe", config).finish()
        assert daemon.wait(PATIENCE) == -signal.SIGUSR1
    assert files.load_trip()


@pytest.mark.parametrize("crashed", [True, False])
@pytest.mark.parametrize("mistake", [("data.csv", "moved.csv"), ("horizon", "horizn")])
def test_a_run_that_cannot_start_writes_what_is_owed_and_nothing_else(nzpc, config, plant, mistake, crashed):
    after_a_crash(config, plant).save_owed(crashed)
    config.write_text(config.read_text().replace(*mistake))
    run = nzpc("run", config, "--json").finish(2)
    assert plant.rig.inputs == (OFF if crashed else HOT) and not run.stdout


def test_a_device_that_returns_during_the_fit_does_not_wait_for_its_end(tmp_path, plant, monkeypatch):
    monkeypatch.setattr(startup, "SAFE_PATIENCE", 0.1)
    monkeypatch.setattr(startup, "logging_to_stderr", lambda slack: nullcontext())
    config = watching_config(tmp_path, plant, "modbus-rtu", timeout=0.1)
    files = after_a_crash(config, plant)
    plant.inject("dead", seconds=60)
    with safe_values_first(load_config(config), "fitting"):
        time.sleep(0.3)
        assert plant.rig.inputs == HOT and files.load_owed()
        plant.heal()
        wait_until(lambda: plant.rig.inputs == OFF and not files.load_owed())


def test_the_dashboards_password_file_may_be_cleaned_away():
    with new_password() as kept, new_password() as cleaned:
        assert kept.stat().st_mode & 0o077 == 0
        cleaned.unlink()
    assert not kept.exists()
