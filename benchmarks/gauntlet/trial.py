"""One rig, from 600 ticks of the test signal to its scores, with the default settings."""

import numpy as np

from benchmarks.gauntlet.generator import random_rig
from benchmarks.gauntlet.pid import TUNINGS, Pid
from benchmarks.gauntlet.rig import Rig, Simulation
from benchmarks.gauntlet.scenario import SCORED_PARTS, Trace, beyond_limits, play, score
from benchmarks.gauntlet.textbook import RIGS
from benchmarks.rigs import EXCITE_TICKS
from nzpc import Controller, DataError, Episode, Exciter, Settings, Targets
from nzpc.arrays import Array

MEAN_LOSS = 0.95  # the geometric mean over the textbook rigs, in PID losses
COLUMNS = ("loss", "kick", "over", "steady", "near", "gap", "excite", "missed")
Scores = dict[str, float]


def allowed(rig: Rig) -> Scores:
    blur = 100 * (rig.noise + rig.resolution / 2)
    return dict(zip(COLUMNS, (1.25, 2.5, 0.5, 0.3 + blur / 2, 1 + blur, 2 + 4 * blur, 1, 1), strict=True))


def excite(rig: Rig, settings: Settings, seed: int) -> tuple[Episode, float]:
    """The data, and the furthest that the test signal took an output beyond a limit."""
    plant, exciter = Simulation(rig, seed), Exciter(settings, np.random.default_rng(seed))
    y, u, true = [plant.measure()], [plant.position], []
    for _ in range(EXCITE_TICKS):
        u.append(exciter.step(y[-1], u[-1]))
        plant.advance(u[-1])
        y.append(plant.measure())
        true.append(plant.true())
    return Episode(y, u[1:]), beyond_limits(rig, np.array(true))


def trial(rig: Rig, seed: int, settings: Settings | None = None) -> tuple[Scores, Trace]:
    settings = settings or rig.settings
    data, overshoot = excite(rig, settings, seed)
    scores, trace = controlled(rig, seed, settings, [data])
    return scores | {"excite": overshoot}, trace


def controlled(rig: Rig, seed: int, settings: Settings, episodes: list[Episode]) -> tuple[Scores, Trace]:
    controller, targets, inside = Controller(settings, episodes), {}, []

    def step(y: Array, setpoint: Array) -> Array:
        result = controller.step(y, targets=targets.setdefault(tuple(setpoint), Targets(setpoint)))
        inside.append(bool(result.inside))
        return result.u

    trace = play(rig, seed, step)
    return score(rig, trace) | {"missed": 100 * (1 - np.mean(inside[1:]))}, trace


def pid_trace(name: str, seed: int) -> Trace:
    return play(RIGS[name], seed, Pid(RIGS[name], TUNINGS[name]), SCORED_PARTS)


def against_pid(name: str, seed: int) -> Scores:
    """`loss` and `kick` are ratios to the PID's."""
    ours, theirs = trial(RIGS[name], seed)[0], score(RIGS[name], pid_trace(name, seed))
    ratios = {"loss": ours["loss"] / theirs["loss"], "kick": ours["kick"] / max(theirs["kick"], 1.0)}
    return ours | ratios | {"pid over": theirs["over"]}


def on_random_rig(seed: int) -> Scores:
    """Data that is refused counts as a failure in every column."""
    try:
        return trial(random_rig(seed), seed)[0]
    except DataError:
        return dict.fromkeys(COLUMNS, np.inf)
