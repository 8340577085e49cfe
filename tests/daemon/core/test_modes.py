"""The state machine, and commands to a running loop."""

import itertools
import math

import numpy as np
import pytest

from nzpc_daemon.assemble import build_controller
from nzpc_daemon.core.commands import Command, Inbox
from nzpc_daemon.core.controller_calls import ControllerCalls
from nzpc_daemon.core.modes import RESET, STANDBY, TRIPPED, Mode, Modes
from nzpc_drivers import DeviceError
from tests.daemon.bench import tclab

OFF = {"Q1": 0.0, "Q2": 0.0}


@pytest.mark.parametrize(("mode", "asked"), list(itertools.product(Mode, [*Mode, RESET])))
def test_only_a_reset_leaves_a_trip_and_only_to_standby(mode, asked):
    modes = Modes(mode, "first")
    changed = modes.request(asked, "second")
    if mode is TRIPPED:
        assert modes.mode is (STANDBY if asked == RESET else TRIPPED)
    else:
        assert modes.mode is (mode if asked == RESET else asked)
    assert (changed, modes.reason) == ((False, "first") if modes.mode is mode else (True, "second"))


def test_changes_between_auto_and_manual_are_bumpless(tmp_path):
    bench = tclab(tmp_path)
    bench.command(120, mode="manual")
    bench.command(140, mode="auto")
    bench.run(150)
    u = np.array([tick.u for tick in bench.ticks])
    assert (u[120:140] == u[119]).all() and u[119].min() > 10
    assert np.abs(u[140] - u[139]).max() < 5
    assert [bench.ticks[k].status for k in (119, 120, 140)] == ["optimal", "manual", "optimal"]


def test_manual_values_are_reached_within_the_step_limit(tmp_path):
    bench = tclab(tmp_path, ('"auto"', '"standby"'), ("safe = 0.0 ", "max_step = 10.0\nsafe = 0.0 "))
    bench.command(2, mode="manual", manual={"Q1": 25})
    bench.run(6)
    assert [tick.u for tick in bench.ticks[2:]] == [(10, 0), (20, 0), (25, 0), (25, 0)]


def test_standby_writes_the_safe_values_until_they_are_taken_and_then_nothing(tmp_path):
    bench = tclab(tmp_path)
    bench.command(5, mode="standby")
    bench.fail("write", range(5, 8), DeviceError("no answer"))
    bench.run(20)
    assert bench.writes[4] != OFF and bench.writes[5:] == [OFF]
    assert [tick.status for tick in bench.ticks[7:10]] == [None, "safe", None]


def test_a_commanded_test_signal_ends_and_hands_back_to_auto(tmp_path):
    bench = tclab(tmp_path, append="[excite]\nticks = 30\n")
    bench.command(10, mode="excite")
    bench.run(45)
    assert [tick.mode for tick in bench.ticks] == ["auto"] * 10 + ["excite"] * 30 + ["auto"] * 5
    assert len({tick.u for tick in bench.ticks[10:40]}) > 3


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"setpoint": {"T1": 40, "T3": 40}}, 'there is no sensor "T3"'),
        ({"setpoint": {"T1": 400}}, "outside the configured limits"),
        ({"setpoint": {"T1": 40}, "manual": {"Q1": 5, "Q2": 5}}, 'need the mode "manual"'),
        ({"mode": "manual", "manual": {"Q1": 101}}, "manual.Q1: 101 is outside"),
        ({"mode": "standby", "limits": {"T1": {"max": 61}}}, "limits.T1.max: 61 is outside"),
        ({"limits": {"T1": {"min": 50, "max": 40}}}, "must stay below max"),
        ({}, "nothing is asked"),
    ],
)
def test_a_command_with_any_wrong_part_changes_nothing(tmp_path, fields, error):
    bench = tclab(tmp_path)
    bench.command(1, **fields)
    bench.run(3)
    (reply,) = bench.replies
    assert not reply["ok"] and error in reply["error"] and reply["command"]["id"] == "1"
    assert bench.ticks[2].mode == "auto" and bench.ticks[2].targets == bench.ticks[0].targets


def test_commanded_limits_hold_and_each_side_can_be_given_back(tmp_path):
    bench = tclab(tmp_path)
    bench.command(1, limits={"T1": {"max": 40}}, setpoint={"T2": None})
    bench.command(2, limits={"T1": {"min": 16}})
    bench.command(100, limits={"T1": {"max": None}})
    bench.run(101)
    assert 37 < max(tick.y[0] for tick in bench.ticks) <= 40
    targets = bench.ticks[100].targets
    assert (targets.y_min[0], targets.y_max[0]) == (16, 60) and math.isnan(targets.setpoint[1])


def test_a_trip_refuses_every_mode_until_it_is_reset(tmp_path):
    bench = tclab(tmp_path)
    bench.command(2, mode="tripped")
    bench.command(4, mode="auto")
    bench.command(6, reset=True, mode="auto")
    bench.run(8)
    assert [reply["ok"] for reply in bench.replies] == [True, False, True]
    assert [tick.mode for tick in bench.ticks] == ["auto"] * 2 + ["tripped"] * 4 + ["auto"] * 2


def test_a_full_inbox_refuses_and_keeps_the_order():
    inbox, commands = Inbox(2), [Command(id=name) for name in "abc"]
    assert [inbox.put(command) for command in commands] == [True, True, False]
    assert (inbox.take(), inbox.take()) == (commands[:2], [])


def test_the_ticks_alone_reproduce_every_decision(tmp_path):
    tclab(tmp_path).run(50, stateful=True)
    bench = tclab(tmp_path)
    bench.command(10, mode="manual", manual={"Q1": 20})
    bench.command(20, mode="standby")
    bench.command(20, mode="auto", setpoint={"T1": 50})
    bench.fail("read", range(30, 32), DeviceError("no answer"))
    bench.fail("write", [40], DeviceError("no answer"))
    bench.run(60, stateful=True)

    calls = ControllerCalls(build_controller(bench.config, bench.devices))
    assert bench.ticks[0].restored
    for tick in bench.ticks:
        calls.prepare(tick.slot, tick.restored, tick.afresh)
        result = calls.decide(tick.mode, tick.y, tick.d, tick.targets, None)
        calls.conclude(tick.mode, tick.u, tick.overran)
        assert (result and result.u.tolist()) == (tick.result and tick.result.u.tolist())
