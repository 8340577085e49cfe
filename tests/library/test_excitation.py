from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import rigs
from benchmarks.gauntlet import trial
from benchmarks.gauntlet.generator import random_rig
from benchmarks.gauntlet.rig import Simulation
from benchmarks.gauntlet.textbook import RIGS
from nzpc import Input, Output, SharedLimit
from nzpc.excitation import Exciter
from nzpc_sim.plant import Plant


def excite(rig, seed, **changes):
    rng = np.random.default_rng(seed)
    return rigs.excite(replace(rig.settings, **changes), Plant(rig.model, rng, dead_time=rig.dead_time), rng)


def test_the_signal_has_many_levels_within_the_input_and_step_limits():
    u = excite(rigs.TCLAB, 0, inputs=[Input("Q1", 10, 70, max_step=8), Input("Q2", 0, 100)]).u
    assert 10 <= u[:, 0].min() < 25 < 55 < u[:, 0].max() <= 70
    assert np.abs(np.diff(u[:, 0])).max() <= 8 + 1e-12
    assert len(np.unique(u[:, 1])) > 30
    assert abs(np.corrcoef(u[200:].T)[0, 1]) < 0.4


@pytest.mark.parametrize(("rig", "seed", "lowest"), [(rigs.TCLAB, 0, 15), (rigs.DELAYED_TCLAB, 1, -np.inf)])
def test_it_backs_off_from_a_limit_that_its_operating_point_would_cross(rig, seed, lowest):
    run = excite(rig, seed, outputs=[Output("T1", lowest, 45), Output("T2", lowest, 60)])
    assert 40 < run.y[:, 0].max() < 45
    assert run.u[:, 0].std() > 5


def test_it_backs_off_from_both_sides():
    at_rest = [Input(name, 0, 6, safe=3) for name in ("v1", "v2")]
    run = excite(rigs.TANKS, 0, outputs=[Output("h1", 8, 16), Output("h2", 8, 16)], inputs=at_rest)
    assert 8 < run.y.min() < run.y.max() < 16


def test_an_input_of_no_amplitude_is_held_at_its_centre():
    exciter = Exciter(rigs.TCLAB.settings, np.random.default_rng(0), centre=[30, 20], amplitude=[10, 0])
    u = np.array([exciter.step([30, 30], [30, 20]) for _ in range(300)])
    assert 20 <= u[:, 0].min() < u[:, 0].max() <= 40
    assert (u[:, 1] == 20).all()


@pytest.mark.parametrize("name", ["pipe", "inverse response", "resonant", "level", "lv column"])
def test_it_keeps_the_limits_of_a_rig_that_is_hard_to_foresee(name):
    data, beyond = trial.excite(RIGS[name], RIGS[name].settings, 21)
    assert beyond == 0 and data.y[:, 0].std() > 0.08 * RIGS[name].spans[0]


def test_it_warms_a_rig_that_starts_below_its_lower_limit():
    run = excite(rigs.TCLAB, 0, outputs=[Output("T1", 30, 60), Output("T2", 25, 60)])
    assert (run.y[300:] > [30, 25]).all() and run.y.max() < 60


def test_one_wild_reading_is_ignored_and_a_dead_probe_gets_the_safe_values():
    rng = np.random.default_rng(0)
    exciter, plant, u = Exciter(rigs.TCLAB.settings, rng), Plant(rigs.TCLAB.model, rng), [np.zeros(2)]
    for tick in range(400):
        u.append(exciter.step(plant.measure() if tick != 250 and tick < 380 else [-3276.8, 30], u[-1]))
        plant.advance(u[-1])
        assert plant.measure().max() < 60
    assert np.std(u[280:380], axis=0).min() > 8 and not np.any(u[385:])


@pytest.mark.parametrize("seed", [104, 109, 50038])
def test_it_keeps_the_limits_of_a_coupled_rig_that_rings_or_integrates(seed):
    rig = random_rig(seed)
    assert trial.excite(rig, rig.settings, seed)[1] < 1


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(50135, id="a quick fit with the wrong sign"),
        pytest.param(50177, id="two inputs on one inverse response"),
        pytest.param(50010, id="a plan that would count on braking flat out"),
        pytest.param(70276, id="an answer behind a dead time that no fit has found yet"),
        pytest.param(70300, id="a fit that loses an input that the one before had found"),
        pytest.param(70292, id="a model that runs away though the rig is stable"),
    ],
)
def test_it_keeps_the_limits_in_spite_of(seed):
    rig = random_rig(seed)
    assert trial.excite(rig, rig.settings, seed)[1] == 0


def test_it_leaves_the_edge_of_its_range_on_an_inverse_response():
    rig = random_rig(114)
    data, beyond = trial.excite(rig, rig.settings, 114)
    assert beyond == 0 and (np.ptp(data.y[300:], axis=0) > rig.spans / 2).all()


@pytest.mark.parametrize("seed", range(2))
def test_it_gets_away_from_a_limit_that_it_starts_beside(seed):
    rig = replace(RIGS["slow sensor"], outputs=[(-5, 80, 85)], inputs=[(-20, 100, 0)], update_every=1)
    data, beyond = trial.excite(rig, rig.settings, seed)
    assert beyond == 0 and data.y[:200].max() > 10


def test_inputs_that_are_far_from_its_levels_come_back_in_steps():
    rig = RIGS["inverse response"]
    plant, exciter = (
        Simulation(rig, 0),
        Exciter(rig.settings, np.random.default_rng(0), centre=[35], amplitude=[5]),
    )
    for u in np.r_[[30] * 10, np.repeat([40, 25, 50, 45, 60, 55, 72], 30)]:  # someone else drives
        exciter.step(plant.measure(), plant.position)
        plant.advance(np.array([u]))
    for _ in range(100):
        plant.advance(exciter.step(plant.measure(), plant.position))
        assert plant.true()[0] < 80
    assert plant.position[0] < 45


@pytest.mark.parametrize(("start", "limits"), [(22, (19, np.inf)), (190, (-np.inf, 200))])
def test_a_lone_limit_beside_the_start_does_not_keep_the_moves_small(start, limits):
    rig = replace(RIGS["oven"], start=[start] * 2, outputs=[(*limits, 180)])
    data, beyond = trial.excite(rig, rig.settings, 0)
    assert beyond == 0 and np.abs(np.diff(data.u[:, 0])).max() > 15 and data.u[300:].std() > 10


@pytest.mark.parametrize(("frequency", "lowest"), [(0.4, -40), (0.2, -np.inf), (0.3, -np.inf)])
def test_a_rig_that_rings_behind_a_dead_time_gets_small_moves(frequency, lowest):
    def slope(x, u, load):
        return [x[1], frequency**2 * (3.5 * (u[0] - 50) - x[0]) - 0.25 * frequency * x[1]]

    rig = replace(RIGS["resonant"], slope=slope, inputs=[(0, 100, 50)], outputs=[(lowest, 40, 80)], delay=20)
    for seed in range(2):
        data, beyond = trial.excite(rig, rig.settings, seed)
        assert beyond < 2 and data.y.std() > 5


def test_without_limits_it_fits_nothing_and_has_its_full_size_at_once():
    settings = replace(rigs.TCLAB.settings, outputs=[Output("T1"), Output("T2")])
    exciter, u = Exciter(settings, np.random.default_rng(0), submit=None), [np.zeros(2)]
    for _ in range(200):
        u.append(exciter.step([21, 21], u[-1]))
    assert 10 <= np.min(u[1:]) < 25 and 75 < np.max(u) <= 90 and not exciter.backing_off


def test_a_fit_that_never_ends_holds_up_no_step():
    rig = RIGS["oven"]
    plant, exciter = (
        Simulation(rig, 0),
        Exciter(rig.settings, np.random.default_rng(0), submit=lambda _: Future()),
    )
    moves = set()
    for _ in range(400):
        plant.advance(exciter.step(plant.measure(), plant.position))
        moves.add(plant.position[0])
    assert len(moves) > 5 and max(moves) < 20


def test_inputs_that_it_finds_taking_the_rig_out_go_to_their_safe_values():
    rig = replace(RIGS["oven"], outputs=[(-np.inf, 100, 80)])
    plant, exciter = (
        Simulation(rig, 0),
        Exciter(rig.settings, np.random.default_rng(0), submit=lambda _: Future()),
    )
    plant.advance(np.array([70.0]))
    for _ in range(300):
        plant.advance(exciter.step(plant.measure(), plant.position))
        assert plant.true()[0] < 100


def test_a_lowered_limit_is_kept_with_what_was_learned():
    rig = RIGS["eight lags"]
    plant, exciter, y = Simulation(rig, 0), Exciter(rig.settings, np.random.default_rng(0)), []
    for tick in range(500):
        if tick == 300:
            exciter.keep_to([Output("y0", max=30)])
        plant.advance(exciter.step(plant.measure(), plant.position))
        y.append(plant.true()[0])
    assert max(y[:300]) > 40 and max(y[350:]) < 30 and np.std(y[350:]) > 1


def test_a_heater_and_a_cooler_both_follow_their_levels():
    rig = RIGS["heat and cool"]
    u = trial.excite(rig, rig.settings, 0)[0].u[300:]
    assert (u.min(axis=1) > 5).mean() > 0.8 and np.abs(np.diff(u, axis=0)).mean() < 6


@pytest.mark.parametrize("levels", [(0, 100), (0, 10, 100)])
def test_a_relay_is_switched_to_the_end_though_its_levels_lie_outside_the_amplitude(levels):
    rig = RIGS["oven"]
    data, beyond = trial.excite(rig, replace(rig.settings, inputs=[Input("u", 0, 100, levels=levels)]), 0)
    assert beyond == 0 and set(data.u[:, 0]) == set(levels) and 30 < data.u[300:].mean() < 70


def test_tanks_that_drain_at_their_safe_values_are_filled_in_time():
    rng = np.random.default_rng(0)
    assert rigs.excite(rigs.TANKS.settings, Plant(rigs.TANKS.model, rng), rng, 80).y.min() > 2


def test_stored_heat_beside_a_limit_gets_no_more():
    settings = replace(rigs.TCLAB.settings, outputs=[Output("T1", 15, 60), Output("T2", 15, 60)])
    exciter, u = Exciter(settings, np.random.default_rng(0)), np.zeros(2)
    for tick in range(12):
        u = exciter.step([59.9 - 3 * 0.8**tick, 40], u)
        assert u.max() < 5


def test_its_pulses_keep_a_shared_limit():
    settings = replace(rigs.TCLAB.settings, shared_limits=[SharedLimit("fuse", {"Q1": 1, "Q2": 1}, max=3)])
    rng = np.random.default_rng(0)
    assert 2 < rigs.excite(settings, Plant(rigs.TCLAB.model, rng), rng, 50).u.sum(axis=1).max() < 3 + 1e-9


def test_a_rig_that_fit_after_fit_shows_to_be_unstable_is_still_explored():
    def slope(x, u, load):
        return [(x[1] - x[0]) / 2, 0.015 * x[1] + 0.04 * (u[0] - 50)]

    rig = replace(RIGS["resonant"], slope=slope, inputs=[(0, 100, 50)], outputs=[(-40, 40, 80)], delay=1)
    data, beyond = trial.excite(rig, rig.settings, 1)
    assert beyond == 0 and data.y.std() > 8
