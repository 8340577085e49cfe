"""A textbook rig under `nzpc commission`, with its period given, against the same rig after `excite`."""

from dataclasses import replace

import numpy as np

from benchmarks.gauntlet.rig import Rig, Simulation
from benchmarks.gauntlet.scenario import beyond_limits
from benchmarks.gauntlet.textbook import RIGS
from benchmarks.gauntlet.trial import Scores, controlled, trial
from nzpc import Episode, Settings
from nzpc.experiment.experiment import Experiment
from nzpc.experiment.terms import Periods, Terms


def commission(rig: Rig, seed: int) -> tuple[Settings, list[Episode], Scores]:
    """Around the first set-point. Raises RuntimeError if it fails."""
    outputs = [
        replace(o, setpoint=aim) for o, aim in zip(rig.settings.outputs, rig.setpoints[0], strict=True)
    ]
    settings = replace(rig.settings, outputs=outputs)
    terms = Terms(settings, Periods(1.0, 1.0), 10_000)
    plant, experiment = Simulation(rig, seed), Experiment(terms, np.random.default_rng(seed))
    held, true = plant.position.tolist(), []
    while not experiment.ended:
        y = plant.measure().tolist()
        held = experiment.inputs(len(true), y, (), held)
        experiment.record(len(true), y, held)
        plant.advance(np.array(held))
        true.append(plant.true())
    if not (experiment.complete and (found := experiment.latest)):
        raise RuntimeError(experiment.fault or "it ran out of time")
    scores = {"ticks": len(true), "excite": beyond_limits(rig, np.array(true))}
    return replace(settings, horizon=found.horizon), list(found.episodes), scores


def against_excite(name: str, seed: int) -> Scores:
    """`loss` is a ratio."""
    settings, episodes, scores = commission(RIGS[name], seed)
    ours = controlled(RIGS[name], seed, settings, episodes)[0]
    return scores | {"loss": ours["loss"] / trial(RIGS[name], seed)[0]["loss"], "over": ours["over"]}
