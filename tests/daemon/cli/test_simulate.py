import asyncio
import signal

import numpy as np
import pytest

from nzpc_daemon.config import load_config
from nzpc_daemon.runtime.summary import Durations
from nzpc_daemon.service import build_loop
from nzpc_daemon.system.clock import VirtualClock
from tests.support import ROOT, edited_example, wait_until


def simulate(source, seed, ticks=150):
    config = load_config(source)
    loop = build_loop(config, VirtualClock(config.period), seed=seed)
    asyncio.run(loop.run(ticks))
    return loop.summary.as_dict()


def test_the_paper_scenario_over_twenty_seeds():
    runs = [simulate("cstr-paper", seed) for seed in range(20)]
    for run in runs:
        assert (run["ticks"], run["violations"], run["fallbacks"], run["relaxed"]) == (150, 0, 0, 0)
        assert run["containment"] == 1
    assert np.mean([run["cost"] for run in runs]) <= 10_930


@pytest.mark.parametrize("example", ["cstr", "tclab-sim", "quadruple-tank-sim", "ph-sim"])
def test_each_adaptive_example_works_as_shipped(example):
    run = simulate(example, seed=0, ticks=450)
    assert (run["mode"], run["violations"], run["fallbacks"]) == ("auto", 0, 0)
    assert run["containment"] > 0.99


def test_the_reactor_can_follow_its_whole_schedule(nzpc, tmp_path):
    nzpc("simulate", "cstr", "--ticks", 1200, "--out", "run.csv").finish()
    time, u2 = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1, usecols=(0, 4), unpack=True)
    assert np.mean(np.abs(u2[time > 1]) > 2.99) < 0.1


def test_the_model_based_baseline_runs_on_a_simulated_plant(tmp_path):
    run = simulate(edited_example(tmp_path, "cstr-paper", ('"paper"', '"rmpc-zono"')), seed=0)
    assert (run["violations"], run["fallbacks"]) == (0, 0)
    assert run["cost"] < 12_000  # 30,420 without control


def test_the_same_seed_gives_the_same_csv_which_is_valid_data(nzpc, tmp_path):
    (tmp_path / "b.csv").write_text("an older file\n")
    seeds = {"a.csv": 3, "b.csv": 3, "c.csv": 4}
    started = [nzpc("simulate", "cstr-paper", "--seed", s, "--out", f, cold=True) for f, s in seeds.items()]
    for command in started:
        command.finish()
    a, b, c = ((tmp_path / name).read_bytes() for name in seeds)
    assert a == b != c
    assert a.startswith(b"time,y1,y2,u1,u2,") and a.count(b"\n") == 151
    config = edited_example(tmp_path, "cstr-paper", ('"cstr-paper.csv"', '"cstr-paper.csv", "a.csv"'))
    assert simulate(config, seed=0, ticks=5)["ticks"] == 5


def test_the_cost_is_that_of_the_recorded_run(nzpc, tmp_path):
    nzpc("simulate", "cstr-paper", "--ticks", 21, "--seed", 0, "--out", "run.csv").finish()
    rows = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1, usecols=range(1, 5))
    cost = 5 * (rows[1:, :2] ** 2).sum() + 0.02 * ((rows[:-1, 2:] - [0, 0.007]) ** 2).sum()
    assert simulate("cstr-paper", seed=0, ticks=20)["cost"] == pytest.approx(cost)


def test_an_interrupted_simulation_keeps_its_rows(nzpc, tmp_path):
    out = tmp_path / "run.csv"
    command = nzpc("simulate", "cstr-paper", "--ticks", 10**9, "--out", out, "--json")
    wait_until(lambda: out.exists() and out.stat().st_size)
    ticks = command.finish(1, signal.SIGINT).json()["ticks"]
    assert len(out.read_text().splitlines()) == ticks + 1


def test_real_devices_are_not_simulated(nzpc):
    assert "devices.reactor.driver" in nzpc("simulate", "cstr-modbus").finish(2).stderr


def test_out_never_overwrites_the_data(nzpc, tmp_path):
    config = edited_example(tmp_path, "cstr-paper")
    nzpc("simulate", config, "--out", "cstr-paper.csv").finish(2)
    assert (tmp_path / "cstr-paper.csv").read_bytes() == (ROOT / "config/cstr-paper.csv").read_bytes()


def test_init_writes_a_working_example_and_never_overwrites(nzpc, tmp_path):
    nzpc("init", "cstr-paper", "lab/rig.toml").finish()
    config = tmp_path / "lab/rig.toml"
    assert simulate(config, seed=0, ticks=5)["ticks"] == 5
    config.write_text("my edits")
    assert "already exists" in nzpc("init", "cstr-paper", config).finish(2).stderr
    assert config.read_text() == "my edits"


def test_percentiles_are_right_to_one_percent():
    samples, durations = np.random.default_rng(0).lognormal(-8, 1, 20_000), Durations()
    for seconds in samples:
        durations.add(seconds)
    expected = np.percentile(samples * 1e6, [50, 99, 100])
    assert list(durations.microseconds().values()) == pytest.approx(expected, rel=0.01)
