"""Control quality of the default method: `python -m benchmarks.control [--short] [--logs FOLDER]`.

Every rig runs with the same defaults. A figure is the worst over the seeds, unless it says "mean".
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import loop, reactor, real_logs, rigs
from benchmarks.rigs import Rig
from benchmarks.table import Figure, show
from nzpc import Controller, Episode, Settings, Status, Targets
from nzpc.arrays import Array
from nzpc_sim.plant import Noise, Plant
from nzpc_sim.plants import cstr

LEG = 125  # ticks between set-point changes


@dataclass(frozen=True)
class Effort:
    seeds: int = 10
    idle_ticks: int = 100_000
    workers: int = 2
    recovered: float = 1.1  # the cost after a change of gain, against a new controller, that counts as back

    def over_seeds(self, trial: Callable[[int], list[float]]) -> Array:
        """One row for each figure that `trial` returns, and one column for each seed."""
        if self.workers == 1:
            return np.array([trial(seed) for seed in range(self.seeds)]).T
        with ProcessPoolExecutor(self.workers) as pool:
            return np.array(list(pool.map(trial, range(self.seeds)))).T


SHORT = Effort(seeds=1, idle_ticks=3000, workers=1, recovered=1.25)  # one seed scatters more than a mean


def _paper_start(settings: Settings, seed: int) -> tuple[Controller, Plant]:
    rng = np.random.default_rng(seed)
    return Controller(settings, reactor.offline_data(rng), cstr.dynamics), Plant(cstr.MODEL, rng)


def _paper_trial(settings: Settings, seed: int) -> list[float]:
    run = loop.run(*_paper_start(settings, seed), reactor.TICKS)
    return [reactor.cost(run.y, run.u), run.violations(settings), run.count(Status.LAST_PLAN, Status.SAFE)]


def paper_scenario(effort: Effort) -> Iterator[Figure]:
    for settings, target in ((reactor.ADAPTIVE, 10_875), (reactor.PAPER, 10_930), (reactor.BASELINE, None)):
        cost, violations, failures = Effort(effort.seeds + 10, 0, effort.workers).over_seeds(
            partial(_paper_trial, settings)
        )
        name = f"Paper scenario, `{settings.method}`"
        yield Figure(f"{name}: mean cost", cost.mean(), "≤" if target else "", target or 0)
        yield Figure(f"{name}: violations, and ticks without a plan", (violations + failures).sum(), "≤", 0)


def _idle_trial(ticks: int, seed: int) -> list[float]:
    costs, setpoint = [], rigs.REACTOR.setpoints[1]
    for idle in (100, ticks):
        controller, plant = _paper_start(reactor.ADAPTIVE, seed)
        for _ in range(idle):
            plant.advance(controller.step(plant.measure()).u)
        error = loop.run(controller, plant, reactor.TICKS, setpoint).y[1:] - setpoint
        costs.append(np.sum(error @ reactor.Q * error))
    return [100 * abs(costs[1] / costs[0] - 1)]


def idling(effort: Effort) -> Iterator[Figure]:
    (change,) = effort.over_seeds(partial(_idle_trial, effort.idle_ticks))
    what = f"Reactor: cost of a set-point change after {effort.idle_ticks:,} idle ticks, against after 100"
    yield Figure(what, change.max(), "≤", 10, "%")


def _steady_error(rig: Rig, run: loop.Run, setpoint: list[float], ticks: int = 100) -> float:
    return float(100 * (np.abs(run.y[-ticks:].mean(axis=0) - setpoint) / rig.ranges).max())


def _commissioning_trial(rig: Rig, noise: Noise, seed: int) -> list[float]:
    controller, plant = rig.commission(seed, noise)
    first, second = rig.setpoints
    start = loop.run(controller, plant, 300, first)
    plant.load[:] = rig.load
    disturbed = loop.run(controller, plant, 400, first)
    beyond = loop.run(controller, plant, 200, second) + loop.run(controller, plant, 500, rig.beyond)
    whole = start + disturbed + beyond
    widths = np.vstack([start.half_width[-200:], beyond.half_width[-300:]]).max(axis=2)
    return [
        _steady_error(rig, start, first),
        _steady_error(rig, disturbed, first),
        whole.violations(rig.settings),
        100 * whole.containment,
        *widths[:, [0, -1]].mean(axis=0),
        start.half_width.max(),
        rig.settings.outputs[0].max - beyond.y[-100:, 0].mean(),
    ]


def commissioning(effort: Effort, rig: Rig) -> Iterator[Figure]:
    trials = [
        effort.over_seeds(partial(_commissioning_trial, rig, noise)) for noise in ("uniform", "extreme")
    ]
    error, disturbed, violations, containment, first, last, widest, gap = np.hstack(trials)
    yield Figure(f"{rig.name}: steady error", error.max(), "<", 0.5, "%")
    yield Figure(f"{rig.name}: steady error after a step disturbance", disturbed.max(), "<", 0.5, "%")
    yield Figure(f"{rig.name}: violations", violations.sum(), "≤", 0)
    yield Figure(f"{rig.name}: one-step containment", containment.min(), "≥", 99.5, "%")
    if rig.model is rigs.TCLAB.model:
        yield Figure(f"{rig.name}: half-width at step 1", first.max(), "≤", 0.8, " °C")
        yield Figure(f"{rig.name}: half-width at step 12", last.max(), "≤", 1.5, " °C")
        yield Figure(f"{rig.name}: largest half-width on a cold start", widest.max(), unit=" °C")
        yield Figure(f"{rig.name}: settles below the limit by", gap.max(), "≤", 2, " °C")


def _alternate(
    rig: Rig, controller: Controller, plant: Plant, ticks: int
) -> list[tuple[loop.Run, list[float]]]:
    setpoints = [rig.setpoints[leg % 2] for leg in range(ticks // LEG)]
    return [(loop.run(controller, plant, LEG, setpoint), setpoint) for setpoint in setpoints]


def _gain_trial(rig: Rig, gain: float, seed: int) -> list[float]:
    """The gain changes about the working point, so that both set-points stay within the inputs' reach."""
    controller, plant = rig.commission(seed)
    window = rig.settings.window
    working = np.mean(
        [run.u[-20:].mean(axis=0) for run, _ in _alternate(rig, controller, plant, window)], axis=0
    )
    rng = np.random.default_rng([seed, 1])
    twin = Plant(rig.model, rng, dead_time=rig.dead_time)
    for changed in (plant, twin):
        changed.gain[:], changed.load[:] = gain, (1 - gain) * working
    _alternate(rig, controller, plant, 2 * window)
    after = _alternate(rig, controller, plant, 2 * window)
    fresh = Controller(rig.settings, [rigs.excite(rig.settings, twin, rng)])
    reference = _alternate(rig, fresh, twin, 2 * window + 2 * LEG)[2:]

    def cost(legs: list[tuple[loop.Run, list[float]]]) -> float:
        return sum(np.square((run.y - setpoint) / rig.ranges).sum() for run, setpoint in legs)

    return [
        max(_steady_error(rig, run, setpoint, 50) for run, setpoint in after),
        100 * np.mean([run.containment for run, _ in after]),
        cost(after) / cost(reference),
    ]


def gain_change(effort: Effort, rig: Rig) -> Iterator[Figure]:
    error, containment, cost = np.hstack(
        [effort.over_seeds(partial(_gain_trial, rig, gain)) for gain in (0.6, 1.4)]
    )
    name = f"{rig.name}, 2·T ticks after a gain change of ±40%"
    yield Figure(f"{name}: steady error", error.max(), "<", 0.5, "%")
    yield Figure(f"{name}: containment", containment.min(), "≥", 99.5, "%")
    yield Figure(
        f"{name}: mean tracking cost, against commissioning anew", cost.mean(), "≤", effort.recovered, "×"
    )


def _units_trial(factor: float, shift: float, seed: int) -> list[float]:
    """The first sensor and the first actuator of the tanks are given other units."""
    rig, rng = rigs.TANKS, np.random.default_rng(seed)
    data = rigs.excite(rig.settings, Plant(rig.model, rng), rng)
    inputs = []
    for a, b in ((1.0, 0.0), (factor, shift)):
        scale, offset = np.array([a, 1.0]), np.array([b, 0.0])
        outputs, drives = (
            [replace(first, min=first.min * a + b, max=first.max * a + b), second]
            for first, second in (rig.settings.outputs, rig.settings.inputs)
        )
        drives[0] = replace(drives[0], safe=b)
        settings = replace(rig.settings, outputs=outputs, inputs=drives)
        controller = Controller(settings, [Episode(data.y * scale + offset, data.u * scale + offset)])
        plant, applied = Plant(rig.model, np.random.default_rng(seed)), []
        for setpoint in (*rig.setpoints, rig.beyond):
            targets = Targets(setpoint * scale + offset)
            for _ in range(100):
                applied.append(
                    (controller.step(plant.measure() * scale + offset, targets=targets).u - offset) / scale
                )
                plant.advance(applied[-1])
        inputs.append(applied)
    return [
        100 * np.abs(np.subtract(*inputs)).max() / (rig.settings.inputs[0].max - rig.settings.inputs[0].min)
    ]


def units(effort: Effort) -> Iterator[Figure]:
    for factor, shift, name in ((1e6, 0, "× 1e6"), (1e-6, 0, "× 1e−6"), (1, 1e5, "+ 1e5")):
        (difference,) = effort.over_seeds(partial(_units_trial, factor, shift))
        yield Figure(
            f"Units {name}: largest change of an input, of its range", difference.max(), "≤", 0.01, "%"
        )


def figures(effort: Effort, logs: Path | None) -> Iterator[Figure]:
    yield from paper_scenario(effort)
    yield from idling(effort)
    for measure in (commissioning, gain_change):
        for rig in rigs.RIGS:
            yield from measure(effort, rig)
    yield from units(effort)
    if logs:
        yield from real_logs.figures(logs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one seed, and a short idle time")
    parser.add_argument("--logs", type=Path, help="the folder of the real TCLab logs; see docs/benchmarks.md")
    arguments = parser.parse_args()
    return show(figures(SHORT if arguments.short else Effort(), arguments.logs))


if __name__ == "__main__":
    sys.exit(main())
