"""`check`, `excite` and `safe` as processes, and the whole way from an unknown rig to its set-point."""

import math
import os
import signal
import subprocess
import time

import numpy as np
import pytest

from benchmarks.faults import rig
from benchmarks.faults.daemon import SUBJECT
from tests.daemon.live import emulated, watching_config
from tests.support import ROOT, edited_example, wait_until

OFF = {"Q1": 0.0, "Q2": 0.0}
PATIENT = {"device": "timeout = 2.0"}  # the test machine may be busy


def heating(plant):
    return wait_until(lambda: min(plant.rig.inputs.values()) > 0, "the heaters")


@pytest.fixture(params=["modbus-tcp", "tclab"])
def driven(request, nzpc, tmp_path):
    """An emulated plant, its config, and the daemon that is heating it."""
    with rig.emulator(request.param) as plant:
        rig.write_data(tmp_path)
        config = rig.write_config(tmp_path, plant, **PATIENT)
        daemon = nzpc("run", config)
        heating(plant)
        yield plant, config, daemon


@pytest.mark.parametrize("transport", rig.TRANSPORTS)
def test_check_excite_assess_and_run_reach_the_set_point(nzpc, tmp_path, transport):
    with rig.emulator(transport, lockstep=True) as plant:
        config = rig.write_config(tmp_path, plant, 0.06, **PATIENT)
        assert nzpc("check", config, "--json").finish().json()["readings"]["T1"] == pytest.approx(21, abs=0.5)
        assert not plant.log("write")
        nzpc("excite", config, "--out", "data.csv", "--ticks", 300).finish()
        assert plant.rig.inputs == OFF
        assert nzpc("assess", config, "--json").finish().json()["coverage"][0] > 0.9
        nzpc("run", config, "--ticks", 90).finish()
        assert plant.rig.outputs == pytest.approx({"T1": 45, "T2": 38}, abs=1)
        assert plant.rig.inputs == OFF


def test_safe_works_after_a_kill_whatever_became_of_the_data_and_the_state(nzpc, tmp_path, driven):
    plant, config, daemon = driven
    daemon.finish(-signal.SIGKILL, signal.SIGKILL)
    assert plant.rig.inputs != OFF
    (tmp_path / "data.csv").write_bytes(bytes(99))
    (tmp_path / "state").rename(tmp_path / "gone")
    (tmp_path / "state").write_text("not a folder")
    config.write_text(config.read_text() + "horizen = 3\n")
    nzpc("safe", config, env=os.environ | {"SERVICE_RESULT": "signal"}).finish()
    assert plant.rig.inputs == OFF


def test_standby_pays_the_safe_values_that_a_killed_run_still_owed(nzpc, tmp_path, driven):
    plant, config, daemon = driven
    (mark,) = wait_until(lambda: list(tmp_path.glob("state/*.driving")), "the mark")
    daemon.finish(-signal.SIGKILL, signal.SIGKILL)
    assert plant.rig.inputs != OFF
    config.write_text(config.read_text().replace('"auto"', '"standby"'))
    nzpc("run", config, "--ticks", 3).finish()
    assert plant.rig.inputs == OFF and not mark.exists()


def test_stopping_a_service_that_only_watched_writes_nothing(nzpc, tmp_path):
    with rig.emulator("modbus-tcp") as plant:
        rig.write_data(tmp_path)
        config = rig.write_config(tmp_path, plant, **PATIENT)
        config.write_text(config.read_text().replace('"auto"', '"standby"'))
        nzpc("run", config, "--ticks", 3).finish()
        ended = os.environ | {"SERVICE_RESULT": "success", "EXIT_CODE": "exited", "EXIT_STATUS": "0"}
        nzpc("safe", config, env=ended).finish()
        assert not plant.log("write")
        nzpc("safe", config, env=ended | {"EXIT_CODE": "killed", "EXIT_STATUS": "PIPE"}).finish()
        assert plant.log("write")


@pytest.mark.parametrize("end", ["fails to start", "is killed", "is killed after a command to drive"])
def test_a_service_that_fails_in_standby_leaves_the_rig_to_its_operator(nzpc, tmp_path, end):
    with emulated("gateway") as plant:
        config = watching_config(tmp_path, plant, "gateway", top="max_outage = 0.1")
        ended = {"SERVICE_RESULT": "signal", "EXIT_CODE": "killed", "EXIT_STATUS": "KILL"}
        if end == "fails to start":
            plant.inject("unplug", seconds=math.inf, device=1)
            nzpc("run", config).finish(1)
            ended = {"SERVICE_RESULT": "exit-code", "EXIT_CODE": "exited", "EXIT_STATUS": "1"}
        else:
            command = [*SUBJECT, config]
            with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as daemon:
                assert daemon.stdout.readline()
                if "drive" in end:
                    os.write(daemon.stdin.fileno(), b"reset\n")
                    wait_until(plant.log)
                daemon.kill()
            (tmp_path / "state/rig.driving").unlink(
                missing_ok=True
            )  # as if the disk had been too slow for it
        said = nzpc("safe", config, env=os.environ | ended).finish().stdout
        assert ("Wrote" in said) == bool(plant.log("write")) == ("drive" in end)


def test_a_trip_signal_during_a_stop_is_latched(tmp_path, driven):
    plant, _, daemon = driven
    plant.inject("dead", seconds=math.inf)
    daemon.process.terminate()
    time.sleep(0.3)
    daemon.process.send_signal(signal.SIGUSR1)
    plant.heal()
    daemon.finish(1)
    assert (tmp_path / "state/rig.trip").exists() and plant.rig.inputs == OFF


def test_safe_reaches_the_live_units_and_leaves_the_rest_owed_to_the_next_run(nzpc, tmp_path):
    with emulated("gateway") as plant:
        config, plant.rig.inputs = watching_config(tmp_path, plant, "gateway"), {"Q1": 50, "Q2": 50}
        (tmp_path / "state").mkdir()
        plant.inject("dead", seconds=math.inf, unit=2)
        assert "actuators.Q1: no reply" in nzpc("safe", config, "--timeout", 0).finish(1).stderr
        assert plant.rig.inputs == {"Q1": 50, "Q2": 0} and (tmp_path / "state/rig.driving").exists()


def test_check_holds_the_connection_idle_for_a_period(nzpc, tmp_path):
    with emulated("modbus-tcp") as plant:
        config = watching_config(tmp_path, plant, "modbus-tcp", period=1.0, timeout=2.0)
        config.write_text(config.read_text().replace("address = 2", "address = 0", 1))
        assert "sensors.T1 and sensors.T2 read the same" in nzpc("check", config).finish().stdout
        before, last = plant.log("read")[-2:]
    assert last.time - before.time >= 1.0


def test_a_second_daemon_is_refused_and_safe_trips_the_first(nzpc, tmp_path, driven):
    plant, config, daemon = driven
    other = tmp_path / "other.toml"
    other.write_text(config.read_text().replace('"state"', '"elsewhere"').replace("127.0.0.1", "localhost"))
    assert f"process {daemon.process.pid}" in nzpc("run", other).finish(1).stderr
    as_service = {"env": os.environ | {"SERVICE_RESULT": "exit-code"}}
    assert "Nothing was written" in nzpc("safe", other, **as_service).finish().stdout
    assert "is running" in nzpc("reset", config).finish(1).stderr
    assert daemon.process.poll() is None

    nzpc("safe", other).finish()
    assert "tripped: `nzpc safe` was run" in daemon.finish(1).stderr
    assert "is tripped" in nzpc("excite", config, "--out", "more.csv").finish(1).stderr
    assert plant.rig.inputs == OFF


def test_check_and_safe_name_a_device_that_is_absent(nzpc, tmp_path, free_port):
    config = edited_example(tmp_path, "cstr-modbus", ("port = 5020", f"port = {free_port}"))
    assert "error: device reactor: " in nzpc("check", config).finish(1).stderr
    assert "NOT written: device reactor" in nzpc("safe", config, "--timeout", 0).finish(1).stderr


def test_check_fails_on_a_bus_that_is_slower_than_the_period(nzpc, tmp_path):
    with rig.emulator("modbus-tcp", faults={"late": 1}, fault_seconds=0.06) as plant:
        config = rig.write_config(tmp_path, plant, **PATIENT)
        assert "longer than the period" in nzpc("check", config).finish(1).stderr


def test_an_interrupted_excitation_keeps_its_data_and_ends_safe(nzpc, tmp_path):
    with rig.emulator("modbus-tcp") as plant:
        command = nzpc("excite", rig.write_config(tmp_path, plant, **PATIENT), "--out", "data.csv", "--json")
        wait_until(lambda: len(plant.log("write")) > 5)
        ticks = command.finish(0, signal.SIGINT).json()["ticks"]
        assert plant.rig.inputs == OFF
    assert 5 < ticks == len((tmp_path / "data.csv").read_text().splitlines()) - 1


def test_excite_follows_its_table_and_flags_and_never_overwrites_unasked(nzpc, tmp_path):
    table = "[excite]\nseed = 1\nticks = 50\ncentre = { Q1 = 30, Q2 = 30 }\namplitude = { Q1 = 10 }\n"
    config = edited_example(tmp_path, "tclab-sim", append=table)
    nzpc("excite", config, "--out", "new.csv", "--duration", 3000, "--amplitude", "Q2=0").finish()
    q1, q2 = np.loadtxt(tmp_path / "new.csv", delimiter=",", skiprows=1, usecols=(3, 4)).T
    assert len(q1) == 300 and q1.max() <= 40 and q2.max() <= 30
    grown = slice(200, None)  # it works its way up from the safe values
    assert 20 <= q1[grown].min() < q1[grown].max() - 8 and (q2[grown] == 30).all()
    assert "--force" in nzpc("excite", config, "--out", "new.csv").finish(2).stderr
    refusal = nzpc("excite", config, "--out", "x.csv", "--centre", "Q1=101").finish(2)
    assert "--centre Q1: must be within" in refusal.stderr
