"""The tuned tick decides as the plain one does."""

import numpy as np
import pytest

from benchmarks import loop
from nzpc import Controller, Episode, Input, Output, Settings, Targets
from nzpc_sim.plant import Model, Plant, Signal
from tests.library.plain_tick import PlainTick
from tests.library.support import commission


def coupled_pair():
    A, B = np.array([[0.85, 0.08], [0.05, 0.9]]), np.array([[0.15, 0.02], [-0.03, 0.1]])
    signals = (Signal("a", "", -1, 1), Signal("b", "", -1, 1))
    model = Model(
        lambda x, u, p, s: A @ x + B @ u,
        lambda x, p: x,
        np.zeros(2),
        signals,
        signals,
        1.0,
        None,
        0.01 * np.eye(2),
    )
    plant, rng = Plant(model, np.random.default_rng(0)), np.random.default_rng(1)
    u, y = np.repeat(rng.uniform(-0.6, 0.6, (30, 2)), 8, axis=0), []
    for row in u:
        y.append(plant.measure())
        plant.advance(row)
    settings = Settings(
        [Output(name, -0.8, 0.8, 0.3) for name in "yz"], [Input(name, -1, 1) for name in "ab"]
    )
    return Controller(settings, [Episode(y, u)]), plant


@pytest.mark.parametrize("rig", [lambda: commission(dead_time=2), coupled_pair], ids=["delayed", "coupled"])
def test_through_a_load_and_up_to_a_limit(rig):
    controller, plant = rig()
    scaling, n_y, endings = controller._scaling, len(controller.settings.outputs), []
    targets = Targets([0.7, 0.3][:n_y])
    loop.run(controller, plant, 80, targets.setpoint)
    for tick in range(150):
        plant.load[0] = -0.25 * (50 <= tick < 75)
        targets = Targets([2.0, 0.3][:n_y]) if tick == 110 else targets
        plain = PlainTick(controller)
        result = controller.step(y := plant.measure(), targets=targets)
        plant.advance(result.u)
        if tick % 12 != 1 or controller._learner.model is not plain.model:
            continue
        plain.observe(scaling.y.apply(y))
        u, tube = plain.plan(controller._references)
        assert plain.x == pytest.approx(controller._learner.observer.estimates[-1], abs=1e-9)
        assert scaling.u.undo(u) == pytest.approx(result.u, abs=2e-3)
        # Where a move arrives, the tube also covers that its first effect may be another.
        others = np.arange(len(tube))[:, None] != controller._learner.timing.delays
        assert scaling.y.undo(np.array([z.centre for z in tube])) == pytest.approx(
            result.tube.centre, abs=1e-3
        )
        widths = scaling.y.size * [z.half_width for z in tube]
        assert widths[others] == pytest.approx(result.tube.half_width[others], abs=1e-3)
        endings.append(plain.generators(len(tube))[2][0] * scaling.y.size[0])
    assert max(endings) > 0.1 and plant.measure()[0] > 0.7


def test_a_plan_whose_tube_is_clear_is_the_same_with_the_outputs_bounds():
    (controller, plant), (whole, _) = coupled_pair(), coupled_pair()
    clear = []
    for setpoint in ([0.3, 0.3], [-0.5, 0.5], [2.0, 0.3], [0.0, -2.0], [0.0, 0.0]):
        targets = Targets(setpoint)
        for _ in range(40):
            whole._planner._clear, y = False, plant.measure()
            ours, theirs = (each.step(y, targets=targets) for each in (controller, whole))
            assert ours.plan == pytest.approx(theirs.plan, abs=1e-4) and ours.status is theirs.status
            plant.advance(ours.u)
            clear.append((controller._planner._clear, np.abs(ours.u).max() > 0.999))
    assert {(True, True), (True, False), (False, False)} <= set(clear)
