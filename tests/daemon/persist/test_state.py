"""What survives a restart."""

import random
import signal
import time

import numpy as np
import pytest
from structlog.testing import capture_logs

from nzpc_daemon.config import load_config
from nzpc_daemon.persist import StateFiles
from tests.daemon.bench import Bench, tclab
from tests.support import edited_example, wait_until


@pytest.fixture
def first(tmp_path):
    """A run that learned, was given targets, and ended tripped."""
    bench = tclab(tmp_path)
    bench.command(1, setpoint={"T1": 41}, limits={"T2": {"max": 50}})
    bench.falsify("T1", [60], lambda _: 75.0)
    bench.run(62, stateful=True)
    return bench


def test_the_trip_the_targets_and_the_learned_data_survive(tmp_path, first):
    second = tclab(tmp_path)
    second.command(2, reset=True)
    second.run(4, stateful=True)
    tick = second.ticks[0]
    assert (tick.mode, tick.u, second.trip) == ("tripped", (0, 0), first.trip)
    assert (tick.targets.setpoint[0], tick.targets.y_max[1]) == (41, 50)
    assert all(np.array_equal(tick.restored[name], a) for name, a in first.controller.snapshot().items())
    assert tclab(tmp_path).run(1, stateful=True)["mode"] == "auto"


def test_an_edited_set_point_replaces_the_commanded_one(tmp_path, first):
    second = tclab(tmp_path, ("setpoint = 45.0", "setpoint = 30.0"))
    second.run(1, stateful=True)
    assert (second.ticks[0].targets.setpoint[0], second.ticks[0].targets.y_max[1]) == (30, 50)


def test_commanded_targets_are_named_in_the_log_and_by_check(nzpc, tmp_path, first):
    with capture_logs() as logs:
        tclab(tmp_path).run(1, stateful=True)
    notes = nzpc("check", first.config.path, "--json").finish().json()["notes"]
    for said in ([entry["event"] for entry in logs], notes):
        assert any("sensors.T1.setpoint is 41 by an earlier command" in line for line in said)
        assert any("sensors.T2.max is 50" in line and "config's 60" in line for line in said)


def test_an_edited_limit_costs_only_the_commanded_values_that_it_rules_out(nzpc, tmp_path):
    first = tclab(tmp_path)
    first.command(1, setpoint={"T1": 58, "T2": 33}, limits={"T1": {"min": 20}, "T2": {"min": 18, "max": 50}})
    first.run(3, stateful=True)
    second = tclab(tmp_path, ("max = 60.0", "max = 56.0"))
    saved = StateFiles(second.config).targets.read_bytes()
    assert "sensors.T1.setpoint is dropped" in nzpc("check", second.config.path).finish().stdout
    assert StateFiles(second.config).targets.read_bytes() == saved
    with capture_logs() as logs:
        second.run(1, stateful=True)
    assert any("T1.setpoint is dropped" in entry["event"] and "58" in entry["event"] for entry in logs)
    undone = tclab(tmp_path)
    undone.run(1, stateful=True)
    for targets in (second.ticks[0].targets, undone.ticks[0].targets):
        assert (targets.setpoint, targets.y_min, targets.y_max[1]) == ((45, 33), (20, 18), 50)


def test_state_from_other_channels_names_them(tmp_path, first):
    renamed = tclab(tmp_path)
    for path in (renamed.config.path, tmp_path / "tclab-sim.csv"):
        path.write_text(path.read_text().replace("Q2", "fan"))
    files = StateFiles(load_config(renamed.config.path))
    with capture_logs() as logs:
        assert files.load_learned(renamed.controller.restore) is None
    assert logs[0]["cause"] == "the channels were T1, T2, Q1, Q2, and are now T1, T2, Q1, fan"


def test_other_settings_cost_the_learned_data_alone(tmp_path, first):
    second = tclab(tmp_path, ("horizon = 12", "horizon = 8"))
    second.run(1, stateful=True)
    tick = second.ticks[0]
    assert (tick.mode, tick.targets.setpoint[0], tick.restored) == ("tripped", 41, None)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:40] + bytes(9) + b[49:]]
)
def test_damaged_files_are_set_aside_and_the_trip_stays_latched(tmp_path, first, damage):
    files = StateFiles(first.config)
    for path in (files.trip, files.targets, files.learned):
        path.write_bytes(damage(path.read_bytes()))
    damaged = sorted([files.targets.read_bytes(), files.learned.read_bytes()])
    second = tclab(tmp_path)
    with capture_logs() as logs:
        assert second.run(1, stateful=True)["mode"] == "tripped"
    assert [entry["log_level"] for entry in logs] == ["warning"] * 2
    assert sorted(path.read_bytes() for path in files.folder.glob("*.aside-*")) == damaged
    assert second.ticks[0].targets.setpoint[0] == 45


def test_state_from_another_period_is_set_aside(tmp_path, first):
    second = tclab(tmp_path, ("period = 10.0", "period = 10.01"))
    with capture_logs() as logs:
        second.run(1, stateful=True)
    assert [entry["cause"] for entry in logs] == ["period was 10.0, and is now 10.01"] * 2


def test_simulate_reads_and_writes_no_state(nzpc, tmp_path, first):
    before = {path: path.read_bytes() for path in first.config.state_dir.iterdir()}
    assert nzpc("simulate", first.config.path, "--json").finish().json()["mode"] == "auto"
    assert {path: path.read_bytes() for path in first.config.state_dir.iterdir()} == before


def test_reset_clears_the_latch_of_a_stopped_daemon(nzpc, first):
    daemon = nzpc("run", first.config.path)
    daemon.wait_for("above its trip_max")
    assert "nzpc reset" in daemon.finish(1, signal.SIGTERM).stderr
    assert first.trip in nzpc("reset", first.config.path, "--targets").finish().stdout
    files = StateFiles(first.config)
    assert files.load_trip() is None and not files.targets.exists() and files.learned.exists()


def test_the_state_loads_after_each_of_fifty_kills(nzpc, tmp_path):
    often = ("start =", "save_every = 0.001\nstart =")
    bench, rng = Bench(tmp_path, often, example="cstr-paper"), random.Random(0)
    files = StateFiles(bench.config)

    def saved():
        return files.learned.exists() and files.learned.stat().st_mtime_ns

    for _ in range(50):
        before, daemon = saved(), nzpc("run", bench.config.path)
        wait_until(lambda: saved() != before)  # noqa: B023
        time.sleep(rng.uniform(0, 0.03))
        daemon.finish(-signal.SIGKILL, signal.SIGKILL)
        assert files.load_learned(bench.controller.restore)
    assert not list(files.folder.glob("*.aside-*"))


def test_a_state_folder_that_cannot_be_made_is_named(nzpc, tmp_path):
    config = edited_example(tmp_path, "cstr", ("start =", 'state_dir = "cstr.csv/state"\nstart ='))
    assert "set state_dir" in nzpc("run", config).finish(1).stderr
