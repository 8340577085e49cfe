"""Stability, ramps by command, and one actuator in manual, on the virtual clock."""

import pytest

from tests.daemon.bench import tclab
from tests.daemon.experiment.oven import Oven
from tests.daemon.record.support import Recorded, replayed

KEYS = "setpoint = 100\nstable_within = 1\nstable_for = 15"


def stable(oven):
    return [tick.stable[0].stable for tick in oven.ticks]


def test_stable_means_near_the_set_point_for_so_long(tmp_path):
    oven = Oven(tmp_path, start="auto", sensor=KEYS).run(200, {100: {"setpoint": {"T": 100.5}}})
    near = [abs(tick.y[0] - tick.targets.setpoint[0]) <= 1 for tick in oven.ticks]
    assert stable(oven)[:100] == [k >= 15 and all(near[k - 15 : k + 1]) for k in range(100)]
    assert stable(oven)[99] and not any(stable(oven)[100:115]) and stable(oven)[-1]


@pytest.mark.parametrize("actuator", ["", "levels = [0, 100]"])
def test_the_defaults_suit_a_quiet_rig_and_a_relay(tmp_path, actuator):
    oven = Oven(tmp_path, start="auto", sensor="setpoint = 200", actuator=actuator).run(300)
    first = oven.ticks[stable(oven).index(True)]
    assert all(stable(oven)[200:]) and first.stable[0].within < (40 if actuator else 3)


def test_a_ramp_is_not_stable_until_it_is_over_and_outlasts_a_restart(tmp_path):
    oven = Oven(tmp_path, start="auto", sensor=KEYS.replace("15", "0"))
    oven.run(100, {60: {"setpoint": {"T": 150.0}, "rate": 0.5}})
    r = oven.setpoints
    assert r[60] == oven.ticks[60].y[0] and r[80] == pytest.approx(r[60] + 10) and not any(stable(oven)[60:])
    oven.plant.state[:] = 110
    r = oven.run(150).setpoints
    assert r[0] < 112 and r[20] == pytest.approx(r[0] + 10) and r[-1] == 150 and stable(oven)[-1]


@pytest.mark.parametrize("keys", ["", "max_step = 5.0", "levels = [0, 30, 100]"])
def test_one_actuator_is_in_manual_while_the_other_controls(tmp_path, keys):
    bench = tclab(tmp_path, ("[controller]", f"{keys}\n[controller]"))
    bench.command(20, manual={"Q2": 30.0}, setpoint={"T1": 45.0, "T2": None})
    bench.command(21, manual={"Q1": 10.0})
    bench.command(130, manual={"Q2": None}, setpoint={"T2": 45.0})
    summary = bench.run(150)
    assert (summary["mode"], summary["fallbacks"]) == ("auto", 0)
    assert {tick.u[1] for tick in bench.ticks[35:130]} == {30} != {tick.u[1] for tick in bench.ticks[130:]}
    assert bench.ticks[129].y[0] == pytest.approx(45, abs=0.7)
    assert "no actuator" in bench.replies[1]["error"]


@pytest.mark.parametrize("modes", [["auto"], ["standby", "auto"]])
def test_a_mode_hands_every_actuator_back(tmp_path, modes):
    bench = tclab(tmp_path)
    bench.command(2, manual={"Q1": 0.0})
    for k, mode in enumerate(modes):
        bench.command(5 + k, mode=mode)
    bench.run(10)
    assert bench.ticks[4].u[0] == 0 < bench.ticks[-1].u[0]


def test_an_actuator_stays_in_manual_after_a_restart(tmp_path):
    first = tclab(tmp_path)
    first.command(2, manual={"Q1": 12.0})
    first.run(5, stateful=True)
    (second := tclab(tmp_path)).run(3, stateful=True)
    assert {tick.u[0] for tick in second.ticks} == {12}


def test_a_program_a_ramp_and_a_manual_actuator_replay(tmp_path):
    steps = "\n[programs.p]\nholdback = 1\nsteps = [{ setpoint = { T1 = 40 }, rate = 0.2, hold = 250 }]\n"
    bench = Recorded(tmp_path, example="tclab-sim", append=steps)
    bench.command(3, program="start", name="p")
    bench.command(6, setpoint={"T2": 30.0}, rate=0.05)
    bench.command(15, manual={"Q2": 20.0})
    bench.command(25, manual={"Q2": None})
    assert bench.run(90)["program"]["state"] == "finished"
    verdict = replayed(bench.path)
    assert verdict.compared > 25 and (verdict.differences, verdict.largest) == (0, None)
