"""Relays and stepped actuators, from their own test signal to control."""

from dataclasses import replace

import numpy as np
import pytest

import nzpc
from benchmarks import loop, rigs
from nzpc import Controller, Input, Output, Status
from nzpc.mpc.modulator import Modulator
from nzpc_sim.plant import Plant
from tests.library.support import SETTINGS, linear

SLOW = linear([1.2], [120, 43, 1], noise=0.004)  # a tick at full power adds about 0.03
RELAY, STEPS = [-1, 1], [-1, -0.5, 0, 0.5, 1]


def shortest_hold(u):
    return np.diff(np.flatnonzero(np.diff(u[:, 0]))).min()


@pytest.mark.parametrize(
    ("levels", "hold", "dead_time", "ripple"),
    [
        (RELAY, 1, 0, 0.025),
        (RELAY, 5, 0, 0.13),
        (RELAY, 3, 8, 0.08),
        (STEPS, 1, 2, 0.015),
        (STEPS, 6, 0, 0.045),
        (None, 6, 0, 0.015),
    ],
)
def test_the_set_point_is_held_as_closely_as_switching_allows_within_the_limits(
    levels, hold, dead_time, ripple
):
    settings = replace(
        SETTINGS,
        outputs=[Output("y", max=0.8, setpoint=0.3)],
        inputs=[Input("u", -1, 1, safe=-1, levels=levels, min_hold=hold)],
    )
    rng = np.random.default_rng(0)
    data = rigs.excite(settings, Plant(SLOW, rng, dead_time=dead_time), rng)
    controller, plant = Controller(settings, [data]), Plant(SLOW, rng, dead_time=dead_time)
    held = loop.run(controller, plant, 300)
    plant.load[:] = -0.15
    held += loop.run(controller, plant, 300)
    whole = held + loop.run(controller, plant, 300, [2.0])
    for u in (data.u, whole.u, whole.results[-1].plan):
        assert levels is None or set(u[:, 0]) <= set(levels)
    assert shortest_hold(data.u) >= hold and shortest_hold(whole.u) >= hold
    assert data.y.max() < 0.8 and whole.violations(settings) == 0
    for settled in (held.y[150:300], held.y[-150:]):
        assert settled.mean() == pytest.approx(0.3, abs=0.01) and np.abs(settled - 0.3).max() < ripple
    assert whole.y[-100:].max() > 0.78 - 1.5 * ripple and whole.containment > 0.99
    # Noise can take a tube that rests against its limit a hair past it.
    assert held.count(Status.OPTIMAL) > 595 and max(r.tube.upper.max() for r in whole.results[-200:]) < 0.81


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"levels": [1]}, "levels"),
        ({"levels": [0, 101]}, "levels"),
        ({"levels": [0, np.nan]}, "levels"),
        ({"levels": [0, 100], "safe": 50}, "safe"),
        ({"levels": [0, 100], "max_step": 10}, "max_step"),
        ({"min_hold": 0}, "min_hold"),
    ],
)
def test_a_bad_setting_is_named(keys, key):
    with pytest.raises(nzpc.SettingsError) as error:
        Input("u", 0, 100, **keys)
    assert error.value.key == f"inputs.u.{key}"


def test_a_relay_that_someone_else_switches_owes_nothing():
    modulator = Modulator(nzpc.Settings([Output("y")], [Input("u", 0, 1, levels=[0, 1])]))
    for u in (0.0, 1.0, 0.0, 0.0):
        assert modulator.took(np.array([u])) == [u]
