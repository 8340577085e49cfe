"""A valve whose motor is slower than its commands."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.gauntlet.textbook import RIGS
from benchmarks.gauntlet.trial import excite
from nzpc import Controller, Episode, Input, Output, Settings, Targets, describe, validate

SETTINGS = Settings([Output("y", max=80)], [Input("valve", 0, 100, 0)])


class Valve:
    def __init__(self, rate, seed=0):
        self.rate, self.rng, self.position, self.x = rate, np.random.default_rng(seed), 0.0, np.zeros(2)

    def measure(self):
        return self.x[1:] + 0.15 * self.rng.normal()

    def advance(self, u):
        self.position = np.clip(u[0], self.position - self.rate, self.position + self.rate)
        self.x += [(self.position - self.x[0]) / 20, (self.x[0] - self.x[1]) / 4]

    def record(self):
        u, y = np.r_[np.zeros(10), np.repeat(self.rng.uniform(10, 80, 49), 12)][:, None], [self.measure()]
        for command in u:
            self.advance(command)
            y.append(self.measure())
        return Episode(y, u)


@pytest.mark.parametrize("rate", [2.5, 12])
def test_its_rate_is_found_in_the_rigs_units(rate):
    assert describe(SETTINGS, [Valve(rate).record()]).slew_rates == {0: pytest.approx(rate, rel=0.05)}


@pytest.mark.parametrize("name", ["cone", "backlash", "eight lags"])
def test_no_other_trouble_is_taken_for_it(name):
    assert not describe(RIGS[name].settings, [excite(RIGS[name], RIGS[name].settings, 0)[0]]).slew_rates


def test_a_large_step_arrives_without_overshoot_and_no_command_outruns_the_valve():
    controller, valve, targets, rows = (
        Controller(SETTINGS, [Valve(2.5).record()]),
        Valve(2.5, 1),
        Targets([50]),
        [],
    )
    for _ in range(150):
        u = controller.step(valve.measure(), targets=targets).u
        valve.advance(u)
        rows.append((valve.x[1], u[0] - valve.position))
    y, ahead = np.array(rows).T
    assert y.max() < 51.5 and np.abs(y[-50:] - 50).max() < 0.3 and np.abs(ahead).max() < 3


def test_commands_that_outrun_it_are_predicted_as_it_follows_them():
    found = validate(replace(SETTINGS, horizon=20), [Valve(2.5).record()], [Valve(2.5, 1).record()])
    assert found.largest_error.max() < 1.5 and found.coverage.min() > 0.99
