"""Schedules, their preview, and measured disturbances."""

import numpy as np
import pytest

from nzpc_daemon.config import load_config
from nzpc_daemon.core.targets import TargetSchedules
from nzpc_daemon.errors import UsageError
from tests.daemon.bench import tclab
from tests.support import edited_example

T1_SCHEDULE = "schedule.setpoint = [{ time = 1800.0, value = 55.0, ramp = 300.0 }]"


def with_schedule(folder, text):
    return load_config(edited_example(folder, "tclab-sim", (T1_SCHEDULE, text)))


def test_steps_and_ramps_repeat_and_are_seen_a_horizon_ahead(tmp_path):
    changes = "[{ time = 200, value = 50 }, { time = 400, value = 40, ramp = 100 }]"
    schedules = TargetSchedules(
        with_schedule(tmp_path, f"schedule = {{ setpoint = {changes}, repeat = 700 }}")
    )
    expected = ([45] * 20 + [50] * 20 + list(range(50, 40, -1)) + [40] * 20) * 3
    seen = [schedules.at(10.0 * k) for k in range(150)]
    for k, targets in enumerate(seen):
        assert targets.setpoint[0] == pytest.approx(expected[k])
        assert np.broadcast_to(targets.preview.setpoint, (12, 2))[:, 0] == pytest.approx(
            expected[k + 1 : k + 13]
        )
    assert seen[0] is seen[6]


def test_the_plant_is_inside_a_scheduled_limit_by_the_time_it_applies(tmp_path):
    bench = tclab(tmp_path, (T1_SCHEDULE, "schedule.max = [{ time = 1000, value = 42 }]"))
    assert bench.run(150)["violations"] == 0
    assert bench.ticks[80].y[0] > 44 and bench.ticks[100].y[0] <= bench.ticks[100].targets.y_max[0] == 42


def test_a_schedule_begins_with_auto_and_gives_way_to_a_command(tmp_path):
    steps = "schedule.setpoint = [{ time = 50, value = 50 }, { time = 100, value = 30 }]"
    bench = tclab(tmp_path, (T1_SCHEDULE, steps), ('"auto"', '"standby"'))
    bench.command(10, mode="auto")
    bench.command(17, setpoint={"T1": 41})
    bench.run(25)
    assert [tick.targets.setpoint[0] for tick in bench.ticks] == [45] * 15 + [50] * 2 + [41] * 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("schedule.max = [{ time = 5, value = 61 }]", "sensors.T1.schedule.max[0].value: must be within"),
        (
            "schedule.min = [{time = 5, value = 20, ramp = 9}, {time = 9, value = 30}]",
            "min[1].time: must not",
        ),
        ("schedule = { min = [{time = 9, value = 40}], max = [{time = 5, value = 30}] }", "stay below max"),
        ("schedule = { setpoint = [{ time = 50, value = 40 }], repeat = 20 }", "repeat: must leave time"),
        ("schedule.setpoint = [{ time = 5, valeu = 40 }]", 'valeu: unknown key; did you mean "value"?'),
        ("trip_min = 20.0", "sensors.T1: trip_min (20) must not be inside"),
    ],
)
def test_an_impossible_schedule_or_trip_limit_is_named(tmp_path, text, message):
    with pytest.raises(UsageError) as raised:
        with_schedule(tmp_path, text)
    assert message in str(raised.value)


def test_a_measured_disturbance_is_recorded_learned_and_fed_forward(nzpc, tmp_path):
    rng = np.random.default_rng(0)
    steps = [
        f"{{time = {t}, parameters = {{acid = {rng.uniform(16, 17.2):.2f}}}}}" for t in range(0, 6000, 170)
    ]
    upsets = ('plant = "ph"', f'plant = "ph"\nevents = [{", ".join(steps)}]')

    def error(name, table):
        (folder := tmp_path / name).mkdir()
        config = edited_example(folder, "ph-sim", upsets, ("value = 6.3", "value = 7.0"), append=table)
        nzpc("excite", config, "--out", folder / "ph-sim.csv", "--force").finish()
        nzpc("simulate", config, "--ticks", 500, "--out", folder / "run.csv").finish()
        return np.loadtxt(folder / "run.csv", delimiter=",", skiprows=50, usecols=1).std()

    assert error("with", "[disturbances.acid]\n") < 0.7 * error("without", "")
    assert (tmp_path / "with/run.csv").read_text().startswith("time,pH,base,acid,episode")
