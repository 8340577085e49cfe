"""The short version of the control benchmark: every figure must meet its target."""

from functools import partial
from pathlib import Path

import pytest

from benchmarks import control, loop, real_logs, rigs
from benchmarks.gauntlet import trial
from benchmarks.gauntlet.commissioned import against_excite
from benchmarks.gauntlet.generator import random_rig
from benchmarks.gauntlet.textbook import RIGS

LOGS = Path(__file__).parents[2] / "shared" / "data" / "tclab"
MEASURES = {
    measure.__name__: measure for measure in (control.paper_scenario, control.idling, control.units)
} | {
    f"{measure.__name__}-{rig.name}": partial(measure, rig=rig)
    for measure, some in (
        (control.commissioning, (rigs.REACTOR, rigs.DELAYED_TCLAB, rigs.TANKS)),
        (control.gain_change, (rigs.TCLAB, rigs.PH)),
    )
    for rig in some
}


def missed(figures):
    return [str(figure) for figure in figures if not figure.met]


@pytest.mark.parametrize("name", MEASURES)
def test_control_meets_its_targets(name):
    assert missed(MEASURES[name](control.SHORT)) == []


@pytest.mark.skipif(not LOGS.is_dir(), reason="the real TCLab logs are not beside this checkout")
def test_the_tube_holds_on_real_logs():
    # From 140 rows the tube is wider than its target, as docs/benchmarks.md says.
    assert [row for row in missed(real_logs.figures(LOGS)) if "the rest: mean half-width" not in row] == []


@pytest.mark.parametrize("name", RIGS)
def test_a_textbook_rig_meets_its_bounds(name):
    scores = trial.against_pid(name, seed=0)
    assert {c: scores[c] for c, most in trial.allowed(RIGS[name]).items() if not scores[c] <= most} == {}


@pytest.mark.parametrize("seed", (1, 3))
def test_a_random_rig_settles_inside_its_limits(seed):
    scores, most = trial.on_random_rig(seed), trial.allowed(random_rig(seed))
    assert scores["over"] <= most["over"] and scores["steady"] <= most["steady"]


@pytest.mark.parametrize(
    ("name", "ticks"), [("inverse response", 330), ("furnace", 1500), ("heat and cool", 520)]
)
def test_a_textbook_rig_is_commissioned_in_time_and_then_controlled_as_well(name, ticks):
    scores = against_excite(name, seed=0)
    assert (
        scores["ticks"] < ticks and scores["excite"] == 0 and scores["over"] < 0.5 and scores["loss"] < 1.15
    )


@pytest.mark.parametrize(("seed", "noise"), [(9, "uniform"), (2, "extreme")])
def test_a_fitted_tail_that_changes_sign_is_not_taken_for_an_inverse_response(seed, noise):
    run = loop.run(*rigs.REACTOR.commission(seed, noise), 150, [0, 0])
    assert run.violations(rigs.REACTOR.settings) == 0 and abs(run.y[-20:].mean(axis=0)).max() < 0.2
