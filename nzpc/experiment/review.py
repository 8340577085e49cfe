"""Fits all that was recorded, and says how the experiment goes on. Too slow for a tick."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nzpc.controller import Controller
from nzpc.episode import DataError, Episode
from nzpc.experiment import faults, tuning
from nzpc.experiment.survey import Survey
from nzpc.experiment.terms import Periods, Terms
from nzpc.experiment.trace import Trace
from nzpc.model.scaling import Scaling
from nzpc.model.selection import first_fit
from nzpc.model.tuning import KEPT_SAMPLES
from nzpc.settings import MAX_HORIZON, MAX_PLAN, Settings
from nzpc.validation import validate


@dataclass(frozen=True, eq=False)
class Review:
    survey: Survey
    period: float  # that the controller has, or would have
    settled: bool = False  # whether a full fit has had its say on the period
    controller: Controller | None = None
    episodes: Sequence[Episode] = ()  # that it has learned from
    began: float = 0.0  # the seconds of pulses before the first controller
    error: float = np.nan  # of the model before it, on the data since; under 1 is good

    @property
    def tested(self) -> bool:
        return not np.isnan(self.error)

    @property
    def ticks(self) -> int:
        return sum(map(len, self.episodes))

    @property
    def ticks_to_begin(self) -> float:
        """Of data, for the first controller. A fit looks for dead times of up to a quarter of it."""
        dead = self.survey.dead_time / self.period
        searchable = (dead + tuning.MOVE_TICKS[0]) / (1 - KEPT_SAMPLES)
        return max(_for_all_drives(self.survey, tuning.FIRST_FIT), searchable)

    @property
    def horizon(self) -> int:
        """For a run."""
        return _with_horizon(
            self.survey.terms.settings, self.survey.dead_time / self.period + tuning.HORIZON
        ).horizon

    @property
    def length(self) -> float:
        """The seconds that the whole experiment should take."""
        least, ample = (
            _for_all_drives(self.survey, n) * self.period for n in (tuning.LEAST_TICKS, tuning.AMPLE_TICKS)
        )
        if self.survey.terms.periods.shortest == self.survey.terms.periods.longest:
            least *= 2  # a period that was given may be coarse
        if self.survey.terms.costless:
            return ample
        if self.survey.terms.settings.disturbances:  # they take their own time to vary
            return max(min(2 * ample, tuning.AMPLE_SECONDS), least)
        return max(min(tuning.AMPLE_LAGS * self.survey.time_scale, tuning.AMPLE_SECONDS, ample), least)

    @property
    def left(self) -> float:
        """Of that length. It is negative once the experiment is overdue."""
        return (
            self.length - min(self.began, tuning.PULSING * self.length) - (self.survey.elapsed - self.began)
        )

    @property
    def usable(self) -> bool:
        """Whether it will do once the time has run out."""
        survey = self.survey
        enough = self.ticks >= _for_all_drives(survey, tuning.LEAST_TICKS)
        return enough and not (faults.out_of_reach(survey) or faults.idle(survey))


def review(terms: Terms, traces: Sequence[Trace], before: Review | None, test: bool = False) -> Review:
    """With `test`, the model before is tried on the data that has come since."""
    if before and before.settled:
        found = replace(
            before,
            survey=replace(before.survey, terms=terms, traces=traces),
            error=np.inf if test else np.nan,
        )
    else:
        survey = _first_survey(terms, traces)
        found = Review(survey, survey.best_period)
        if not (before and _agree(survey, before.survey)):
            return found
    period, survey = found.period, found.survey
    episodes = [episode for trace in traces for episode in trace.episodes(period, len(terms.safe))]
    ticks, dead = sum(map(len, episodes)), survey.dead_time / period
    if not found.controller and ticks < found.ticks_to_begin:
        return found
    settings = _with_horizon(terms.at(period), dead + tuning.MOVE_TICKS[0])
    try:
        controller = Controller(settings, episodes)
    except DataError:
        return found
    with np.errstate(over="ignore", invalid="ignore"):
        model = controller.describe(2 * ticks)
    assert model.evidence is not None
    # The outputs may drive each other, so a drive that one shows may move any. What was found stays so.
    known = survey.found * 2 * tuning.EVIDENT
    evidence = np.tile(np.maximum(model.evidence[: len(known)], known), (len(survey.spans), 1))
    survey = Survey.of(terms, traces, period, model.step_response, evidence)
    if survey.silent.any():
        return found
    ratio, unresolved = survey.best_period / period, survey.times_to_move[survey.needed].min() < period
    if not found.settled and (ratio > 1 or (unresolved and ratio < 1 / tuning.POOR_PERIOD)):
        return Review(survey, survey.best_period, settled=True)
    error = _error(settings, found, episodes, survey) if test and found.controller else np.nan
    earlier = max(ticks * period - traces[-1].duration, 0.0)  # what other runs have recorded counts in full
    return Review(survey, period, True, controller, episodes, found.began or survey.elapsed - earlier, error)


def shows_a_response(terms: Terms, trace: Trace) -> bool:
    return not _first_survey(terms, [trace]).silent.any()


def _with_horizon(settings: Settings, ticks: float) -> Settings:
    """For the default method, which is the one that needs nothing but data."""
    most = min(MAX_HORIZON, MAX_PLAN // max(len(settings.inputs), len(settings.outputs)))
    return replace(settings, horizon=min(round(ticks), most), method="adaptive", assumptions=None)


def _for_all_drives(survey: Survey, ticks: int) -> float:
    return ticks + ticks * (survey.traces[0].drives.shape[1] - 1) * tuning.FURTHER_DRIVE


def _first_survey(terms: Terms, traces: Sequence[Trace]) -> Survey:
    """From a quick fit of the latest run, at a period that suits its length."""
    blank, trace, n_u = Survey.blank(terms, traces), traces[-1], len(terms.safe)
    if (np.ptp(trace.y, axis=0) <= tuning.CLEAR * blank.noise).all():
        return blank
    rows = tuning.TICKS_SO_FAR * (1 + trace.drives.shape[1]) / 2
    tick = np.quantile(np.diff(trace.time), tuning.LONG_TICKS)
    period = Periods(tick).at_least(
        max(trace.duration / rows, blank.update_interval), blank.update_interval or tick
    )
    episodes = trace.episodes(period, n_u)
    if not episodes:
        return blank
    scaling = Scaling.of(terms.settings, episodes)
    with suppress(DataError), np.errstate(over="ignore", invalid="ignore"):
        fit = first_fit(len(blank.spans), scaling.apply(max(episodes, key=len)))
        steps = fit.model.step_response(2 * len(fit.signals))[..., :n_u]
        return Survey.of(
            terms, traces, period, steps * scaling.y.size[:, None] / scaling.u.size, fit.evidence
        )
    return blank


def _agree(survey: Survey, before: Survey) -> bool:
    """Whether two fits in a row say that every needed sensor can be moved, and which way."""
    agreed = (survey.signs * before.signs > 0)[survey.needed]
    movable = np.count_nonzero(np.ptp(survey.terms.allowed, axis=0))
    enough = agreed.any(axis=0).sum() >= min(len(agreed), movable)
    return bool(agreed.any(axis=1).all() and (enough or survey.elapsed > 2 * survey.terms.longest_dead_time))


def _error(settings: Settings, before: Review, episodes: Sequence[Episode], survey: Survey) -> float:
    """The worst needed sensor's, a whole horizon ahead. A few older ticks give the fresh ones a past."""
    last, ticks = episodes[-1], sum(map(len, episodes)) - before.ticks + 2 * settings.horizon
    fresh = Episode(last.y[-ticks - 1 :], last.u[-ticks:], last.d[-ticks:])
    try:
        errors = validate(settings, before.episodes, [fresh]).errors[:, -1]
    except DataError:
        return np.inf
    changes = fresh.y[settings.horizon :] - fresh.y[: -settings.horizon]
    good = tuning.WELL * np.sqrt(np.square(changes).mean(axis=0)) + tuning.WELL_SIGMAS * survey.noise + 1e-300
    return float((np.sqrt(np.nanmean(np.square(errors), axis=0)) / good)[survey.needed].max())
