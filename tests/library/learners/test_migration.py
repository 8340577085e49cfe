"""Snapshots that release 0.1.0 took."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import reactor
from nzpc import Controller, DataError, Episode
from tests.library.support import SETTINGS
from tests.support import ROOT

RELEASE = ROOT / "tests" / "releases" / "0.1.0"


@pytest.fixture
def halved():
    """It had run for 1,400 ticks on a rig with half the gain of its offline data."""
    stored = dict(np.load(RELEASE / "halved-gain.npz"))
    return stored, [Episode(stored.pop("data_y"), stored.pop("data_u"))]


def test_what_the_default_method_had_learned_is_learned_again_from_its_samples(halved):
    stored, data = halved
    controller, fresh = Controller(SETTINGS, data), Controller(SETTINGS, data)
    controller.restore(stored)
    assert 1 + controller.snapshot()["refit_used"][0, 0] == pytest.approx(0.5, abs=0.07)
    assert controller.step([0.0]).quality.samples == fresh.step([0.0]).quality.samples + SETTINGS.window


def test_one_that_is_foreign_or_damaged_is_refused_and_changes_nothing(halved):
    stored, data = halved
    with pytest.raises(DataError, match="other channels"):
        Controller(replace(SETTINGS, window=400), data).restore(stored)
    controller = Controller(SETTINGS, data)
    before = controller.snapshot()
    for name in ("traces", "trust", "ticks", "u"):
        for damaged in (
            {**stored, name: stored[name] * np.nan},
            {k: v for k, v in stored.items() if k != name},
        ):
            with pytest.raises(DataError, match="damaged"):
                controller.restore(damaged)
    assert all(np.array_equal(array, controller.snapshot()[name]) for name, array in before.items())


@pytest.mark.parametrize("same_model", [True, False])
def test_version_2_keeps_its_samples_and_if_the_model_is_the_same_its_refit(halved, same_model):
    stored, data = halved
    taught, controller = Controller(SETTINGS, data), Controller(SETTINGS, data)
    taught.restore(stored)
    old = taught.snapshot() | {"version": np.array(2.0), "counts": np.array([700.0, 700.0])}
    old["fingerprint"][6] += not same_model
    with pytest.raises(DataError, match="damaged"):
        controller.restore(old | {"window": old["window"] * np.nan})
    controller.restore(old)
    now = controller.snapshot()
    assert now["window"].any() and np.array_equal(now["window"], old["window"])
    assert np.array_equal(now["refit_used"], old["refit_used"] * same_model)


def test_the_paper_method_carries_on_with_the_same_decisions():
    stored = np.load(RELEASE / "paper.npz")
    controller = Controller(reactor.PAPER, reactor.offline_data(np.random.default_rng(0)))
    controller.restore(stored)
    assert np.array([controller.step(y).u for y in stored["next_y"]]) == pytest.approx(
        stored["next_u"], abs=1e-3
    )
