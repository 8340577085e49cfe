import re
import shlex
from types import SimpleNamespace

import numpy as np

from nzpc import Episode
from nzpc_daemon.assess import advice
from nzpc_daemon.config import load_config
from nzpc_daemon.data import Channel, Layout
from nzpc_daemon.data.ranges import misfits
from tests.support import ROOT


def evidence(config, ticks):
    episodes = [Episode(np.zeros((ticks + 1, 1)), np.zeros((ticks, 1)))]
    return SimpleNamespace(config=load_config(config), episodes=episodes)


def test_the_advised_command_runs_as_it_is_written(tmp_path, nzpc, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (config := tmp_path / "my rig.toml").write_bytes((ROOT / "config" / "tclab-sim.toml").read_bytes())
    (tmp_path / "my rig-2.csv").write_text("taken")
    flags, command = re.findall("`(.+?)`", advice.longer_recording(evidence(config, 100)))
    nzpc(*shlex.split(f"{command} {flags}")[1:]).finish()
    rows = (tmp_path / "my rig-3.csv").read_text().splitlines()[1:]
    assert flags == f"--ticks {len(rows)}"


def test_no_recording_is_advised_that_a_file_may_not_hold():
    assert "Set period to" in advice.longer_recording(evidence("tclab-sim", 300_000))


def test_advised_limits_differ_where_the_data_lies_far_from_zero():
    layout = Layout([Channel("y")], [Channel("u", min=0, max=2000)])
    (misfit,) = misfits([Episode(np.zeros((3, 1)), np.array([[1000.1], [1000.5]]))], layout)
    assert "about 999.7 and 1000.9." in misfit.message
