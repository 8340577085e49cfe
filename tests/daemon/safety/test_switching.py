"""Relays and stepped actuators, from the config to the device."""

from itertools import groupby

import pytest

from nzpc import Input
from nzpc_daemon.config import ConfigError, load_config
from nzpc_daemon.safety.guard import Guard
from tests.daemon.bench import tclab
from tests.support import edited_example

COIL = """period = 0.5
[devices.plc]
driver = "modbus-tcp"
host = "127.0.0.1"
[sensors.y]
address = 0
[actuators.u]
table = "coil"
address = 0
min = 0
"""
PAPER = """[controller]
method = "paper"
assumptions = { process_noise.generators = [[0.1]], measurement_noise.generators = [[0.1]] }
"""


def on_q1(keys):
    return "[actuators.Q1]", f"[actuators.Q1]\n{keys}"


def holds(bench):
    return [len(list(run)) for _, run in groupby(write["Q1"] for write in bench.writes[:-1])][:-1]


def coil(folder, rest):
    (folder / "rig.toml").write_text(COIL + rest)
    return load_config(folder / "rig.toml").settings.inputs[0]


@pytest.mark.parametrize(
    ("rest", "levels"),
    [
        ("max = 1", (0, 1)),
        ("max = 100\nscale = 100", (0, 100)),
        ("max = 1\nmax_step = 0.5", None),
        ("max = 1\nsafe = 0.2", None),
        (f"max = 1\n{PAPER}", None),
    ],
)
def test_a_coil_has_two_levels_unless_its_config_denies_them(tmp_path, rest, levels):
    assert coil(tmp_path, rest).levels == levels


@pytest.mark.parametrize(("seconds", "ticks"), [(0, 1), (0.5, 1), (1.5, 3), (1.6, 4)])
def test_a_hold_is_rounded_up_to_whole_ticks(tmp_path, seconds, ticks):
    assert coil(tmp_path, f"max = 1\nmin_hold = {seconds}").min_hold == ticks


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("levels = [50]", "actuators.Q1.levels: must be two or more"),
        ("levels = [0, 120]", "actuators.Q1.levels: must be between min and max"),
        ("levels = [10, 100]", "actuators.Q1.safe: must be one of the levels"),
        ("min_hold = -1", "actuators.Q1.min_hold: must be greater"),
        ("min_hold = 5000", r"actuators.Q1.min_hold: must be at most 100 periods \(1000 s\)"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, keys, message):
    with pytest.raises(ConfigError, match=message):
        load_config(edited_example(tmp_path, "tclab-sim", on_q1(keys)))


def test_a_coil_takes_no_third_level(tmp_path):
    with pytest.raises(ConfigError, match="takes only 0 and 1"):
        coil(tmp_path, "max = 1\nlevels = [0, 0.5, 1]")


@pytest.mark.parametrize("mode", ["auto", "excite"])
@pytest.mark.parametrize(("levels", "hold"), [([0, 100], 1), ([0, 100], 3), ([0, 40, 100], 2)])
def test_only_levels_are_written_and_each_is_held(tmp_path, mode, levels, hold):
    bench = tclab(tmp_path, on_q1(f"levels = {levels}\nmin_hold = {10 * hold}"))
    bench.command(1, mode=mode)
    summary = bench.run(170)
    assert {write["Q1"] for write in bench.writes} <= set(levels) and min(holds(bench)[1:]) >= hold
    assert len(holds(bench)) > 6 and (summary["mode"], summary["violations"]) == (mode, 0)
    assert mode == "excite" or all(abs(tick.y[0] - 45) < 2 * hold for tick in bench.ticks[100:])


def test_manual_takes_only_a_level_and_waits_for_the_hold_but_the_safe_value_does_not(tmp_path):
    bench = tclab(tmp_path, on_q1("levels = [0, 50, 100]\nmin_hold = 40"), ('"auto"', '"standby"'))
    for tick, value in {1: 50, 2: 100, 3: 70, 6: 0, 7: 100}.items():
        bench.command(tick, mode="manual", manual={"Q1": value})
    bench.run(12)
    assert [tick.u[0] for tick in bench.ticks[1:]] == [50, 50, 50, 50, 100, 0, 0, 0, 0, 100, 100]
    assert bench.replies[2]["error"] == "manual.Q1: 70 is not one of its levels (0, 50, 100)"


def test_the_guard_takes_the_nearest_level_within_a_step():
    guard = Guard(Input("u", 0, 90, levels=[0, 30, 60, 90], max_step=40))
    assert [guard.confirm(guard.admit(x)) for x in (80, 80, 80, 10, float("nan"))] == [30, 60, 90, 60, 0]
    assert guard.confirm(29.9999) == 30


def test_a_hold_counts_from_the_write_that_got_through():
    guard, written = Guard(Input("u", 0, 2, levels=[0, 1, 2], min_hold=3)), []
    for tick, value in enumerate([1, 2, 2, 2, 2, 2]):
        guard.tick()
        written.append(guard.admit(value))
        if tick >= 2:
            guard.confirm(written[-1])
    assert written == [1, 1, 1, 1, 1, 2]
