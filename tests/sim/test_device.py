import re

import numpy as np
import pytest

from nzpc_drivers import DeviceError, SpecError
from nzpc_sim.plants import cstr
from tests.drivers.support import build, synchronous

OWN = """
import numpy as np
from nzpc_sim.plant import Model, Signal

def total(x, u): return x + u
def pair(x, u): return [x[0] + u[0], x[1] - u[0]]
def column(x, u): return [[1.0]]
def not_a_number(x, u): return x * np.nan
def brittle(x, u): return x + u if x[0] < 1 else 1 / 0

TANK = Model(
    step=lambda x, u, p, seconds: x + seconds * (u - p["leak"]),
    output=lambda x, p: x,
    initial_state=[0.0],
    inputs=(Signal("flow", "", 0, 9),),
    outputs=(Signal("level", "", 0, 9),),
    period=1.0,
    parameters={"leak": 0.0},
)
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "typo.py").write_text("def f(:\n")

    def make(name, sensors=("level",), period=1.0, **options):
        options = {"plant": name if ":" in name else f"own.py:{name}", "initial_state": [0], **options}
        return build("sim", options, {s: {} for s in sensors}, {"flow": {}}, period=period, folder=tmp_path)

    return make


async def run(device, inputs):
    readings = []
    for u in inputs:
        readings.append(list((await device.read()).values()))
        await device.write(dict.fromkeys([a.name for a in device.spec.actuators], u))
    return np.array(readings)


def reactor(seed=None, **options):
    actuators = {"coolant": {"signal": "u2"}, "u1": {}}
    return build("sim", {"plant": "cstr", **options}, {"y2": {}, "y1": {}}, actuators, period=0.5, seed=seed)


@synchronous
async def test_it_makes_one_step_a_read_and_holds_its_input():
    device = reactor(noise="none")
    x = np.array(cstr.MODEL.initial_state)
    await device.write({"coolant": 2.0, "u1": 1.0})
    for _ in range(3):
        y = await device.read()
        assert [y["y1"], y["y2"]] == pytest.approx(cstr.H @ x)
        assert device.dynamics(x, np.array([2.0, 1.0])) == pytest.approx(
            cstr.dynamics(x, np.array([1.0, 2.0]))
        )
        x = cstr.dynamics(x, np.array([1.0, 2.0]))


@synchronous
async def test_the_seed_repeats_a_run_and_the_specs_seed_wins():
    devices = (reactor(), reactor(), reactor(5))
    first, again, other = [await run(device, [0] * 5) for device in devices]
    assert (first == again).all()
    assert (first != other).all()
    overridden = build("sim", {"plant": "cstr", "seed": 9}, {"y2": {}, "y1": {}}, period=0.5, seed=5)
    assert (await run(overridden, [0] * 5) == other).all()


@synchronous
async def test_dead_time_delays_the_input(own):
    assert (await run(own("total", dead_time=2), [1] * 5)).ravel().tolist() == [0, 0, 0, 1, 2]


@synchronous
async def test_events_happen_on_time_and_a_parameter_can_be_measured(own):
    events = [
        {"time": 2.1, "parameters": {"leak": 3}},
        {"time": 0.7, "gain": 2},
        {"time": 1.4, "load": {"flow": 1}},
    ]
    level, leak = (await run(own("TANK", ("level", "leak"), 0.7, events=events), [1] * 5)).T
    assert np.diff(level) / 0.7 == pytest.approx([1, 2, 3, 0])
    assert leak.tolist() == [0, 0, 0, 3, 3]


@synchronous
async def test_a_plain_function_takes_an_output_matrix_and_noise(own):
    device = own(
        "pair", initial_state=[0, 5], output_matrix=[[0, 2]], measurement_noise=[0.1], noise="extreme"
    )
    assert abs((await run(device, [1] * 3)).ravel() - [10, 8, 6]) == pytest.approx([0.1] * 3)


@synchronous
async def test_a_function_that_fails_in_mid_run_is_reported_with_its_line(own):
    with pytest.raises(DeviceError, match=r"ZeroDivisionError.*own\.py, line 9"):
        await run(own("brittle"), [1] * 3)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("column", {}, "devices.rig.plant: the next state of own.py:column has shape (1, 1)"),
        ("not_a_number", {}, "must be finite"),
        ("missing", {}, 'called "missing"'),
        ("gone.py:f", {}, "there is no file"),
        ("typo.py:f", {}, "SyntaxError"),
        ("cstr:x", {}, "Use cstr"),
        ("total", {"initial_state": None}, "devices.rig.initial_state: is required"),
        ("total", {"output_matrix": [[1, 2]]}, "devices.rig.output_matrix"),
        ("total", {"sensors": ("a", "b")}, "1 outputs for 2 sensors"),
        ("total", {"process_noise": [-1]}, "cannot be negative"),
        ("TANK", {"initial_state": [1, 2]}, "has 2 values, but this plant needs 1"),
        ("TANK", {"parameters": {"leek": 1}}, "parameters.leek"),
        ("TANK", {"sensors": ("depth",)}, "sensors.depth.signal"),
        ("TANK", {"events": [{"time": 1, "gain": [1, 2]}]}, "events[0].gain"),
        ("TANK", {"events": [{"time": 1, "load": {"pump": 2}}]}, "events[0].load.pump"),
    ],
)
def test_a_plant_that_cannot_run_is_a_config_error(own, name, options, message):
    with pytest.raises(SpecError, match=re.escape(message)):
        own(name, **options)
