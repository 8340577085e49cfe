"""Programs on the virtual clock, with the real controller."""

import json
import math
import random
import time
from collections import Counter
from itertools import groupby, pairwise

import pytest

from nzpc_daemon.assemble import load_episodes
from nzpc_daemon.config import load_config
from nzpc_daemon.core.sequencer import programs_of
from nzpc_daemon.mqtt import payloads
from nzpc_daemon.mqtt.decimator import Sample
from nzpc_daemon.persist import StateFiles
from nzpc_daemon.runtime.forecast import forecasts
from tests.daemon.experiment.oven import KEEP, Oven, program, write_oven

START = {"program": "start", "name": "p"}
SOAK = "{ setpoint = { T = 380 }, rate = 50 }, { hold = 60 }, { setpoint = { T = 100 } }"
LONG = program("{ setpoint = { T = 200 }, rate = 2 }, { hold = 300 }", "holdback = 5")


def test_ramps_start_at_the_reading_and_every_step_takes_its_time(tmp_path):
    steps = "{ setpoint = { T = 120 }, rate = 2, hold = 30 }, { setpoint = { T = 100 }, ramp = 20 }"
    oven = Oven(tmp_path, program(steps, "repeat = 2"), sensor="setpoint = 400").run(500, sole="p")
    r, first = oven.setpoints, oven.ticks[0]
    assert r[0] == first.y[0] and r[10] == pytest.approx(r[0] + 20) and max(r) == 120
    assert first.program.left == pytest.approx(50 + 30 + 20 + 10 + 30 + 20, abs=0.1)
    assert len(r) - 1 == pytest.approx(first.program.left, abs=2)
    assert oven.progress.state == "finished" and oven.loop.summary.mode == "standby"
    assert oven.devices[0]._held == [0]


def test_holdback_keeps_a_soak_whole_and_no_step_is_foreseen(tmp_path):
    oven = Oven(tmp_path, program(SOAK, "holdback = 2")).run(1000, sole="p")
    soak = [tick for tick in oven.ticks if tick.targets.setpoint == (380,)]
    assert 60 <= sum(abs(tick.y[0] - 380) <= 2 for tick in soak) <= 64
    assert all(set(map(tuple, tick.targets.preview.setpoint)) == {(380,)} for tick in soak)
    assert "stands at step 1 of 3, as T is more than 2 °C below its set-point" in oven.said()
    assert oven.progress.state == "finished" and abs(oven.ticks[-1].y[0] - 100) <= 2


def test_a_ramp_far_too_fast_is_climbed_without_letting_up(tmp_path):
    oven = Oven(tmp_path, program(SOAK, "holdback = 2")).run(40, sole="p")
    assert all(after.y[0] > before.y[0] for before, after in pairwise(oven.ticks[1:]))
    assert not any("above" in (tick.program.reason or "") for tick in oven.ticks)


def test_a_soak_that_is_cut_short_for_want_of_holdback_is_told(tmp_path):
    oven = Oven(tmp_path, program(SOAK)).run(1000, sole="p")
    assert "T was off its set-point for" in oven.said() and oven.loop.summary.program["short_holds"] == 1


def test_an_open_door_stops_the_clock_of_a_hold(tmp_path):
    door = "events = [{ time = 200, gain = 0.3 }, { time = 215, gain = 1 }]"
    oven = Oven(tmp_path, LONG, device=door).run(1000, sole="p")
    hold = [tick for tick in oven.ticks if tick.program.leg.kind == "hold"]
    assert len(hold) > 310 and sum(abs(tick.y[0] - 200) <= 5 for tick in hold) >= 300


def test_a_pause_and_any_other_mode_stop_the_clock(tmp_path):
    commands = {2: START, 20: {"program": "pause"}, 30: {"program": "resume"}, 40: {"mode": "manual"}}
    oven = Oven(tmp_path, LONG).run(120, commands | {50: {"mode": "auto"}})
    r, progress = oven.setpoints, [tick.program for tick in oven.ticks]
    assert math.isnan(r[1]) and oven.ticks[2].mode == "auto"
    assert len(set(r[19:31])) == len(set(r[39:51])) == 1 and r[19] < r[39] < r[-1]
    assert (progress[25].state, progress[45].reason) == ("paused", "the mode is manual")


@pytest.mark.parametrize(("end", "mode"), [("standby", "standby"), ("hold", "auto")])
@pytest.mark.parametrize("stop", [{}, {20: {"program": "stop"}}])
def test_its_end_leaves_the_rig_as_it_says(tmp_path, end, mode, stop):
    oven = Oven(tmp_path, program("{ setpoint = { T = 80 }, ramp = 30 }", f'end = "{end}"'))
    last = oven.run(50, {0: START} | stop).ticks[-1]
    assert (last.mode, last.program.state) == (mode, "stopped" if stop else "finished")
    if end == "hold":
        assert last.targets.setpoint == (oven.setpoints[19] if stop else 80,)
    assert not StateFiles(oven.config).progress.exists()


def test_a_trip_ends_it_for_good(tmp_path):
    oven = Oven(tmp_path, LONG).run(
        30, {0: START, 10: {"mode": "tripped"}, 20: {"reset": True, "mode": "auto"}}
    )
    assert "program p ended early, at step 1 of 2: the rig tripped (set by a command)" in oven.said()
    assert math.isnan(oven.setpoints[-1]) and oven.run(1).progress is None


@pytest.mark.parametrize(
    ("fields", "refusal"),
    [
        (START, "program p is running"),
        ({"setpoint": {"T": 50.0}}, "program p gives T its set-point"),
        ({"program": "pause", "name": "p"}, "name: only goes with"),
        ({"mode": "auto", "rate": 1.0}, "rate: needs set-points"),
    ],
)
def test_a_command_that_would_fight_it_is_refused(tmp_path, fields, refusal):
    oven = Oven(tmp_path, LONG).run(
        5, {0: {**START, "name": "P"}, 1: {"program": "pause"}, 2: START, 3: fields}
    )
    for text in ('did you mean "p"?', "there is nothing to pause", f"3 refused: {refusal}"):
        assert text in oven.said("command")


def test_a_trip_that_was_latched_after_a_kill_ends_it_too(nzpc, tmp_path):
    oven = Oven(tmp_path, LONG)
    for reset in (False, True):
        StateFiles(oven.run(5, {0: {**START, "reset": True}}).config).save_trip("too hot")
        if reset:
            nzpc("reset", "oven.toml").finish()
        assert not oven.run(1).loop.sequencer.active
        assert reset or "the rig tripped (too hot)" in oven.said()


def test_a_restart_goes_on_in_auto_or_stays_paused(tmp_path):
    oven = Oven(tmp_path, LONG)
    before = oven.run(200, {0: START}).progress
    after = oven.run(20, {10: {"program": "pause"}}).ticks[0]
    assert after.mode == "auto" and after.program.leg.step == 2
    assert 0 <= before.elapsed - after.program.elapsed <= 5
    assert oven.run(3).progress.state == "paused"


@pytest.mark.parametrize(
    ("later", "edit", "cause"),
    [(700, "", "more than resume_within"), (-700, "", "clock has gone back"), (0, "301", "edited")],
)
def test_a_restart_that_cannot_go_on_says_why_and_heats_nothing(
    tmp_path, monkeypatch, capsys, later, edit, cause
):
    oven, now = Oven(tmp_path, LONG, start="auto", sensor="setpoint = 300").run(20, {0: START}), time.time()
    monkeypatch.setattr(time, "time", lambda: now + later)
    monkeypatch.setattr("nzpc_daemon.persist.place_keeper.log.warning", print, raising=False)
    oven.config.path.write_text(oven.config.text.replace("hold = 300", f"hold = {edit or 300}"))
    oven.config = load_config(oven.config.path)
    assert oven.run(3).ticks[0].mode == "standby" and cause in oven.said() + capsys.readouterr().out
    assert oven.run(1).ticks[0].mode == "auto"


@pytest.mark.parametrize("text", ["", "{", '{"version": 2}', '{"program": {"name": "p"}}'])
def test_a_damaged_place_is_set_aside(tmp_path, text):
    oven = Oven(tmp_path, LONG).run(5, {0: START})
    StateFiles(oven.config).progress.write_text(text)
    assert oven.run(1).progress is None and list(tmp_path.glob("state/*progress*aside*"))


def test_a_week_that_is_killed_50_times_has_every_hold_whole_and_no_step_twice(tmp_path):
    period, hours, band = 240, 3600, 3
    steps = [(300, 6, 30), (150, 8, 12), (350, 4, 24)]  # °C, and the hours of the ramp and of the hold
    text = ", ".join(
        f"{{ setpoint = {{ T = {r} }}, ramp = {a * hours} }}, {{ hold = {b * hours} }}" for r, a, b in steps
    )
    oven = Oven(tmp_path, program(text, "repeat = 2", f"holdback = {band}"), period=period)
    rng, ticks = random.Random(0), []
    kills = sorted(rng.sample(range(1, 7 * 24 * hours // period), 50))
    for before, kill in pairwise([0, *kills, 10**5]):
        oven.run(kill - before, sole="p" if kill in (kills[0], 10**5) else None)
        if ticks:
            was, now = ticks[-1].program, oven.ticks[0].program
            if (was.leg.round, was.leg.index) == (now.leg.round, now.leg.index):
                assert 0 <= was.elapsed - now.elapsed <= 0.01 * was.leg.seconds
        ticks += oven.ticks
        oven.plant.state[:] = 20 + (oven.plant.state - 20) * KEEP ** rng.randrange(4)  # it cools meanwhile
    assert oven.progress.state == "finished"
    places = [(tick.program.leg.round, tick.program.leg.step) for tick in ticks]
    assert [place for place, _ in groupby(places)] == [(n, step) for n in (0, 1) for step in range(1, 7)]
    soaked = Counter(
        place
        for place, tick in zip(places, ticks, strict=True)
        if place[1] % 2 == 0 and abs(tick.y[0] - steps[place[1] // 2 - 1][0]) <= band
    )
    for (_, step), count in soaked.items():
        assert 1 <= count * period / (steps[step // 2 - 1][2] * hours) < 1.1


def test_telemetry_has_the_step_the_time_left_and_the_curve(tmp_path):
    oven = Oven(
        tmp_path, program("{ setpoint = { T = 20 } }, { setpoint = { T = 80 }, ramp = 60, hold = 40 }")
    )
    tick = oven.run(11, {0: START}).ticks[-1]
    sent = json.loads(payloads.telemetry(Sample(tick, {}, None), payloads.Names.of(oven.config)))
    assert sent["stable"] == {"T": False}
    assert sent["program"] == {
        "name": "p", "state": "running", "reason": None, "step": 2, "steps": 2, "round": 1, "rounds": 1,
        "doing": "ramp T to 80 °C", "step_left": 90, "left": 90,
        "curve": {"T": [[0, 30], [50, 80], [90, 80]]},
    }  # fmt: skip


def test_the_longest_program_is_summed_without_walking_it(tmp_path):
    steps = "{ setpoint = { T = 20 }, rate = 1 }, { setpoint = { T = 30 }, rate = 1 }, " * 500
    config = load_config(write_oven(tmp_path, program(steps, "repeat = 1000000")))
    assert programs_of(config)["p"].leg(0, 0, {"T": 30}).seconds_after == 10**10 - 10


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"sensor": "max_rate = 0.5"}, "step 1: T reaches 200 °C about 4 min 20 s late"),
        ({"tail": LONG + '[shared_limits.fuse]\nformula = "2 * Q"\nmax = 60'}, "cannot reach 200 °C"),
    ],
)
def test_the_forecast_counts_a_rate_limit_and_a_shared_one(tmp_path, keys, note):
    config = load_config(write_oven(tmp_path, **{"tail": LONG} | keys))
    assert note in forecasts(config, load_episodes(config), {"T": 20.0})["p"].notes[0]


def test_check_and_simulate_agree_on_what_the_rig_can_follow(nzpc, tmp_path):
    easy = "{ setpoint = { T = 100 }, rate = 1, hold = 20 }"
    tables = {"weak": SOAK, "easy": easy, "far": easy.replace("100", "450")}
    write_oven(
        tmp_path, "".join(program(s, "holdback = 2").replace(".p]", f".{n}]") for n, s in tables.items())
    )
    said = nzpc("check", "oven.toml", "--json").finish().json()["programs"]
    assert [said[name]["follows"] for name in tables] == [False, True, False]
    assert said["far"]["seconds"] is None and "cannot reach 450 °C" in said["far"]["notes"][0]
    for name in ("weak", "easy"):
        took = nzpc("simulate", "oven.toml", "--program", name, "--json").finish().json()["program"]
        assert said[name]["seconds"] == pytest.approx(took["seconds"], rel=0.25)
    assert "the rig cannot follow" in nzpc("simulate", "oven.toml", "--program", "far").finish(1).stderr
    assert 'did you mean "weak"?' in nzpc("run", "oven.toml", "--program", "week").finish(2).stderr
