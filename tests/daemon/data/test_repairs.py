"""Spikes, words, gaps, and values that are logged only on change."""

import numpy as np
import pytest
from scipy.signal import lfilter

from nzpc import DataError
from nzpc_daemon.assess.lateness import late_shares
from nzpc_daemon.config import load_config
from nzpc_daemon.data import Channel, Layout, read_file
from tests.daemon.data.logs import U, Y, assert_is_the_run, log, plain, read, run


def changed(values, cells):
    values = values.copy()
    for row, value in cells.items():
        values[row] = value
    return values


def steps(recording):
    return sum(map(len, recording.episodes))


def readings(recording):
    return np.concatenate([episode.y.ravel() for episode in recording.episodes])


@pytest.mark.parametrize(
    ("cells", "lines"),
    [
        *(({50: value}, "line 52") for value in (0, 85, -127, -9999, 1e20, Y[50] + 5, 10 * Y[50])),
        ({0: 85}, "line 2"),
        ({119: 0}, "line 121"),
        ({50: 0, 51: 0.3}, "lines 52 and 53"),
        ({20: 0, 60: 850, 90: 70}, "lines 22, 62 and 92"),
        (dict.fromkeys(range(40, 52), 0), "lines 42, 43, 44, 45, 46, 47, 48, 49, 50, 51 and 2 more"),
        (dict.fromkeys(range(100, 120), -127), "and 10 more"),
    ],
)
def test_spikes_are_left_out_and_named(tmp_path, cells, lines):
    recording = read(tmp_path, plain(changed(Y, cells)))
    assert "spike" in recording.notes[0] and recording.notes[0].endswith(lines)
    assert Y.min() <= readings(recording).min() and readings(recording).max() <= Y.max()
    assert steps(recording) >= len(Y) - 1 - 2 * len(cells)


@pytest.mark.parametrize(("row", "size"), [(145, 5), (150, 60)], ids=["at rest", "before a step"])
def test_a_spike_is_found_on_a_rig_that_settles_within_a_tick(tmp_path, row, size):
    y, u = run(300, pole=0.1)
    recording = read(tmp_path, plain(changed(y, {row: y[row] + size}), u))
    assert recording.notes[0].endswith(f"in T1, on line {row + 2}")


def test_spikes_can_be_kept(tmp_path):
    assert_is_the_run(read(tmp_path, plain(y := changed(Y, {50: 0})), keep_spikes=True), y)


@pytest.mark.parametrize("value", [-9999, 577])
def test_an_actuators_glitch_within_a_level_costs_nothing(tmp_path, value):
    row = np.flatnonzero((U[2:] == U[:-2]) & (U[1:-1] == U[2:]))[20] + 1
    recording = read(tmp_path, plain(u=changed(U, {row: value})))
    assert recording.notes[0] == f"left out a spike of {value} in Q1, on line {row + 2}"
    assert_is_the_run(recording)


def test_a_pulse_that_the_rig_never_felt_is_a_glitch(tmp_path):
    y, u = run(300)
    row = np.flatnonzero((u[2:] == u[:-2]) & (u[2:] > 50))[30] + 1
    recording = read(tmp_path, plain(y, pulsed := changed(u, {row: 0})))
    assert recording.notes[0] == f"left out a spike of 0 in Q1, on line {row + 2}"
    assert_is_the_run(recording, y, u)
    felt = y + lfilter([0, 0.04], [1, -0.9], pulsed - u)
    assert_is_the_run(read(tmp_path, plain(felt, pulsed)), felt, pulsed)


def test_a_disturbance_loses_its_glitch_and_keeps_its_pulse(tmp_path):
    d = 21 + np.random.default_rng(0).normal(0, 0.02, len(Y)).round(3) + 5 * (np.arange(len(Y)) == 30)
    y, d[80] = Y + lfilter([0, 2], [1, -0.9], d - 21), -50
    (tmp_path / "log").write_text(log("time,T1,Q1,d", lambda k, s, y, u, **_: f"{s},{y},{u},{d[k]}", y))
    recording = read_file(tmp_path / "log", Layout([Channel("T1")], [Channel("Q1")], [Channel("d")]), 10)
    assert recording.notes[0] == "left out a spike of -50 in d, on line 82"


def true_signals(seed):
    rng, k = np.random.default_rng(seed), np.arange(400)
    noise, (_, levels) = rng.normal(0, 0.02, len(k)), run(len(k), seed)
    pulses, step, relay = 80.0 * (k % 130 == 60), 50.0 * (k > 200), 100.0 * (k % 17 == 0)
    return {
        "a step": (lfilter([0, 1], [1], step) + noise, step),
        "a load step": (10 * (k > 100) - 10 * (k > 300) + noise, step),
        "a load that is soon made up for": (lfilter([10], [1, -0.6], k == 100) + noise, step),
        "pulses": (lfilter([0, 1], [1, -0.1], pulses) + noise, pulses),
        "pulses after a dead time": (lfilter([0] * 20 + [1], [1], pulses) + noise, pulses),
        "a relay's ripple": (lfilter([0, 0.1], [1, -0.3], relay) + noise, relay),
        "a resonance": (lfilter([0, 1], [1, 1.2, 0.7], step) + noise, step),
        "a coarse sensor": run(len(k), seed, pole=0.99, resolution=1),
        "a noisy sensor": run(len(k), seed, noise=5),
        "noise with long tails": (rng.laplace(size=len(k)), levels),
        "a slow sensor": (np.repeat(run(len(k), seed)[0][::8], 8), levels),
        "a start from far away": (lfilter([0, 0.5], [1, -0.1], 80 + levels / 20) + noise, 80 + levels / 20),
    }


@pytest.mark.parametrize("kind", true_signals(0))
def test_a_true_signal_loses_no_sample(tmp_path, kind):
    for seed in range(4):
        y, u = true_signals(seed)[kind]
        assert_is_the_run(read(tmp_path, plain(y, u)), y, u, within=1e-12)


@pytest.mark.parametrize("example", ["cstr", "cstr-paper", "ph-sim", "quadruple-tank-sim", "tclab-sim"])
def test_the_examples_lose_no_sample(example):
    config = load_config(example)
    assert read_file(config.data[0], config.layout, config.period).notes == []


@pytest.mark.parametrize("word", ["Bad", "I/O Timeout", "OVLD", "+OVER", "#NAME?", "4x.2", "41.2?"])
def test_a_status_word_is_no_value(tmp_path, word):
    recording = read(tmp_path, log("time,T1,Q1", lambda k, s, y, u, **_: f"{s},{word if k == 50 else y},{u}"))
    assert recording.notes[0] == f"left out {word!r} or other text in T1, on line 52"
    assert steps(recording) >= len(Y) - 3


def test_a_value_of_bad_quality_is_no_value(tmp_path):
    text = log(
        "time,tag,value,quality",
        lambda k, s, y, u, **_: f"{s},T1,{y},{'Bad' if k == 50 else 'Good'}\n{s},Q1,{u},Good",
    )
    assert read(tmp_path, text).notes[0].endswith("in T1, on line 102")


@pytest.mark.parametrize("pole", [0.1, 0.8, 0.99])
def test_a_run_stays_in_one_piece_through_lone_bad_readings(tmp_path, pole):
    y, u = run(600, pole=pole, noise=0.1)
    recording = read(
        tmp_path, log("time,T1,Q1", lambda k, s, y, u, **_: f"{s},{'Bad' if k % 50 == 25 else y},{u}", y, u)
    )
    assert_is_the_run(recording, y, u, within=0.4)


COARSE = run(300, pole=0.97, resolution=0.5)


def on_change(layout):
    y, u = COARSE

    def row(k, s, **_):
        last = k == len(y) - 1
        reading, setting = (v[k] if not k or v[k] != v[k - 1] else "" for v in (y, u))
        if layout == "long":
            cells = (("T1", y[k] if last else reading), ("Q1", setting))
            return "\n".join(f"{s},{tag},{value}" for tag, value in cells if value != "")
        if layout != "blank cells" and (reading, setting) == ("", "") and not last:
            return ""
        return f"{s},{y[k]},{u[k]}" if layout == "whole rows" or last else f"{s},{reading},{setting}"

    return log("time,tag,value" if layout == "long" else "time,T1,Q1", row, y, u)


@pytest.mark.parametrize("layout", ["blank cells", "blank cells and no idle rows", "whole rows", "long"])
def test_values_that_are_logged_on_change_are_held(tmp_path, layout):
    assert_is_the_run(read(tmp_path, on_change(layout)), *COARSE)


def test_a_sign_of_life_among_them_changes_nothing(tmp_path):
    y, u = COARSE

    def row(k, s, **_):
        return f"{s}," + ",".join(str(v[k]) if k % 23 == 0 or v[k] != v[k - 1] else "" for v in (y, u))

    assert_is_the_run(read(tmp_path, log("time,T1,Q1", row, y, u)), y, u)


@pytest.mark.parametrize("lost", ["{s},,{u}", "{s},{y},", ""])
@pytest.mark.parametrize("data", [COARSE, run(300)], ids=["coarse", "fine"])
def test_values_that_were_lost_are_not_held(tmp_path, lost, data):
    gone = np.random.default_rng(0).random(300) < 0.1
    text = log("time,T1,Q1", lambda k, **cells: (lost if gone[k] else "{s},{y},{u}").format(**cells), *data)
    recording = read(tmp_path, text)
    assert len(recording.episodes) > 15
    assert all(note.startswith("split") for note in recording.notes)


def test_rows_that_are_too_far_apart_are_not_taken_for_changes(tmp_path):
    with pytest.raises(DataError, match="a row every 30 s"):
        read(tmp_path, plain(20 + 0.5 * np.arange(120), interval=30))


def test_a_row_of_zeros_is_left_out_as_a_whole(tmp_path):
    recording = read(tmp_path, plain(changed(Y, {50: 0}), changed(U, {50: 0})))
    assert all(episode.u.all() and episode.y.all() for episode in recording.episodes)


def test_nothing_is_held_while_the_logger_is_off(tmp_path):
    header, *rows = on_change("blank cells").splitlines()
    assert len(read(tmp_path, "\n".join([header, *rows[:100], *rows[200:], ""])).episodes) == 2


FAST = np.interp(np.arange(1191) / 10, np.arange(120), Y), np.repeat(U, 10)[:1191]


@pytest.mark.parametrize("lost", ["", "{s},,{u}", "{s},Bad,{u}", "{s},-9999,{u}"])
def test_gaps_shorter_than_a_period_are_bridged(tmp_path, lost):
    text = log(
        "time,T1,Q1",
        lambda k, **cells: (lost if k % 40 in (3, 4, 5) else "{s},{y},{u}").format(**cells),
        *FAST,
        1,
    )
    assert_is_the_run(read(tmp_path, text))


def test_a_longer_gap_is_not(tmp_path):
    text = log("time,T1,Q1", lambda k, s, y, u, **_: "" if 600 < k < 615 else f"{s},{y},{u}", *FAST, 1)
    assert len(read(tmp_path, text).episodes) == 2


def test_a_sensor_that_is_logged_less_often_than_the_actuator(tmp_path):
    text = log("time,T1,Q1", lambda k, s, y, u, **_: f"{s},{'' if k % 5 else y},{u}", *FAST, 1)
    assert_is_the_run(read(tmp_path, text))


def test_uneven_rows_are_resampled_by_their_times(tmp_path):
    kept = (np.random.default_rng(0).random(1191) < 0.3) | (np.arange(1191) % 10 == 0)
    text = log("time,T1,Q1", lambda k, s, y, u, **_: f"{s},{y},{u}" if kept[k] else "", *FAST, 1)
    assert_is_the_run(read(tmp_path, text))


@pytest.mark.parametrize("interval", [9.5, 9.7, 10.3, 10.6])
def test_an_interval_that_is_a_few_percent_off_is_resampled(tmp_path, interval):
    time = interval * np.arange(100)
    (episode,) = read(tmp_path, plain(time / 20, np.full(100, 50), interval)).episodes
    np.testing.assert_allclose(episode.y.ravel(), np.arange(0, time[-1] + 1e-9, 10) / 20)


def test_actuators_that_are_logged_late_can_be_moved_up(tmp_path):
    assert_is_the_run(read(tmp_path, plain(u=np.r_[0, U[:-1]]), actuators_late=True))


@pytest.mark.parametrize("interval", [10, 5, 2])
def test_lateness_shows_in_the_rows_as_logged_until_the_key_mends_it(tmp_path, interval):
    y, u = run(1200, pole=np.exp(-interval / 15))

    def seems_late(u, **keys):
        return late_shares(read(tmp_path, plain(y, u, interval), **keys).as_logged).any()

    assert not seems_late(u)
    assert seems_late(np.roll(u, 1))
    assert not seems_late(np.roll(u, 1), actuators_late=True)


def test_a_sensor_that_is_logged_too_seldom_is_named(tmp_path):
    with pytest.raises(DataError, match=r"T1 has no value on 80 lines .* log it at least every 10 s"):
        read(tmp_path, log("time,T1,Q1", lambda k, s, y, u, **_: f"{s},{'' if k % 3 else y},{u}"))
