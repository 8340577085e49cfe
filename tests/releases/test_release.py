"""What was written against a release, or stored by it, still works."""

import json
import shutil
import signal
from pathlib import Path

import pytest

from tests.releases.interface import interface

RELEASE = Path(__file__).with_name("0.1.0")


def test_every_name_parameter_flag_and_key_is_still_there():
    now = interface()
    for name, before in json.loads((RELEASE / "interface.json").read_text()).items():
        assert name in now
        positional = [p for p in before if not p.startswith("*")]
        assert [p.rstrip("=") for p in now[name][: len(positional)]] == [p.rstrip("=") for p in positional], (
            name
        )
        assert all(p in now[name] or f"{p}=" in now[name] for p in before), name
        added = [p for p in now[name] if p not in before and p.rstrip("=") not in before]
        assert all(p.endswith("=") for p in added), f"{name} needs {added}"


@pytest.fixture
def rig(tmp_path):
    """A TCLab that learned for 300 ticks, was given targets, and was then tripped."""
    shutil.copytree(RELEASE / "tclab", tmp_path, dirs_exist_ok=True)
    return tmp_path / "rig.toml"


def test_its_state_is_taken_up(nzpc, rig):
    run = nzpc("run", rig, "--json")
    run.wait_for("set by command halt")
    run.finish(1, signal.SIGTERM)
    assert run.json()["mode"] == "tripped"
    assert "set aside" not in run.stderr and not list(rig.parent.glob("state/*aside*"))


def test_its_record_is_exported_reported_and_replayed(nzpc, rig):
    nzpc("export", rig, "--out", "run.csv").finish()
    assert len((rig.parent / "run.csv").read_text().splitlines()) == 1 + 305
    nzpc("report", rig, "--out", "run.html").finish()
    assert "set by command halt" in (rig.parent / "run.html").read_text()
    assert nzpc("replay", rig, "--json").finish().json()["differences"] == 0
