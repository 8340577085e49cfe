"""What was written against a release, or stored by it, still works."""

import asyncio
import json
import shutil
import signal
from pathlib import Path

import pytest

from nzpc_daemon.assemble import build_controller
from nzpc_daemon.config import load_config
from nzpc_daemon.persist import StateFiles, StateWriter
from nzpc_daemon.record.recorder import Recorder
from nzpc_daemon.service import build_loop
from nzpc_daemon.system.clock import VirtualClock
from nzpc_daemon.system.realtime import Slack
from tests.daemon.record.support import replayed
from tests.releases.interface import interface

FOLDER = Path(__file__).parent
RELEASES = ["0.1.0", "d9baef7"]  # the second also called itself 0.1.0, so it goes by its commit
EARLIER_METHOD = {"0.1.0", "d9baef7"}  # those whose `adaptive` is not today's


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


def test_every_name_parameter_flag_and_key_is_still_there(release):
    now = interface()
    for name, before in json.loads((FOLDER / release / "interface.json").read_text()).items():
        assert name in now
        positional = [p for p in before if not p.startswith("*")]
        assert [p.rstrip("=") for p in now[name][: len(positional)]] == [p.rstrip("=") for p in positional], (
            name
        )
        assert all(p in now[name] or f"{p}=" in now[name] for p in before), name
        added = [p for p in now[name] if p not in before and p.rstrip("=") not in before]
        assert all(p.endswith("=") for p in added), f"{name} needs {added}"


@pytest.fixture
def rig(release, tmp_path, monkeypatch):
    """A TCLab that learned for 300 ticks, was given targets, and was then tripped."""
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    shutil.copytree(FOLDER / release / "tclab", tmp_path, dirs_exist_ok=True)
    return tmp_path / "rig.toml"


def test_its_state_is_taken_up(nzpc, rig):
    run = nzpc("run", rig, "--json")
    run.wait_for("set by command halt")
    run.finish(1, signal.SIGTERM)
    assert run.json()["mode"] == "tripped"
    assert "set aside" not in run.stderr and not list(rig.parent.glob("state/*aside*"))


def test_its_record_is_exported_reported_and_replayed(nzpc, rig, release):
    nzpc("export", rig, "--out", "run.csv").finish()
    assert len((rig.parent / "run.csv").read_text().splitlines()) == 1 + 305
    nzpc("report", rig, "--out", "run.html").finish()
    assert "set by a command" in (rig.parent / "run.html").read_text()
    verdict = nzpc("replay", rig, "--json").finish().json()
    assert (verdict["same"], verdict["differences"]) == (True, 0)
    if release in EARLIER_METHOD:
        assert verdict["compared"] == 0
        assert verdict["earlier_method"] >= 300 and "an earlier method made it" in verdict["notes"][0]
        assert "an earlier method" in nzpc("replay", rig).finish().stdout
    else:
        assert verdict["compared"] >= 300 and verdict["earlier_method"] == 0


def test_its_learned_samples_are_kept(rig):
    config, y = load_config(rig), [45.0, 38.0]
    fresh, taught = (build_controller(config, []) for _ in range(2))
    assert StateFiles(config).load_learned(taught.restore)
    assert taught.step(y).quality.samples > fresh.step(y).quality.samples + 290


def test_its_record_takes_a_new_run_that_starts_from_the_migrated_state_and_replays(rig, release):
    config = load_config(rig)
    for file in rig.parent.glob("state/*.trip"):
        file.unlink()
    loop = build_loop(config, VirtualClock(config.period), sinks := [])
    record = rig.parent / "state/tclab-sim.record.sqlite"
    sinks.append(recorder := Recorder(record, config, loop.controller, None, []))
    writer = StateWriter(StateFiles(config), Slack())
    asyncio.run(loop.run(20, writer))
    recorder.close()
    assert not writer.close() and not list(rig.parent.glob("state/*aside*"))
    assert loop.summary.as_dict()["mode"] == "auto"
    assert loop.controller.step([45.0, 38.0]).quality.samples > 600 + 290  # the data, and what it learned
    verdict = replayed(record)
    assert verdict.differences == 0 and verdict.compared + verdict.earlier_method >= 320
    if release in EARLIER_METHOD:
        assert (verdict.compared, verdict.largest) == (20, None)


def test_its_record_of_the_papers_method_replays(tmp_path):
    verdict = replayed(shutil.copy(FOLDER / "0.1.0" / "cstr-paper.sqlite", tmp_path))
    assert verdict.compared > 0 == verdict.differences == verdict.earlier_method
