"""Speed against other controllers: `make bench`, or `python -m benchmarks.speed`.

A step is all that lies between a reading and its input, learning included; set-up is not timed. Each follows
a pause, as in a running daemon. Contenders take turns, seed by seed, and meet the same noise. Each file in
`benchmarks/peers` states its tuning. Use an idle machine: other work interrupts long steps more often than
short ones, which inflates every ratio.
"""

import argparse
import gc
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import loop, reactor
from benchmarks.loop import Contender
from benchmarks.peers.daqp_alone import Problems
from benchmarks.peers.hankel import HankelMpc, unbroken_run
from benchmarks.peers.plain_cvxpy import PlainCvxpy
from benchmarks.peers.true_model import TrueModelMpc
from benchmarks.table import Figure, show
from nzpc import Controller, Input, Output, Settings, Status, Targets
from nzpc.arrays import Array
from nzpc_sim.plant import Model, Plant, Signal
from nzpc_sim.plants import cstr

Build = Callable[[np.random.Generator], Contender]  # from the generator of its offline data

PAPER, ADAPTIVE, DO_MPC, HANKEL, CVXPY = "`paper`", "`adaptive`", "do-mpc", "direct-data-driven-mpc", "CVXPY"
CONTENDERS: dict[str, Build] = {
    PAPER: lambda rng: Controller(reactor.PAPER, reactor.offline_data(rng)),
    ADAPTIVE: lambda rng: Controller(reactor.ADAPTIVE, reactor.offline_data(rng)),
    DO_MPC: lambda rng: TrueModelMpc(reactor.PAPER),
    CVXPY: lambda rng: PlainCvxpy(reactor.PAPER, reactor.offline_data(rng)),
    HANKEL: lambda rng: HankelMpc(unbroken_run(rng)),
    f"{ADAPTIVE} on the data of {HANKEL}": lambda rng: Controller(reactor.ADAPTIVE, [unbroken_run(rng)]),
}
PACKAGES = "nzpc", "numpy", "scipy", "osqp", "daqp", DO_MPC, "casadi", HANKEL, "cvxpy", "clarabel"
PAUSE = cstr.TAU  # seconds before each step: the reactor's own period


def _on_the_reactor(build: Build, seed: int) -> loop.Run:
    plant = Plant(cstr.MODEL, np.random.default_rng([seed, 1]))
    contender = build(np.random.default_rng(seed))
    gc.collect()  # nobody pays for another's garbage
    return loop.run(contender, plant, reactor.TICKS, pause=PAUSE)


def _take_turns(contenders: Mapping[str, Build], seeds: int) -> dict[str, list[loop.Run]]:
    rounds = [{name: _on_the_reactor(b, seed) for name, b in contenders.items()} for seed in range(seeds)]
    return {name: [runs[name] for runs in rounds] for name in contenders}


def _step_us(runs: Sequence[loop.Run], percentile: float = 50) -> float:
    return 1e6 * float(np.percentile(np.concatenate([run.seconds for run in runs]), percentile))


def _failures(runs: Sequence[loop.Run]) -> int:
    return sum(run.count(Status.LAST_PLAN, Status.SAFE) for run in runs)


def _violations(runs: Sequence[loop.Run], settings: Settings) -> int:
    return sum(run.violations(settings) for run in runs)


def _print_table(columns: Sequence[str], rows: Mapping[str, Sequence[float]]) -> None:
    print("| Controller |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    for name, values in rows.items():
        print(f"| {name} |", " | ".join(f"{value:,.0f}" for value in values), "|")
    print(flush=True)


def _print_reactor_table(results: Mapping[str, list[loop.Run]]) -> None:
    columns = "Median step, µs", "p99, µs", "Mean cost", "Violations", "Failed solves"
    rows = {}
    for name, runs in results.items():
        cost = float(np.mean([reactor.cost(run.y, run.u) for run in runs]))
        rows[name] = (
            _step_us(runs),
            _step_us(runs, 99),
            cost,
            _violations(runs, reactor.PAPER),
            _failures(runs),
        )
    _print_table(columns, rows)


def against_peers(seeds: int) -> list[Figure]:
    """Reactor, the paper's scenario: T = 500, N = 3, 150 ticks"""
    runs, figures = _take_turns(CONTENDERS, seeds), []
    _print_reactor_table(runs)
    for ours, target in ((PAPER, 5), (ADAPTIVE, 7)):
        median = _step_us(runs[ours])
        for peer in (DO_MPC, HANKEL, CVXPY):
            figure = Figure(f"{ours}: faster than {peer}", _step_us(runs[peer]) / median, unit="×")
            figures.append(replace(figure, relation="≥", target=target) if peer == DO_MPC else figure)
        figures.append(Figure(f"{ours}: p99 against median", _step_us(runs[ours], 99) / median, unit="×"))
        faults = _violations(runs[ours], reactor.PAPER) + _failures(runs[ours])
        figures.append(Figure(f"{ours}: violations and failed solves", faults, "≤", 0))
    apart = np.array([ours.u - plain.u for ours, plain in zip(runs[PAPER], runs[CVXPY], strict=True)])
    largest = 100 * np.abs(apart / np.ptp(reactor.INPUTS.interval(), axis=0)).max()
    return [
        *figures,
        Figure(f"{CVXPY} against {PAPER}: inputs apart, of their range", largest, "≤", 0.1, "%"),
    ]


def _with_full_window(settings: Settings, rng: np.random.Generator) -> Controller:
    """With as many steps of offline data as the window holds."""
    batches = settings.window // reactor.PAPER.window
    return Controller(settings, [episode for _ in range(batches) for episode in reactor.offline_data(rng)])


def longer_window(seeds: int) -> list[Figure]:
    """Reactor, with a full window and with one ten times as long"""
    short, long = reactor.PAPER.window, 10 * reactor.PAPER.window
    contenders = {
        f"{name}, T = {window:,}": partial(_with_full_window, replace(settings, window=window))
        for name, settings in ((PAPER, reactor.PAPER), (ADAPTIVE, reactor.ADAPTIVE))
        for window in (short, long)
    }
    runs, figures = _take_turns(contenders, seeds), []
    _print_reactor_table(runs)
    for name in (PAPER, ADAPTIVE):
        before, after = (runs[f"{name}, T = {window:,}"] for window in (short, long))
        figures += [
            Figure(
                f"{name}: step with ten times the window", _step_us(after) / _step_us(before), "≤", 10, "×"
            ),
            Figure(f"{name}: failed solves", _failures(before + after), "≤", 0),
        ]
    return figures


def _random_rig(rng: np.random.Generator, channels: int) -> tuple[Model, Array]:
    """Coupled stable modes, hidden behind lagging sensors. Returns the model and its steady gain."""
    eye = np.eye(channels)
    modes = np.linalg.qr(rng.normal(size=(channels, channels)))[0]
    process = modes @ np.diag(rng.uniform(0.8, 0.95, channels)) @ modes.T
    lag = np.diag(rng.uniform(0.4, 0.7, channels))
    gain = eye + 0.5 * rng.normal(size=(channels, channels)) / channels**0.5
    A = np.block([[process, 0 * eye], [eye - lag, lag]])
    B = np.vstack([(eye - process) @ gain, 0 * eye])
    model = Model(
        step=lambda x, u, parameters, seconds: A @ x + B @ u,
        output=lambda x, parameters: x[channels:],
        initial_state=np.zeros(2 * channels),
        inputs=tuple(Signal(f"u{i}", "", -1.0, 1.0) for i in range(channels)),
        outputs=tuple(Signal(f"y{i}", "", -reach, reach) for i, reach in enumerate(np.abs(gain).sum(axis=1))),
        period=1.0,
        process_noise=0.002 * np.eye(2 * channels, channels),
        measurement_noise=0.005 * eye,
        fixed_period=True,
    )
    return model, gain


def _beside_daqp(
    controller: Controller, run: loop.Run, setpoint: list[float], problems: Problems
) -> tuple[loop.Run, list[list[float]]]:
    """Repeat the `run` of a twin, which recorded the QPs. Each step is timed in turn with DAQP's solve."""
    targets, results, ours, theirs = Targets(setpoint), [], [], []
    for y, seconds in zip(run.y[:-1], problems.solve(PAUSE), strict=True):
        time.sleep(PAUSE)
        began = time.perf_counter()
        results.append(controller.step(y, targets=targets))
        ours.append(time.perf_counter() - began)
        theirs.append(seconds)
    repeated = loop.Run(run.y, results, np.array(ours))
    np.testing.assert_allclose(repeated.u, run.u, atol=1e-3)
    return repeated, theirs


def large_rig(seeds: int) -> Iterator[Figure]:
    """A random stable rig: 8 sensors, 8 actuators, N = 20, T = 5,000, and three set-point changes a seed"""
    rng, ticks, window = np.random.default_rng(0), 100, 5000
    model, gain = _random_rig(rng, 8)
    outputs = [Output(signal.name, signal.min, signal.max) for signal in model.outputs]
    settings = Settings(outputs, [Input(i.name, i.min, i.max) for i in model.inputs], 20, window=window)
    levels = np.repeat(rng.uniform(-1, 1, (window // 5, len(gain))), 5, axis=0)  # none can reach a limit
    data = [reactor.episode(Plant(model, rng), levels)]
    began = time.process_time()
    controller = Controller(settings, data)
    yield Figure("Start-up", time.process_time() - began, unit=" s")
    with Problems() as problems:
        recorder = Controller(settings, data)
    plant, twin = Plant(model, rng), Plant(model, rng)
    runs, alone, errors, held_errors = [], [], [], []
    for _ in range(3 * seeds):  # a p99 needs some thousand steps
        steady = rng.uniform(-0.8, 0.8, len(gain))
        setpoint = gain @ steady
        with problems:
            recorded = loop.run(recorder, plant, ticks, setpoint.tolist())
        run, seconds = _beside_daqp(controller, recorded, setpoint.tolist(), problems)
        runs.append(run)
        alone += seconds
        errors.append(runs[-1].y - setpoint)
        held_errors.append(reactor.episode(twin, np.tile(steady, (ticks, 1))).y - setpoint)

    references = [_on_the_reactor(CONTENDERS[DO_MPC], seed) for seed in range(seeds)]
    found, whole = controller.describe(1), sum(runs[1:], runs[0])
    saturated = (np.abs(whole.u) > 0.999).any(axis=1)
    offset = np.abs(np.array(errors)[:, -40:].mean(axis=1)) / [output.max - output.min for output in outputs]
    yield Figure("Order chosen", found.order)
    yield Figure("Median step", _step_us(runs), unit=" µs")
    yield Figure("p99 step", _step_us(runs, 99), unit=" µs")
    warm, cold = 1e6 * np.percentile(alone, 99, axis=0)
    yield Figure("p99 of DAQP alone on the same QPs, from its last active set", warm, unit=" µs")
    yield Figure("p99 step, against that", _step_us(runs, 99) / warm, "≤", 3, "×")
    yield Figure("p99 of DAQP alone, from no active set", cold, unit=" µs")
    yield Figure("p99 step, against that", _step_us(runs, 99) / cold, unit="×")
    yield Figure("Median step of do-mpc on the reactor", _step_us(references), unit=" µs")
    yield Figure("Median step, against that", _step_us(runs) / _step_us(references), "≤", 10, "×")
    yield Figure("Ticks with an input at its limit", 100 * saturated.mean(), "≥", 5, "%")
    busy = 1e6 * np.median(whole.seconds[saturated]) / _step_us(references)
    yield Figure("Median step on those ticks, against do-mpc", busy, "≤", 10, "×")
    yield Figure("Steady error, of the output range", 100 * offset.max(), "<", 0.5, "%")
    tracking = np.square(errors).sum() / np.square(held_errors).sum()
    yield Figure("Squared error, against stepping to the true steady inputs", tracking, "<", 1, "×")
    yield Figure("One-step containment", 100 * whole.containment, "≥", 99.5, "%")
    yield Figure("Violations and failed solves", whole.violations(settings) + _failures(runs), "≤", 0)


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    cpu = named[1] if named else platform.machine()
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return f"{cpu}, {os.cpu_count()} cores, one BLAS thread. Python {platform.python_version()}, {packages}."


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="runs of each contender (default: %(default)s)")
    seeds = parser.parse_args().seeds
    if seeds < 1:
        parser.error("--seeds must be 1 or more")
    threadpool_limits(1)  # again, for the libraries that the peers have loaded
    print(f"{_machine()}\n\nLoad average at the start: {os.getloadavg()[0]:.1f}.", end=" ")
    print(f"Costs are means over {seeds} seeds, and counts are totals.")
    status = 0
    for section in (against_peers, longer_window, large_rig):
        print(f"\n### {section.__doc__}\n", flush=True)
        status |= show(section(seeds))
    return status


if __name__ == "__main__":
    sys.exit(main())
