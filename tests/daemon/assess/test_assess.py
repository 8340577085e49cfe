import sys

import numpy as np
import pytest

from nzpc import Episode
from nzpc_daemon.assess import gather, judge, passed
from nzpc_daemon.assess.holdout import MOST_TICKS, folds, steps
from nzpc_daemon.cli.assess import assess
from nzpc_daemon.config import load_config
from nzpc_daemon.errors import UsageError
from tests.support import ROOT

LOGS = ROOT.parent / "shared" / "data" / "tclab"
needs_logs = pytest.mark.skipif(not LOGS.is_dir(), reason=f"the real TCLab logs are not in {LOGS}")


def record(path, *, delay=0, pole=0.8, seed=0, rows=1200, noise=0.02):
    """A lag with a steady gain of 2. `twin` copies the heater, and `fan` never moves."""
    rng = np.random.default_rng(seed)
    u, y = np.repeat(rng.uniform(0, 10, rows // 4), 4), np.full(rows, 10.0)
    for k in range(rows - 1):
        y[k + 1] = pole * y[k] + 2 * (1 - pole) * u[max(k - delay, 0)]
    columns = [np.arange(rows), y + rng.uniform(-noise, noise, rows), u, u, np.full(rows, 3)]
    np.savetxt(path, np.transpose(columns), delimiter=",", header="time,level,heater,twin,fan")
    return path


def rig(folder, sensor="min = 0\nmax = 20\nsetpoint = 10", horizon=10, more=""):
    (folder / "rig.toml").write_text(
        f"period = 1\n[sensors.level]\n{sensor}\n[actuators.heater]\nmin = 0\nmax = 10\n{more}\n"
        f'[controller]\nhorizon = {horizon}\ndata = "data.csv"\n'
    )
    return folder / "rig.toml"


def test_good_data_passes_with_the_plants_gain_and_dead_time(tmp_path, nzpc):
    record(tmp_path / "data.csv", delay=3)
    result = nzpc("assess", rig(tmp_path), "--json").finish().json()
    assert result["ok"]
    assert result["findings"] == []
    assert result["dead_time"] == {"heater": 3}
    assert result["steady_gain"]["level"]["heater"] == pytest.approx(2, rel=0.03)
    assert len(result["coverage"]) == len(result["half_width"]["level"]) == 10
    assert result["samples"] == 1199
    assert result["held_out"] == 1199 - 5 * 12  # the first ticks of each block only fill the past


def test_the_report_names_a_constant_column_and_draws_the_plot(tmp_path, nzpc):
    record(tmp_path / "data.csv")
    config = rig(tmp_path, more="[actuators.fan]\nmin = 0\nmax = 5")
    command = nzpc("assess", config, "--plot", "fit.png").finish()
    assert "fan is constant at 3" in command.stdout
    assert "Not good enough" in command.stdout
    assert command.stderr == ""
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("plant", "config", "check", "words", "ok"),
    [
        ({"delay": 6}, {"horizon": 5}, "dead_time", "heater has a dead time of 6 ticks", False),
        ({"pole": 0.99}, {"horizon": 3}, "response", "level makes 3%", True),
        ({}, {"sensor": "min = 9.99\nmax = 10.01"}, "tube", "does not fit", False),
        ({}, {"sensor": "max = 20\nsetpoint = 20"}, "setpoint", "would aim at about 19.", True),
        ({}, {"sensor": "setpoint = 50"}, "extrapolation", "never reaches", True),
        ({}, {"sensor": "max = 12"}, "limits", "level is outside its limits (at most 12)", True),
        ({}, {"more": "[actuators.twin]\nmin = 0\nmax = 10"}, "excitation", "twin moves too little", False),
        ({}, {"more": "[disturbances.fan]"}, "constant", "fan is constant at 3", False),
    ],
)
def test_each_shortcoming_is_named(tmp_path, plant, config, check, words, ok):
    data = record(tmp_path / "data.csv", rows=600, **plant)
    loaded = load_config(rig(tmp_path, **config), devices=False)
    findings = judge(gather(loaded, [data], None, lambda done, total: None))
    assert any(f.check == check and words in f.message for f in findings), findings
    assert passed(findings) == ok, findings


def test_a_rig_that_behaves_otherwise_fails_on_coverage(tmp_path, nzpc):
    record(tmp_path / "data.csv")
    other = record(tmp_path / "other.csv", pole=0.3, delay=2, seed=1, rows=60)
    result = nzpc("assess", rig(tmp_path), "--validate", other, "--json").finish().json()
    assert not result["ok"]
    assert "coverage" in [finding["check"] for finding in result["findings"]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--data", "absent.csv"), "absent.csv: there is no such file"),
        (("--data", "short.csv"), "short.csv: the data is too short"),
        (("--validate", "short.csv"), "--validate short.csv: the held-out data has no unbroken stretch"),
        (("--validate", "data.csv"), "which is learned from"),
        (("--plot", "data.csv"), "must end in one of .png"),
    ],
)
def test_no_assessment_exits_2_with_the_cause(tmp_path, nzpc, arguments, message):
    record(tmp_path / "data.csv", rows=200)
    record(tmp_path / "short.csv", rows=8)
    assert message in nzpc("assess", rig(tmp_path), *arguments).finish(2).stderr


def test_the_plot_asks_for_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(UsageError, match=r"\.\[plot\]"):
        assess("cstr-paper", plot=tmp_path / "fit.png")


def numbered(lengths):
    """Episodes whose inputs count the steps."""
    starts = np.cumsum([0, *lengths])
    return [
        Episode(np.zeros((n + 1, 1)), np.arange(s, s + n)[:, None])
        for s, n in zip(starts, lengths, strict=False)
    ]


@pytest.mark.parametrize("lengths", [[1003], [10] * 47, [700, 5, 300]])
def test_each_step_is_held_out_once_and_never_learned_from_then(lengths):
    held = []
    for rest, block in folds(numbered(lengths)):
        learned, predicted = ([int(u) for e in part for u in e.u.ravel()] for part in (rest, block))
        assert sorted(learned + predicted) == list(range(sum(lengths)))
        held += predicted
    assert held == list(range(sum(lengths)))


def test_short_episodes_stay_whole_and_long_data_is_thinned():
    assert {len(e) for _, block in folds(numbered([10] * 47)) for e in block} == {10}
    assert sum(steps(block) for _, block in folds(numbered([200_000]))) == MOST_TICKS


def tclab(folder, period, sensors, actuators):
    text = f"period = {period}\n[controller]\nhorizon = 10\n"
    for number, (sensor, actuator) in enumerate(zip(sensors, actuators, strict=True), 1):
        text += f'[sensors.T{number}]\ncolumn = "{sensor}"\nmax = 85\n'
        text += f'[actuators.Q{number}]\ncolumn = "{actuator}"\nmin = 0\nmax = 100\n'
    (folder / "tclab.toml").write_text(text)
    return folder / "tclab.toml"


def assert_tight_and_honest(result):
    assert result["coverage"][0] >= 0.99
    assert result["coverage"][9] >= 0.95
    for sensor in ("T1", "T2"):
        for step in (0, 9):
            assert result["half_width"][sensor][step] <= 3 * result["largest_error"][sensor][step]


@needs_logs
@pytest.mark.parametrize("other", ["tclab_sin_5_50_run_3.csv", "tclab_sin_2_50_run_2.csv"])
def test_the_tube_holds_another_real_run(tmp_path, nzpc, other):
    config, data = tclab(tmp_path, 1, ("T1", "T2"), ("Q1", "Q2")), LOGS / "tclab_sin_5_50_run_2.csv"
    result = nzpc("assess", config, "--data", data, "--validate", LOGS / other, "--json").finish().json()
    assert any("Q2 is constant" in finding["message"] for finding in result["findings"])
    assert_tight_and_honest(result)


@needs_logs
def test_the_tube_holds_the_rest_of_a_real_run(tmp_path, nzpc):
    header, *rows = (LOGS / "tclab_mimo_random_3s.csv").read_text().splitlines(keepends=True)
    (tmp_path / "first.csv").write_text("".join([header, *rows[:140]]))
    (tmp_path / "rest.csv").write_text("".join([header, *rows[140:]]))
    config = tclab(tmp_path, 3, ("Temperature 1", "Temperature 2"), ("Heater 1", "Heater 2"))
    command = nzpc("assess", config, "--data", "first.csv", "--validate", "rest.csv", "--json")
    assert_tight_and_honest(command.finish().json())
