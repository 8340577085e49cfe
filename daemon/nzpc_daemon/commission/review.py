"""Says from all that was recorded how the experiment goes on, or why it ends. Too slow for a tick."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nzpc import Input, Settings
from nzpc.arrays import Array
from nzpc.settings import MAX_HORIZON
from nzpc_daemon.commission import faults, plan
from nzpc_daemon.commission.survey import Survey
from nzpc_daemon.commission.trace import Trace

USUAL_SCALES, LONG_SCALES, MOST_SCALES = 9.5, 10.25, 25.0  # the experiment's length, in time scales
LEAST_TICKS, AMPLE_TICKS = 60, 500
TICKS_IF_GIVEN = 120  # a period that the user chose may be coarse
LONGEST_SILENCE = 7200.0  # seconds without a response
_SILENT_SCALES = 100.0  # of the sensors that do respond
_MOST_GROWTH = 2.5
_SURE_SCALES, _NEARLY = 4.0, 7.0  # from which the time scale is trusted, and the data may do


@dataclass(frozen=True)
class Terms:
    """What the user and the devices have settled."""

    settings: Settings
    periods: plan.Periods
    max_duration: float
    inputs_at: Callable[[float], Sequence[Input]]  # for a period, since they count their `min_hold` in ticks
    centre: Mapping[str, float] = field(default_factory=dict)
    amplitude: Mapping[str, float] = field(default_factory=dict)
    least_ticks: int = LEAST_TICKS


@dataclass(frozen=True, eq=False)
class Plan:
    scales: tuple[float, ...]  # the time scale, as each of the last three reviews found it
    since: float  # about when the pulses ended
    period: float
    centre: Array
    amplitude: Array
    blindness: float
    longest: float  # the time scale that is still believed

    @property
    def scale(self) -> float:
        """One poor fit does not change it."""
        return float(np.median(self.scales))


@dataclass(frozen=True, eq=False)
class Review:
    survey: Survey
    plan: Plan | None = None  # None while the pulses go on
    left: float = np.inf  # the seconds that are expected to remain
    fault: str | None = None  # why the rig cannot be commissioned
    enough: bool = False  # whether the data will do once they have passed, with no further review


def review(terms: Terms, traces: Sequence[Trace], previous: Review | None, last: bool = False) -> Review:
    """At the `last` one there is no more time, so data that is merely usable will do."""
    survey = Survey.of(terms.settings, traces, previous.survey if previous else None)
    before = previous.plan if previous else None
    scale, silent = survey.time_scale, survey.needed & ~survey.responds
    patience = max(min(LONGEST_SILENCE, _patience(survey)), MOST_SCALES * before.scale if before else 0.0)
    if silent.any() and (last or survey.elapsed >= patience):
        return Review(survey, fault=faults.silence(survey, silent))
    if silent.any() or not np.isfinite(scale):
        if not before or silent.any():
            return Review(survey, before, before.scale if before else np.inf)
        scale = max(before.scale, survey.elapsed / 2)

    scales, longest = _believed(survey, scale, before)
    scale = float(np.median(scales))
    quickest = min(*scales, longest / _MOST_GROWTH if survey.nonlinear else np.inf)
    period = _period(survey, quickest, terms.periods, before)
    episodes = survey.episodes(period)
    # A valve that opens late looks weak until it has been opened further.
    untried = survey.nonlinear and not (survey.reached.all() or survey.fully_tried)
    since = before.since if before else survey.elapsed if previous else survey.elapsed - 3 * scale
    ticks_left = _ticks_wanted(terms, survey, untried) - sum(map(len, episodes))
    left = max(_end(survey, scales, since) - survey.elapsed, ticks_left * period, 0.0)
    aims = plan.aims(survey, survey.elapsed / (survey.elapsed + left))
    centre, amplitude = plan.levels(survey, scale, aims)
    for k, actuator in enumerate(terms.settings.inputs):
        centre[k] = terms.centre.get(actuator.name, centre[k])
        amplitude[k] = terms.amplitude.get(actuator.name, amplitude[k])
    chosen = Plan(scales, since, period, centre, amplitude, plan.blindness(survey, scale), longest)
    scales_so_far = survey.elapsed / scale
    sure = survey.elapsed - since > (_SURE_SCALES - 1) * scale
    late = scales_so_far >= _NEARLY and (last or not untried or left <= 1.5 * scale)
    if sure and (late or survey.fully_tried) and (fault := faults.out_of_reach(survey, scale)):
        return Review(survey, chosen, fault=fault)
    if left > 1.5 * scale and not (last and scales_so_far >= _NEARLY):
        return Review(survey, chosen, left)
    if fault := faults.unusable(survey, episodes, terms.inputs_at(period)):
        return Review(survey, chosen, 2 * scale, fault if last or scales_so_far >= MOST_SCALES else None)
    return Review(survey, chosen, left, enough=True)


def _ticks_wanted(terms: Terms, survey: Survey, untried: bool) -> int:
    surplus = len(terms.settings.inputs) > len(terms.settings.outputs)  # their effects are hard to tell apart
    return 3 * AMPLE_TICKS if untried else AMPLE_TICKS if survey.nonlinear or surplus else terms.least_ticks


def _end(survey: Survey, scales: tuple[float, ...], since: float) -> float:
    """The seconds that the experiment needs. It is longer while the rig has not been everywhere."""
    scale = float(np.median(scales))
    end = max(USUAL_SCALES * max(scale, scales[-1]), since + _SURE_SCALES * scale)
    if plan.toured(survey) and survey.reached.all():
        return end
    rise = survey.rise_times[survey.needed].max()
    return max(end, min(LONG_SCALES * max(rise, scale), MOST_SCALES * scale))


def _believed(survey: Survey, scale: float, before: Plan | None) -> tuple[tuple[float, ...], float]:
    """The last three time scales, and the longest to be believed from now on.

    A gain that falls as the rig rises can pass for a far slower lag, so a trusted time scale grows little.
    """
    longest = before.longest if before else np.inf
    scales = (*(before.scales[1:] if before else (scale, scale)), min(scale, longest))
    least, middle, most = sorted(scales)
    agreed = least < middle < most < 1.5 * least and not survey.nonlinear
    if agreed and survey.elapsed >= _SURE_SCALES * middle and longest == np.inf:
        longest = _MOST_GROWTH * middle
    return scales, longest


def _period(survey: Survey, scale: float, periods: plan.Periods, before: Plan | None) -> float:
    """Short ticks add up to long ones, but long ones are lost to a shorter period. So it errs short."""
    period, interval = plan.best_period(survey, scale, periods), survey.update_interval
    if survey.elapsed < _SURE_SCALES * scale:
        short = max(min(period / 2, before.period) if before else period / 2, scale / MAX_HORIZON)
        period = periods.at_least(max(short, interval), interval or 1.0)
    period = min(period, 2 * before.period) if before and not interval else period
    return before.period if before and before.period / 3 < period < before.period else period


def shows_a_response(settings: Settings, trace: Trace) -> bool:
    survey = Survey.of(settings, [trace], None)
    return bool(survey.responds[survey.needed].all())


def _patience(survey: Survey) -> float:
    rises = survey.rise_times[survey.responds]
    return _SILENT_SCALES * rises.max() if len(rises) else np.inf
