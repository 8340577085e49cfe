"""Limits on an output's rate, limits that inputs share, unequal holds, and references that move."""

from dataclasses import replace
from itertools import groupby, product

import numpy as np
import pytest

from benchmarks import loop
from nzpc import Controller, Episode, Input, Output, Settings, SettingsError, SharedLimit, Targets
from nzpc.mpc.modulator import Modulator
from nzpc.mpc.shared_limits import SharedLimits
from nzpc_sim.plant import Model, Plant, Signal

MAINS = SharedLimit("mains", {"a": 1, "b": 1}, max=120)
HEATERS, RELAYS = ([Input(name, 0, 100, levels=levels) for name in "ab"] for levels in (None, [0, 100]))


def ovens(settings, dead_time=0, power=lambda u: u):
    """One oven for each input, with a lagging element. Full power adds 100 K."""
    n = len(settings.inputs)

    def step(x, u, *_):
        return x + np.r_[(x[n:] - x[:n]) / 40, (power(u) - x[n:]) / 4]

    signals = tuple(Signal(f"s{k}", "", -1e3, 1e3) for k in range(n))
    model = Model(step, lambda x, _: x[:n], np.zeros(2 * n), signals, signals, 1.0, None, 0.05 * np.eye(n))
    rng = np.random.default_rng(0)
    plant, u = Plant(model, rng, dead_time=dead_time), rng.uniform(0, 100, (40, n)).repeat(12, axis=0)
    y = [plant.measure()] + [(plant.advance(row), plant.measure())[1] for row in u]
    return Controller(settings, [Episode(np.array(y), u)]), Plant(model, rng, dead_time=dead_time)


def two(inputs, *setpoints):
    outputs = [Output(f"y{k}", max=95, setpoint=value) for k, value in enumerate(setpoints)]
    return Settings(outputs, inputs, shared_limits=[MAINS])


@pytest.mark.parametrize("dead_time", [0, 6])
def test_an_output_goes_up_and_down_nearly_at_its_max_rate(dead_time):
    controller, plant = ovens(Settings([Output("y", max=95, max_rate=0.4)], HEATERS[:1]), dead_time)
    for setpoint, ticks in ((80, 270), (30, 200)):
        run = loop.run(controller, plant, ticks, [setpoint])
        assert 0.35 < np.abs(run.y[5:] - run.y[:-5]).max() / 5 < 0.43
        assert run.y[-1, 0] == pytest.approx(setpoint, abs=0.3)
        assert np.abs(np.diff(run.u[:, 0])).mean() < 2


def test_a_rate_binds_an_output_without_a_set_point_that_a_reference_drives():
    settings = Settings([Output("y", max=60, max_rate=0.4)], [Input("u", 0, 100, reference=0)])
    controller, plant = ovens(settings)
    for reference, ticks, low, high in ((20, 30, 19.9, 20.1), (100, 250, 55, 60)):
        targets, y = Targets(reference=[reference]), []
        for _ in range(ticks + 40):
            y.append(plant.measure())
            plant.advance(u := controller.step(y[-1], targets=targets).u)
        assert low < u[0] < high and np.max(y) < 60 and np.abs(np.subtract(y[5:], y[:-5])).max() / 5 < 0.43
    with pytest.raises(ValueError, match="reference must have one value for each input"):
        controller.step(y[-1], targets=Targets(reference=[np.nan]))


@pytest.mark.parametrize(
    ("inputs", "power", "setpoints"),
    [
        (HEATERS, lambda u: u, (60, 50)),
        ([replace(i, max_step=3) for i in HEATERS], lambda u: u * u / 100, (36, 25)),
        ([replace(i, min_hold=2) for i in RELAYS], lambda u: u, (50, 40)),
        ([RELAYS[0], HEATERS[1]], lambda u: u, (50, 50)),
    ],
    ids=["heaters", "curved", "relays", "one of each"],
)
def test_no_plan_passes_a_shared_limit_and_the_budget_is_used(inputs, power, setpoints):
    controller, plant = ovens(two(inputs, *setpoints), power=power)
    run = loop.run(controller, plant, 350)
    assert run.y[-50:].mean(axis=0) == pytest.approx(setpoints, abs=0.5)
    run += loop.run(controller, plant, 150, [90, 90])
    assert max(result.plan.sum(axis=1).max() for result in run.results) <= 120 + 1e-9
    assert run.u[-50:].sum(axis=1).mean() > (99 if inputs[0].levels else 119.5)
    assert np.ptp(run.y[-1]) < 15


def test_an_input_gives_way_to_one_that_the_targets_fix():
    controller, plant = ovens(two(HEATERS, 60, 50))
    loop.run(controller, plant, 30)
    result = controller.step(plant.measure(), targets=Targets(u_min=[100, 0]))
    assert result.u[0] == 100 and result.u[1] <= 20 + 1e-9


def test_random_limits_are_kept_by_every_choice_and_the_mean_rows_exclude_none():
    rng = np.random.default_rng(1)
    for _ in range(60):
        kinds = [{}, {"max_step": 20.0}, {"levels": [0, 100], "min_hold": 3}, {"levels": [0, 30, 100]}]
        inputs = [Input(name, 0, 100, **kinds[rng.integers(4)]) for name in "abc"]
        limits = [
            SharedLimit(
                str(k),
                dict(zip("abc", rng.uniform(-1, 2, 3), strict=True)),
                -90 * rng.random(),
                200 * rng.random(),
            )
            for k in range(rng.integers(1, 3))
        ]
        modulator, u = Modulator(Settings([Output("y")], inputs, shared_limits=limits)), np.zeros(3)
        for wanted in rng.uniform(0, 100, (20, 3)):
            modulator.took(u)
            u = modulator.choose(wanted)
            assert all(
                x.min - 1e-9 <= x.total(dict(zip("abc", u, strict=True))) <= x.max + 1e-9 for x in limits
            )
            assert all(value in i.levels for i, value in zip(inputs, u, strict=True) if i.levels)
        shared = SharedLimits(limits, inputs)
        weights, most = shared.on_average()
        for u in map(np.array, product(*(i.levels or (0, 20, 60, 100) for i in inputs))):
            assert not shared.kept_by(u) or (weights @ u <= most + 1e-9).all()


@pytest.mark.parametrize(("on", "off", "duty"), [(2, 7, 0.1), (2, 7, 0.7), (6, 1, 0.4)])
def test_a_relay_keeps_both_of_its_holds_and_its_mean(on, off, duty):
    modulator = Modulator(
        Settings([Output("y")], [Input("u", 0, 1, levels=[0, 1], min_hold=on, min_off=off)])
    )
    u = [np.zeros(1)]
    for _ in range(600):
        modulator.took(u[-1])
        u.append(modulator.choose(np.array([duty])))
    spells = [(state, len(list(ticks))) for state, ticks in groupby(np.ravel(u))][1:-1]
    assert all(length >= (on if state else off) for state, length in spells)
    assert {(1, on), (0, off)} & set(spells) or off == 1
    assert np.mean(u) == pytest.approx(duty, abs=0.015)


@pytest.mark.parametrize(
    ("weights", "bounds", "problem"),
    [
        ({"a": 1, "c": 1}, {"max": 1}, "there is no input 'c'"),
        ({"a": 1}, {"min": 10}, "the safe values must keep it"),
        ({"a": 0}, {"max": 1}, "must depend on an input"),
        ({"a": 1}, {}, "needs a `min` or a `max`"),
    ],
)
def test_a_bad_shared_limit_is_named(weights, bounds, problem):
    with pytest.raises(SettingsError, match=f"shared_limits.x: {problem}"):
        Settings([Output("y")], HEATERS, shared_limits=[SharedLimit("x", weights, **bounds)])
