"""`nzpc commission` as a user calls it."""

import signal
import stat
import tomllib

import pytest

from benchmarks import commissioning
from benchmarks.commissioning import Lags
from benchmarks.faults import rig as tclab
from nzpc.experiment.tuning import AMPLE_TICKS
from nzpc_daemon.commission.files import write_config
from nzpc_daemon.config import load_config
from tests.support import edited_example, wait_until

MAP = """[devices.rig]
driver = "sim"
plant = "map.py:f"
initial_state = [0.0]
measurement_noise = [0.1]
[sensors.y]
setpoint = 40
max = 60
[actuators.u]
min = 0
max = 100
"""
# The plant's file runs within the command, and puts a full disk behind the log once that is open.
FULL_DISK = """import os, pathlib
def _fill():
    for link in pathlib.Path("/proc/self/fd").iterdir():
        if link.exists() and ".commission-" in os.readlink(link):
            os.dup2(os.open("/dev/full", os.O_WRONLY), int(link.name))
"""


def as_map(folder, text=MAP, equation="0.9 * x + 0.1 * u"):
    (folder / "map.py").write_text(f"def f(x, u):\n    return {equation}\n")
    (path := folder / "rig.toml").write_text(text)
    return path


def bare(config):
    lines = config.read_text().splitlines(keepends=True)
    config.write_text("".join(line for line in lines if not line.startswith(("period", "horizon", "data"))))
    return config


def test_a_rig_of_an_hour_is_brought_to_its_set_point(tmp_path):
    figures = commissioning.simulated("", Lags((3600.0, 300.0), -1.0, 200.0, rest=100), tmp_path)
    assert [str(figure) for figure in figures if not figure.met] == []
    assert "# the one reading" in (tmp_path / "rig.toml").read_text()
    assert "period" not in (tmp_path / "rig.toml.bak").read_text()
    assert (tmp_path / "rig.png").stat().st_size > 10_000
    assert not list(tmp_path.glob("*.commission-*"))


def test_a_pipe_is_judged_though_its_horizon_outlasts_a_block_of_its_data(tmp_path):
    figures = commissioning.simulated("", commissioning.RIGS["A pipe of 40 s"], tmp_path)
    assert [str(figure) for figure in figures if not figure.met] == []


def test_a_compressor_that_must_rest_for_minutes_needs_no_period(nzpc, tmp_path):
    config = Lags((1800.0, 120.0), dead_time=30.0).write(tmp_path)
    config.write_text(config.read_text() + "levels = [0, 100]\nmin_hold = 240\n")
    found = nzpc("commission", config, "--json").finish().json()
    assert found["violations"] == 0 and 15 <= found["period"] <= 120 and found["settling_time"] < 5400


def test_a_second_call_goes_on_from_the_first(nzpc, tmp_path):
    config = as_map(tmp_path)
    first = nzpc("commission", config, "--max-duration", 60, "--json").finish(1)
    assert "--max-duration" in first.stderr
    assert (first.json()["ok"], first.json()["rig_seconds"], config.read_text()) == (False, 60, MAP)
    with (tmp_path / "rig.commission-1.csv").open("a") as log:
        log.write("61.0,3")
    second = nzpc("commission", config, "--json").finish().json()
    assert second["earlier_seconds"] == 60
    assert second["rig_seconds"] < AMPLE_TICKS
    assert second["gain"]["y"]["u"] == pytest.approx(1, rel=0.05)
    assert tomllib.loads(config.read_text())["period"] == 1


def test_a_poor_period_and_horizon_are_kept_with_a_warning(nzpc, tmp_path):
    config = Lags((10.0,)).write(tmp_path)
    config.write_text(f"period = 5\n{config.read_text()}[controller]\nhorizon = 2\n")
    said = " ".join(nzpc("commission", config).finish().stdout.split())
    assert "period of 5 s is kept, but it is too long" in said
    assert " s would be better" in said
    assert "horizon of 2 is kept" in said
    written = tomllib.loads(config.read_text())
    assert (written["period"], written["controller"]) == (5, {"horizon": 2, "data": ["rig.csv"]})


def test_a_changed_rig_is_told_what_is_redone_and_what_is_untried(nzpc, tmp_path):
    config = as_map(tmp_path, f"period = 1\n{MAP}[controller]\ndata = 'old.csv'\n")
    config.write_text(
        config.read_text().replace("max = 60", "schedule.setpoint = [{ time = 9, value = 150 }]")
    )
    (tmp_path / "rig.commission-1.csv").write_text("time,other,u,episode,mode,status\n")
    said = " ".join(nzpc("commission", config).finish().stdout.split())
    assert "The channels have changed" in said and (tmp_path / "rig.failed.csv").exists()
    assert "in place of old.csv" in said and "It keeps the period of 1 s" in said
    assert "Ready to control" in said and "a set-point of 150 is untried" in said
    assert "Good enough" in nzpc("assess", config).finish().stdout


def test_what_a_faulty_rig_did_is_not_gone_on_from(nzpc, tmp_path):
    config = as_map(tmp_path, equation="x + 0.5")
    assert "y runs away" in nzpc("commission", config).finish(1).stderr
    assert [path.name for path in tmp_path.glob("*.csv")] == ["rig.failed.csv"]
    assert config.read_text() == MAP


def test_a_trip_limit_trips(nzpc, tmp_path):
    config = as_map(tmp_path, MAP.replace("max = 60", "trip_max = 25"))
    assert "above its trip_max of 25" in nzpc("commission", config).finish(1).stderr


def test_an_interrupted_rig_is_left_safe_with_its_data(nzpc, tmp_path):
    with tclab.emulator("modbus-tcp", 0.5) as board:
        config, log = bare(tclab.write_config(tmp_path, board)), tmp_path / "rig.commission-1.csv"
        running = nzpc("commission", config)
        wait_until(
            lambda: log.exists() and log.read_text().count("\n") > 50 and max(board.rig.inputs.values()) > 0
        )
        assert "its data is kept" in running.finish(1, signal.SIGINT).stderr
        assert max(board.rig.inputs.values()) == 0
    assert "Pulsing" in running.stdout
    assert "period" not in config.read_text()


def test_a_rig_is_checked_watched_and_made_safe_before_it_has_a_period(nzpc, tmp_path):
    with tclab.emulator("modbus-tcp") as board:
        config = bare(tclab.write_config(tmp_path, board))
        assert "period: is missing" in nzpc("run", config).finish(2).stderr
        config.write_text(config.read_text().replace('"auto"', '"standby"'))
        assert "no period yet" in nzpc("check", config).finish().stdout
        assert nzpc("run", config, "--ticks", 1, "--json").finish().json()["faults"] == 0
        nzpc("safe", config).finish()
        assert board.log("write")


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [(("tclab-sim",), "nzpc init tclab-sim"), (("rig.toml", "--max-duration", "nan"), "--max-duration must")],
)
def test_a_mistake_is_refused_before_anything_moves(nzpc, tmp_path, arguments, problem):
    edited_example(tmp_path, "tclab-sim")
    assert problem in nzpc("commission", *arguments).finish(2).stderr


@pytest.mark.parametrize(
    "text",
    [
        '# a rig\r\nname = "a"\r\n\r\n[sensors.y]\r\nmax = 1  # hot\r\n',
        "controller = { window = 99 }\n[sensors.y]\nmax = 1  # hot",
        "controller.window = 99\n[sensors.y]\nmax = 1  # hot\n",
        '[controller]\ndata = "old.csv"  # hot\n[sensors.y]\nmax = 1\n[controller.assumptions]\neta = 1\n',
        "controller.window = 99  # hot\nsensors.y.max = 1",
        "sensors.y.max = 1  # hot\nactuators.u.min = 0",
    ],
)
def test_the_config_keeps_all_else(tmp_path, text):
    real, link = tmp_path / "real.toml", tmp_path / "rig.toml"
    real.write_bytes(text.encode())
    real.chmod(0o600)
    link.symlink_to(real)
    backup = write_config(link, 0.5, 14, tmp_path / "rig.csv")
    old, new = tomllib.loads(text), real.read_bytes().decode()
    controller = old.get("controller", {}) | {"horizon": 14, "data": ["rig.csv"]}
    assert tomllib.loads(new) == old | {"period": 0.5, "controller": controller}
    assert "# hot" in new
    assert new.count("\r\n") == (new.count("\n") if "\r" in text else 0)
    assert backup.read_bytes() == text.encode()
    assert link.is_symlink()
    assert {stat.S_IMODE(path.stat().st_mode) for path in (real, backup)} == {0o600}


def test_a_link_and_its_target_both_find_the_data(tmp_path):
    (tmp_path / "kept").mkdir()
    real, link = as_map(tmp_path / "kept"), tmp_path / "rig.toml"
    link.symlink_to(real)
    write_config(link, 0.5, 14, tmp_path / "rig.csv")
    for path in (real, link):
        assert load_config(path).data == (tmp_path / "rig.csv",)


def test_a_finished_experiment_outlives_its_log(nzpc, tmp_path):
    config = as_map(tmp_path, equation="_fill() or 0.9 * x + 0.1 * u")
    (tmp_path / "map.py").write_text(FULL_DISK + (tmp_path / "map.py").read_text())
    done = nzpc("commission", config, "--json").finish()
    assert "is incomplete" in done.stderr
    assert done.json()["ok"] and load_config(config).data[0].exists()
