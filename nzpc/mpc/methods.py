"""Each method is a learner and a planner, in the one pipeline."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nzpc.episode import DataError, Episode
from nzpc.learners.adaptive.calibration import least_noise, loses_track
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.learners.baseline import BaselineLearner
from nzpc.learners.paper import PaperLearner
from nzpc.learners.predictor import Predictor
from nzpc.learners.recursion import RecursiveLearner
from nzpc.model.observer import Observer
from nzpc.model.pacing import find_pacing
from nzpc.model.scaling import Scaling
from nzpc.model.selection import identify, most_telling
from nzpc.model.timing import Timing
from nzpc.mpc.paced import PacedPlanner, PacedPredictor
from nzpc.mpc.paper_planner import PaperPlanner
from nzpc.mpc.plan import Planner
from nzpc.mpc.planner import AdaptivePlanner
from nzpc.mpc.qp import QuadraticProgram
from nzpc.mpc.robustness import filters_for, open_loop_filters
from nzpc.settings import Dynamics, Settings


def build(
    settings: Settings,
    episodes: Sequence[Episode],
    dynamics: Dynamics | None = None,
    *,
    open_loop: bool = False,
) -> tuple[Predictor, Planner]:
    """With `open_loop` it is only to predict. Raises DataError or SettingsError."""
    _check(settings, episodes)
    scaling = Scaling.of(settings, episodes)
    u = scaling.u.apply(np.array([i.safe_value for i in settings.inputs], dtype=float))
    if settings.assumptions is not None:
        recursive: RecursiveLearner
        if settings.method == "paper":
            recursive = PaperLearner(settings, settings.assumptions, episodes, scaling, u)
        else:
            recursive = BaselineLearner(settings, settings.assumptions, dynamics, scaling, u)
        return Predictor(settings, scaling, recursive), PaperPlanner(settings, scaling, recursive)

    scaled = most_telling([scaling.apply(episode) for episode in episodes])
    if pacing := find_pacing(settings, scaling, scaled):
        scaled = pacing.resampled(scaled)
    fit = identify(settings, scaled)
    if pacing:
        fit = replace(fit, flow=len(u) + pacing.flow)
    timing = Timing.of(fit.model, settings, scaled)
    qp = QuadraticProgram(settings, scaling, timing, fit.model)
    if open_loop:
        filters = open_loop_filters(fit.model)
    else:
        filters = filters_for(settings, fit.model, qp.feedback(), timing.stretches)
    observer = partial(Observer, fit.model, stretch=timing.stretches, least=least_noise(fit.model, scaled))
    learner = AdaptiveLearner(settings, scaling, scaled, fit, timing, observer(filters), u)
    # Each filter is stable, but a blend of them need not be. If it loses the data, one works alone.
    alone = [filters[len(filters) // 2]]
    if loses_track(learner.calibration, observer(alone), scaled):
        learner = AdaptiveLearner(settings, scaling, scaled, fit, timing, observer(alone), u)
    if pacing:
        predictor = PacedPredictor(settings, scaling, learner, pacing)
        return predictor, PacedPlanner(settings, predictor, learner, qp)
    return Predictor(settings, scaling, learner), AdaptivePlanner(settings, scaling, learner, qp)


def _check(settings: Settings, episodes: Sequence[Episode]) -> None:
    wanted = len(settings.outputs), len(settings.inputs), len(settings.disturbances)
    for number, episode in enumerate(episodes):
        found = episode.y.shape[1], episode.u.shape[1], episode.d.shape[1]
        if found != wanted:
            raise DataError(f"episode {number} has {found} outputs, inputs and disturbances, not {wanted}")
    if settings.method != "rmpc-zono" and not any(len(episode) for episode in episodes):
        raise DataError("there is no data to learn from: record some while the inputs move")
