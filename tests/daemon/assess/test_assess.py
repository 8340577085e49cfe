import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

from nzpc import Episode
from nzpc_daemon.assemble import build_controller
from nzpc_daemon.assess import gather, judge, passed
from nzpc_daemon.assess.holdout import MOST_TICKS, folds, steps
from nzpc_daemon.assess.lateness import late_shares
from nzpc_daemon.cli.assess import assess
from nzpc_daemon.config import load_config
from nzpc_daemon.errors import UsageError
from tests.support import ROOT

LOGS = ROOT.parent / "shared" / "data" / "tclab"
needs_logs = pytest.mark.skipif(not LOGS.is_dir(), reason=f"the real TCLab logs are not in {LOGS}")


def record(path, *, delay=0, pole=0.8, seed=0, rows=1200, noise=0.02, late=0, scale=1):
    """A lag with a steady gain of 2. `twin` copies the heater, and `fan` never moves."""
    rng = np.random.default_rng(seed)
    u, y = np.repeat(rng.uniform(0, 10, rows // 4), 4), np.full(rows, 10.0)
    for k in range(rows - 1):
        y[k + 1] = pole * y[k] + 2 * (1 - pole) * u[max(k - delay, 0)]
    columns = [
        np.arange(rows),
        y + rng.uniform(-noise, noise, rows),
        scale * np.roll(u, late),
        u,
        np.full(rows, 3),
    ]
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
    assert 1000 < result["held_out"] < 1199  # the first ticks of each block only fill the past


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
        ({"scale": 1e-3}, {}, "range", "of its range (0 to 10)", False),
        ({"scale": 100}, {}, "range", "far beyond its limits", False),
        ({}, {"sensor": "max = 1"}, "range", "100% of that is outside its limits", False),
        ({}, {"sensor": "min = 9.99\nmax = 10.01"}, "tube", "does not fit", False),
        ({}, {"sensor": "max = 20\nsetpoint = 20"}, "setpoint", "Move the set-point to 19.", True),
        ({}, {"sensor": "setpoint = 50"}, "extrapolation", "takes about heater=25", True),
        ({}, {"sensor": "setpoint = 19.9"}, "extrapolation", "--centre heater=9.9", True),
        ({}, {"sensor": "max = 12"}, "limits", "level is outside its limits (at most 12)", True),
        (
            {},
            {"more": "[actuators.twin]\nmin = 0\nmax = 10"},
            "excitation",
            "It moves in step with heater",
            False,
        ),
        ({}, {"more": "[disturbances.fan]"}, "constant", "fan is constant at 3", True),
    ],
)
def test_each_shortcoming_is_named(tmp_path, plant, config, check, words, ok):
    data = record(tmp_path / "data.csv", rows=600, **plant)
    findings = findings_of(rig(tmp_path, **config), data)
    assert any(f.check == check and words in f.message for f in findings), findings
    assert passed(findings) == ok, findings


def findings_of(config, data):
    return judge(gather(load_config(config, devices=False), [data], None, lambda done, total: None))


def with_cells(path, cells):
    table = np.loadtxt(path, delimiter=",")
    for row, value in cells.items():
        table[row, 1] = value
    np.savetxt(path, table, delimiter=",", header="time,level,heater,twin,fan")
    return path


@pytest.mark.parametrize("sensor", ["max = 25\nsetpoint = 10", "min = -1", "setpoint = 10"])
def test_a_tube_that_leaves_no_room_fails_whatever_the_limits(tmp_path, sensor):
    evidence = gather(
        load_config(rig(tmp_path, sensor), devices=False),
        [record(tmp_path / "data.csv", rows=300)],
        None,
        lambda done, total: None,
    )
    assert passed(judge(evidence))
    wide = replace(evidence.validation, half_width=evidence.validation.half_width + 30)
    assert [f.check for f in judge(replace(evidence, validation=wide)) if f.level == "problem"] == ["tube"]


@pytest.mark.parametrize(
    ("found", "check", "words"),
    [
        ({"delays": (28,)}, "dead_time", "Set period to 5 in place of 1"),
        ({"steady_gain": np.array([[160.0]])}, "response", "Set period to 10 in place of 1"),
        (
            {"steady_gain": np.array([[60.0]])},
            "response",
            "Record 1,500 ticks (25 min) in place of these 299",
        ),
        ({"authority": 2.0}, "authority", "Set period to 10 in place of 1"),
        ({"excitation": np.array([0.5])}, "excitation", "`--ticks 700`"),
    ],
)
def test_advice_has_numbers(tmp_path, found, check, words):
    evidence = gather(
        load_config(rig(tmp_path), devices=False), [record(tmp_path / "data.csv", rows=300)], None, print
    )
    (finding,) = judge(replace(evidence, model=replace(evidence.model, **found)))
    assert finding.check == check and words in finding.message


def test_a_larger_amplitude_is_advised_where_there_is_room_for_one(tmp_path):
    data = record(tmp_path / "data.csv", rows=300, scale=0.1)
    evidence = gather(load_config(rig(tmp_path), devices=False), [data], None, print)
    (finding,) = judge(replace(evidence, model=replace(evidence.model, excitation=np.array([0.5]))))
    assert "heater moved by ±0.5; record with `--amplitude heater=4`" in finding.message


def test_a_spike_costs_the_tube_nothing_and_is_named(tmp_path, nzpc):
    config = rig(tmp_path)
    clean = nzpc("assess", config, "--data", record(tmp_path / "a.csv", rows=300), "--json")
    with_cells(record(tmp_path / "data.csv", rows=300), {150: -50})
    result, clean = nzpc("assess", config, "--json").finish().json(), clean.finish().json()
    assert result["ok"] and "spike of -50 in level, on line 152" in result["notes"][0]
    assert result["half_width"]["level"][-1] < 1.5 * clean["half_width"]["level"][-1]


def test_late_actuators_are_mended_by_the_key_that_the_advice_names(tmp_path):
    data = record(tmp_path / "data.csv", rows=400, late=1)
    (late,) = (finding for finding in findings_of(rig(tmp_path), data) if finding.check == "late")
    assert "heater already shows in level on its own row" in late.message
    assert findings_of(rig(tmp_path, more="[data]\nactuators_late = true"), data) == []


@pytest.mark.parametrize("gain", [0.3, 1.5])
def test_feedback_is_not_taken_for_lateness(gain):
    rng = np.random.default_rng(0)
    y, u, level = np.zeros((1000, 1)), np.zeros((1000, 1)), 0.0
    for k in range(1000):
        y[k] = level + rng.normal(0, 0.1)
        u[k] = gain * (k // 100 % 2 - y[k]) + rng.normal(0, 0.05)
        level = 0.8 * level + 0.4 * u[k, 0]
    assert not late_shares([Episode(y, u)]).any()


@pytest.mark.parametrize(
    ("name", "late"),
    [
        ("glass-furnace", True),
        ("evaporator", True),
        ("hair-dryer", False),
        ("hydraulic-arm", False),
        ("ball-beam", False),
    ],
)
def test_lateness_in_real_logs(name, late):
    if not (path := ROOT.parent / "shared" / "logs" / name / "fit.csv").exists():
        pytest.skip(f"the real log is not at {path}")
    y, u = np.split(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:], [path.read_text().count("y")], axis=1)
    assert late_shares([Episode(y, u)]).any() == late


def test_a_period_that_is_far_too_short_gets_a_longer_one_and_not_the_same_recording(tmp_path):
    findings = findings_of(rig(tmp_path), record(tmp_path / "data.csv", rows=600, pole=0.9995, noise=0.1))
    said = " ".join(finding.message for finding in findings)
    assert float(re.search(r"Set period to (\S+) in place of 1,", said)[1]) >= 5
    assert not re.search("horizon|nzpc excite|--amplitude|--ticks 600", said)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda k, row: [k / 60, *row[1:]], 'with "min", there is a row every 1 s'),
        (lambda k, row: [k + 5 * (k // 6), *row[1:]], "because its time jumps before 33 lines"),
        (lambda k, row: [k, row[1] if k % 7 else np.nan, *row[2:]], "because level has no value on 29 lines"),
    ],
)
def test_too_short_gives_way_to_the_real_cause(tmp_path, spoil, cause):
    data, config = record(tmp_path / "data.csv", rows=200), load_config(rig(tmp_path), devices=False)
    rows = [spoil(k, row) for k, row in enumerate(np.loadtxt(data, delimiter=","))]
    np.savetxt(data, rows, delimiter=",", header="time,level,heater,twin,fan")
    for load in (lambda: gather(config, [data], None, print), lambda: build_controller(config, [])):
        with pytest.raises(UsageError, match=cause) as refusal:
            load()
        assert "too short" not in str(refusal.value)


def test_a_run_also_leaves_out_spikes_and_refuses_fractions_for_percent(tmp_path, nzpc):
    config = shutil.copy(ROOT / "config" / "tclab-sim.toml", tmp_path)
    table = np.loadtxt(ROOT / "config" / "tclab-sim.csv", delimiter=",", skiprows=1, usecols=range(5))
    table[:, 1:3] += 273.15
    table[100, 1] = 0
    np.savetxt(tmp_path / "tclab-sim.csv", table, delimiter=",", header="time,T1 (K),T2 (K),Q1,Q2")
    said = nzpc("simulate", config, "--ticks", 3).finish().stderr
    assert "converted T1 from K to °C" in said and "in T1, on line 102" in said
    table[:, 3] /= 100
    np.savetxt(tmp_path / "tclab-sim.csv", table, delimiter=",", header="time,T1 (K),T2 (K),Q1,Q2")
    assert "looks like a fraction" in nzpc("simulate", config, "--ticks", 3).finish(2).stderr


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


def assert_tight_and_honest(result, times=3):
    assert result["coverage"][0] >= 0.99
    assert result["coverage"][9] >= 0.95
    for sensor in ("T1", "T2"):
        for step in (0, 9):
            assert result["half_width"][sensor][step] <= times * result["largest_error"][sensor][step]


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
    assert_tight_and_honest(command.finish().json(), 7)  # a fit on so few rows gets a wide margin
