"""Wild readings, dead probes and real steps, with no key set and with open limits."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import loop
from nzpc import Failure, Output, Status
from tests.library.support import SETTINGS, commission

OPEN = replace(SETTINGS, outputs=[Output("y", setpoint=0.3)])


@pytest.fixture
def at_rest():
    controller, plant = commission(settings=OPEN)
    return controller, plant, loop.run(controller, plant, 200)


@pytest.mark.parametrize("wild", [-3276.8, 0.0, 0.55, 85.0])
def test_a_lone_wild_value_is_neither_acted_on_nor_learned(at_rest, wild):
    controller, plant, before = at_rest
    learned = controller.snapshot()["window"]
    result = controller.step([wild])
    assert controller.ignored == (1,) and result.inside is False
    assert result.u == pytest.approx(before.u[-1], abs=0.002)
    assert np.array_equal(controller.snapshot()["window"], learned)
    plant.advance(result.u)
    after = loop.run(controller, plant, 50)
    assert np.abs(after.u - before.u[-1]).max() < 0.03
    assert np.median(after.half_width[:10]) < 1.1 * np.median(before.half_width[-50:])


def test_a_value_that_jumps_and_repeats_exactly_is_never_believed(at_rest):
    controller, _, before = at_rest
    results = [controller.step([-0.2]) for _ in range(40)]
    assert max(result.u[0] for result in results) < before.u[-1, 0] + 0.01
    assert (results[3].failure, results[-1].status) == (Failure.MEASUREMENT, Status.SAFE)
    assert controller.ignored == (40,)


def test_a_real_step_is_believed_at_the_second_reading(at_rest):
    controller, plant, before = at_rest
    results = []
    for _ in range(80):
        results.append(controller.step(plant.measure() - 0.4))
        plant.advance(results[-1].u)
    assert results[1].u[0] > before.u[-1, 0] + 0.2
    assert plant.measure()[0] - 0.4 == pytest.approx(0.3, abs=0.03)


def test_a_wild_first_reading_is_not_acted_on_either():
    controller, plant = commission(settings=OPEN)
    assert controller.step([-3276.8]).status is Status.SAFE
    assert loop.run(controller, plant, 100).y.max() < 0.35
