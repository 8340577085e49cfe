"""What holds for every method: limits, fall-backs, targets and saved state."""

import signal
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import osqp
import pytest

import nzpc
from benchmarks import loop, reactor
from nzpc import Failure, Status, Targets
from nzpc.mpc.solver import Solver
from nzpc_sim.plant import Plant
from nzpc_sim.plants import cstr

DATA = reactor.offline_data(np.random.default_rng(0))
START = cstr.H @ reactor.START
LEARNING = pytest.mark.parametrize("settings", [reactor.PAPER, reactor.ADAPTIVE], ids=lambda s: s.method)


def start(settings, seed=0):
    return nzpc.Controller(settings, DATA, cstr.dynamics), Plant(cstr.MODEL, np.random.default_rng(seed))


@pytest.mark.parametrize(
    "settings", [reactor.PAPER, reactor.BASELINE, reactor.ADAPTIVE], ids=lambda s: s.method
)
def test_the_reactor_reaches_its_set_point_inside_the_limits(settings):
    run = loop.run(*start(settings), 150)
    assert run.violations(settings) == 0
    assert run.count(Status.LAST_PLAN, Status.SAFE) == 0
    assert reactor.cost(run.y, run.u) < 10_930


@LEARNING
@pytest.mark.parametrize("reading", [None, [np.nan, 0], [0, np.inf], [1e300, 0]])
def test_bad_readings_use_up_the_plan_and_then_the_safe_values(settings, reading):
    controller, _ = start(settings)
    plan = controller.step(START).plan
    results = [controller.step(reading) for _ in range(3)]
    assert [r.status for r in results] == [Status.LAST_PLAN, Status.LAST_PLAN, Status.SAFE]
    assert {r.failure for r in results} == {Failure.MEASUREMENT}
    assert np.array([r.u for r in results]) == pytest.approx(np.vstack([plan[1:], reactor.U_REFERENCE]))
    assert controller.step(START).plan is not None


def test_the_paper_method_reports_an_infeasible_tick_and_recovers():
    controller, plant = start(reactor.PAPER)
    for limits in ([0.25, -19], [-2.9, 2.7]):  # out of reach, and narrower than the tube
        assert loop.run(controller, plant, 2).count(Status.OPTIMAL) == 2
        result = controller.step(plant.measure(), targets=Targets(y_max=limits))
        assert (result.status, result.failure) == (Status.LAST_PLAN, Failure.INFEASIBLE)
        plant.advance(result.u)


@LEARNING
@pytest.mark.parametrize("time_limit", [-1.0, 0.0, 1e-9])
def test_a_solve_without_time_is_late(settings, time_limit):
    controller, _ = start(settings)
    assert controller.step(START, time_limit=time_limit).failure is Failure.LATE
    controller.interrupt()
    assert controller.step(START).failure is None


def test_a_pause_moves_the_last_plan_on():
    controller, plant = start(reactor.PAPER)
    plan = loop.run(controller, plant, 23).results[-1].plan
    controller.interrupt(skipped=1)
    assert controller.step(None).u == pytest.approx(plan[2])


@LEARNING
def test_a_discarded_plan_gives_way_to_the_one_before(settings):
    controller, plant = start(settings)
    plan = loop.run(controller, plant, 25).results[-1].plan
    controller.step(plant.measure())
    result = controller.discard()
    assert (result.status, result.failure) == (Status.LAST_PLAN, Failure.LATE)
    assert result.u == pytest.approx(plan[1])


@LEARNING
@pytest.mark.parametrize("answer", [np.nan, 2.1e9, -7.0, None])
def test_a_solver_that_raises_or_returns_rubbish_is_not_believed(settings, answer, monkeypatch):
    controller, _ = start(settings)
    monkeypatch.setattr(Solver, "solve", lambda self, gradient, *rest: np.ones(len(gradient)) * answer)
    result = controller.step(START)
    assert (result.status, result.failure) == (Status.SAFE, Failure.SOLVER)


def test_an_interrupt_that_osqp_swallows_reaches_the_program():
    solver = Solver(np.eye(1, dtype=bool), np.eye(1, dtype=bool))
    solver._whole._info = SimpleNamespace(status_val=int(osqp.SolverStatus.OSQP_SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solver.load(np.eye(1), np.eye(1))
        solver.solve(np.ones(1), np.array([[0.0], [1.0]]), None)
    signal.signal(signal.SIGINT, previous)


@LEARNING
def test_step_limits_hold_within_each_plan_and_between_ticks(settings):
    settings = replace(settings, inputs=[replace(i, max_step=0.5) for i in settings.inputs])
    run = loop.run(*start(settings), 80)
    steps = np.abs(np.diff(np.vstack([reactor.U_REFERENCE, run.u]), axis=0))
    assert steps[[r.status is not Status.SAFE for r in run.results]].max() == pytest.approx(0.5, abs=1e-12)
    assert max(np.abs(np.diff(r.plan, axis=0)).max() for r in run.results if r.tube) < 0.5 + 1e-3


@LEARNING
def test_limits_may_vary_along_the_horizon(settings):
    controller, plant = start(settings)
    loop.run(controller, plant, 100)
    y_max = [[0.25, 2.7], [0.25, 2.7], [0.2 if settings is reactor.PAPER else -0.03, 2.7]]
    u_max = [[9, 3], [5, -1], [5, -2]]
    result = controller.step(plant.measure(), targets=Targets(setpoint=[0.2, 0], y_max=y_max, u_max=u_max))
    assert result.status is Status.OPTIMAL
    assert (result.plan <= np.minimum(u_max, [5, 3.007])).all()
    assert (result.tube.upper <= np.array(y_max) + 1e-4).all()
    assert result.tube.upper[2, 0] == pytest.approx(y_max[2][0], abs=1e-3)


@LEARNING
def test_a_snapshot_carries_on_with_the_same_decisions(settings, tmp_path):
    controller, plant = start(settings)
    loop.run(controller, plant, 40)
    np.savez(tmp_path / "state.npz", **controller.snapshot())
    copy, _ = start(settings)
    copy.restore(np.load(tmp_path / "state.npz"))
    run = loop.run(controller, plant, 40)
    assert np.array([copy.step(y).u for y in run.y[:-1]]) == pytest.approx(run.u, abs=5e-3)


@LEARNING
def test_a_foreign_or_damaged_snapshot_is_refused(settings):
    controller, _ = start(settings)
    good = controller.snapshot()
    other, _ = start(replace(settings, outputs=[replace(o, name=o.name.upper()) for o in settings.outputs]))
    with pytest.raises(nzpc.DataError, match="other channels"):
        controller.restore(other.snapshot())
    with pytest.raises(nzpc.DataError, match="another `window`"):
        controller.restore(start(replace(settings, window=400))[0].snapshot())
    with pytest.raises(nzpc.DataError, match="damaged"):
        controller.restore({**good, "window": good["window"] * np.nan})
    with pytest.raises(nzpc.DataError, match="format"):
        controller.restore({**good, "version": np.array(99.0)})


@LEARNING
def test_no_sample_spans_a_gap(settings):
    controller, plant = start(settings)
    loop.run(controller, plant, 30)
    for break_episode in (
        controller.interrupt,
        lambda: controller.applied(None),
        lambda: controller.step(None),
    ):
        before = controller.snapshot()["window"]
        break_episode()
        assert controller.step(plant.measure()).inside is None
        assert np.array_equal(controller.snapshot()["window"], before)


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"horizon": 101}, "horizon"),
        ({"window": 10**6}, "window"),
        ({"Q": np.eye(3)}, "Q"),
        ({"R": -np.eye(2)}, "R"),
        ({"R": None}, "R"),
        ({"assumptions": None}, "method"),
        ({"order": 3}, "order"),
    ],
)
def test_a_bad_setting_is_named(change, key):
    with pytest.raises(nzpc.SettingsError) as error:
        replace(reactor.PAPER, **change)
    assert error.value.key == key


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (Targets(setpoint=[0, 0, 0]), "one row of 2, or 3"),
        (Targets(setpoint=[0, np.inf]), "finite"),
        (Targets(y_max=[np.nan, 1]), "NaN"),
        (Targets(u_min=[1, 0], u_max=[0, 0]), "above"),
    ],
)
def test_bad_targets_are_refused(targets, message):
    with pytest.raises(ValueError, match=message):
        start(reactor.PAPER)[0].step(START, targets=targets)


def test_an_exception_in_a_step_is_logged_once_with_its_traceback(monkeypatch, caplog):
    controller, _ = start(reactor.ADAPTIVE)
    monkeypatch.setattr(Solver, "solve", lambda *_: 1 / 0)
    assert [controller.step(START).failure for _ in range(3)] == [Failure.SOLVER] * 3
    (logged,) = caplog.records
    assert logged.exc_info[0] is ZeroDivisionError
