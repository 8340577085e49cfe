"""A textbook rig under `nzpc commission`, with its period given, against the same rig after `excite`."""

from dataclasses import replace

import numpy as np

from benchmarks.gauntlet.rig import Rig, Simulation
from benchmarks.gauntlet.scenario import beyond_limits
from benchmarks.gauntlet.textbook import RIGS
from benchmarks.gauntlet.trial import Scores, controlled, trial
from nzpc import Episode, Settings
from nzpc_daemon.commission.experiment import Experiment
from nzpc_daemon.commission.plan import Periods, best_horizon
from nzpc_daemon.commission.review import TICKS_IF_GIVEN, Terms


def commission(rig: Rig, seed: int) -> tuple[Settings, list[Episode], Scores]:
    """Around the first set-point. Raises RuntimeError if it fails."""
    outputs = [
        replace(o, setpoint=aim) for o, aim in zip(rig.settings.outputs, rig.setpoints[0], strict=True)
    ]
    settings = replace(rig.settings, outputs=outputs)
    terms = Terms(settings, Periods(1.0, 1.0), 10_000, lambda _: settings.inputs, least_ticks=TICKS_IF_GIVEN)
    plant, experiment = Simulation(rig, seed), Experiment(terms, np.random.default_rng(seed))
    held, true = plant.position.tolist(), []
    while not experiment.ended:
        y = plant.measure().tolist()
        held = experiment.inputs(len(true), y, held)
        experiment.record(len(true), y, held)
        plant.advance(np.array(held))
        true.append(plant.true())
    found = None if experiment.fault else experiment.last_review()
    if not (found and found.enough):
        raise RuntimeError(experiment.fault or (found and found.fault) or "it ran out of time")
    settings = replace(settings, horizon=best_horizon(found.survey, found.plan.scale, 1.0))
    scores = {"ticks": len(true), "excite": beyond_limits(rig, np.array(true))}
    return settings, found.survey.episodes(1.0), scores


def against_excite(name: str, seed: int) -> Scores:
    """`loss` is a ratio."""
    settings, episodes, scores = commission(RIGS[name], seed)
    ours = controlled(RIGS[name], seed, settings, episodes)[0]
    return scores | {"loss": ours["loss"] / trial(RIGS[name], seed)[0]["loss"], "over": ours["over"]}
