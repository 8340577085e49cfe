"""Algorithm 1 and the QP against values that were computed independently, with CVXPY and Clarabel."""

import json
from pathlib import Path

import numpy as np
import pytest

import nzpc
from benchmarks import reactor

FOLDER = Path(__file__).with_name("reference")
pytestmark = pytest.mark.parametrize("number", range(4))


@pytest.fixture
def case(number):
    return {
        key: np.array(value)
        for key, value in json.loads((FOLDER / "cstr_expected.json").read_text())[number].items()
    }


@pytest.fixture(scope="module")
def episodes():
    rows = np.genfromtxt(FOLDER / "cstr_episodes.csv", delimiter=",", skip_header=1).reshape(50, 11, 6)
    return [nzpc.Episode(run[:, 2:4], run[:, 4:]) for run in rows]


def test_algorithm_1_matches(case, episodes):
    found = nzpc.reachable_sets(
        episodes, case["y"], case["optimal_inputs"], reactor.PAPER.assumptions, u_star=reactor.U_REFERENCE
    )
    assert found.model == pytest.approx(case["M_hat"], abs=1e-8)
    assert found.remainder.centre == pytest.approx(case["Z_L_centre"], abs=1e-8)
    assert found.remainder.half_width == pytest.approx(case["Z_L_half_width"], abs=1e-8)
    assert np.array([s.half_width for s in found.sets]) == pytest.approx(case["tube_half_width"], abs=1e-8)
    assert np.array([s.centre for s in found.sets]) == pytest.approx(case["tube_centre"], abs=1e-3)


def test_the_controller_matches(case, episodes):
    result = nzpc.Controller(reactor.PAPER, episodes).step(case["y"])
    assert result.tube.half_width == pytest.approx(case["tube_half_width"], abs=1e-8)
    assert result.tube.centre == pytest.approx(case["tube_centre"], abs=1e-3)
    assert result.plan == pytest.approx(case["optimal_inputs"], abs=1e-3)
    nearest = np.clip(0, result.tube.lower, result.tube.upper)
    assert reactor.cost(np.vstack([case["y"], nearest]), result.plan) == pytest.approx(case["cost"], abs=1e-3)
