import re

import pytest

from nzpc_daemon.config import ConfigError, load_config

RIG = """
period = 1
[sensors.T]
max = 300
setpoint = 20
schedule.setpoint = [{ time = 5, value = 30 }]
[sensors.door]
[actuators.Q]
min = 0
max = 1
"""
STEP = "[programs.p]\nsteps = [{ setpoint = { T = 200 } }]\n"


def load(tmp_path, tail):
    (tmp_path / "rig.toml").write_text(RIG + tail)
    return load_config(tmp_path / "rig.toml", devices=False)


def test_the_set_points_of_a_sensor_include_its_schedule_and_its_programs(tmp_path):
    config = load(tmp_path, STEP + "holdback = 2")
    assert (config.setpoints_of("T"), config.setpoints_of("door")) == ([20, 30, 200], [])
    assert config.programs["p"].holdback == {"T": 2}


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        (STEP.replace("200", "400"), "programs.p.steps[0].setpoint.T: 400 is outside the sensor's limits"),
        (STEP.replace("T =", "t ="), 'there is no such sensor; did you mean "T"?'),
        (STEP.replace("} }", "}, rate = 1, ramp = 2 }"), "programs.p.steps[0]: give rate"),
        (STEP.replace("} }", "}, rat = 1 }"), 'unknown key; did you mean "rate"?'),
        (STEP.replace("} }", "} }, { rate = 1 }"), "programs.p.steps[1]: a ramp needs somewhere to go"),
        (STEP.replace("} }", "} }, {}"), "needs a setpoint or a hold"),
        ("[programs.p]\nsteps = [{ hold = 5 }]", "none has a setpoint"),
        (STEP + "holdback = 0", "programs.p.holdback: must be a number above 0"),
        (STEP + "holdback = { door = 1 }", "no step gives it a set-point"),
        (STEP.replace(".p", '."a b"'), "must be named with"),
        ('[notify]\ncommand = "mail me"', "notify.command: must be a list of words"),
        ('[notify]\ncommand = ["true"]\non = ["trips"]', "notify.on[0]: must be 'trip'"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, tail, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        load(tmp_path, tail)
