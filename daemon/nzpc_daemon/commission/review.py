"""Says from all that was recorded how the experiment goes on, or why it ends. Too slow for a tick."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nzpc import DataError, Episode, Input, Settings
from nzpc.arrays import Array
from nzpc.description import describe
from nzpc.learners.predictor import LEAST_AUTHORITY
from nzpc_daemon.commission import plan
from nzpc_daemon.commission.survey import Survey
from nzpc_daemon.commission.trace import Trace
from nzpc_daemon.commission.words import duration, listed

USUAL_SCALES, LONG_SCALES, MOST_SCALES = 9.5, 10.25, 25.0  # the experiment's length, in time scales
LEAST_TICKS, NONLINEAR_TICKS = 60, 500
COARSE_TICKS = 150  # where the period cannot be as short as it should
LONGEST_SILENCE = 7200.0  # seconds without a response
_SILENT_SCALES = 100.0  # of the sensors that do respond
_SURE_SCALES, _NEARLY = 4.0, 7.0  # from which the time scale is trusted, and the data may do
_NO_EFFECT = 12.0  # evidence
_TOO_FAR = 0.4  # of the way from the first reading to the set-point


@dataclass(frozen=True)
class Terms:
    """What the user and the devices have settled."""

    settings: Settings
    periods: plan.Periods
    max_duration: float
    inputs_at: Callable[[float], Sequence[Input]]  # for a period, since they count their `min_hold` in ticks
    centre: Mapping[str, float] = field(default_factory=dict)
    amplitude: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Plan:
    scales: tuple[float, ...]  # the time scale, as each of the last three reviews found it
    since: float  # about when the pulses ended
    period: float
    centre: Array
    amplitude: Array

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
        return Review(survey, fault=_silence(survey, silent))
    if silent.any() or not np.isfinite(scale):
        if not before or silent.any():
            return Review(survey, before, before.scale if before else np.inf)
        scale = max(before.scale, survey.elapsed / 2)

    scales = (*(before.scales[1:] if before else (scale, scale)), scale)
    scale = float(np.median(scales))
    period = _period(survey, scale, terms.periods, before)
    episodes = survey.episodes(period)
    wanted = COARSE_TICKS if period <= terms.periods.shortest else LEAST_TICKS
    wanted = NONLINEAR_TICKS if survey.nonlinear else wanted
    since = before.since if before else survey.elapsed if previous else survey.elapsed - 3 * scale
    end = max(USUAL_SCALES * scale, since + _SURE_SCALES * scale)
    left = max(end - survey.elapsed, (wanted - sum(map(len, episodes))) * period, 0.0)
    aims = plan.aims(survey, survey.elapsed / (survey.elapsed + left))
    centre, amplitude = plan.levels(survey, scale, aims)
    for k, actuator in enumerate(terms.settings.inputs):
        centre[k] = terms.centre.get(actuator.name, centre[k])
        amplitude[k] = terms.amplitude.get(actuator.name, amplitude[k])
    chosen, scales_so_far = Plan(scales, since, period, centre, amplitude), survey.elapsed / scale
    sure = survey.elapsed - since > (_SURE_SCALES - 1) * scale
    if sure and (fault := _out_of_reach(survey, scale, scales_so_far >= _NEARLY)):
        return Review(survey, chosen, fault=fault)
    if left > 1.5 * scale and not (last and scales_so_far >= _NEARLY):
        return Review(survey, chosen, left)
    if fault := _unusable(survey, episodes, terms.inputs_at(period)):
        return Review(survey, chosen, 2 * scale, fault if last or scales_so_far >= MOST_SCALES else None)
    if not survey.reached.all():
        left = max(left, LONG_SCALES * scale - survey.elapsed)
    return Review(survey, chosen, left, enough=True)


def _period(survey: Survey, scale: float, periods: plan.Periods, before: Plan | None) -> float:
    """Short ticks add up to long ones, but long ones are lost to a shorter period. So it errs short."""
    period, interval = plan.best_period(survey, scale, periods), survey.update_interval
    if survey.elapsed < _SURE_SCALES * scale:
        period = periods.at_least(max(period / 2, interval), interval or 1.0)
    return before.period if before and before.period / 3 < period < before.period else period


def shows_a_response(settings: Settings, trace: Trace) -> bool:
    survey = Survey.of(settings, [trace], None)
    return bool(survey.responds[survey.needed].all())


def _patience(survey: Survey) -> float:
    rises = survey.rise_times[survey.responds]
    return _SILENT_SCALES * rises.max() if len(rises) else np.inf


def _names(survey: Survey, which: np.ndarray) -> str:
    return listed(
        [output.name for output, chosen in zip(survey.settings.outputs, which, strict=True) if chosen]
    )


def _silence(survey: Survey, silent: np.ndarray) -> str:
    settings, first = survey.settings, int(silent.argmax())
    moves = [
        f"{i.name} from {values.min():.3g} to {values.max():.3g}"
        for i, values in zip(settings.inputs, survey.u.T, strict=True)
    ]
    name, values = settings.outputs[first].name, survey.y[:, first]
    seen = f"{name} stayed at {values[0]:.4g}"
    if np.ptp(values):
        seen = f"{name} read {values.min():.4g} to {values.max():.4g}, with no relation to that"
    advice = "Check that the actuators have power, and that the sensor is in its place and is the right one"
    advice += ". If an actuator only acts beyond that, set its amplitude in the config's [excite] table"
    if survey.responds.any():
        advice = (
            f"{_names(survey, survey.responds)} did respond, so the sensors may be swapped: check the wiring"
        )
    return (
        f"{_names(survey, silent)} does not respond: in {duration(survey.elapsed)}, pulses took "
        f"{listed(moves)}, and {seen}. {advice}"
    )


def _out_of_reach(survey: Survey, scale: float, late: bool) -> str | None:
    held, heading = survey.outlook(5 * scale)
    ends = np.array([(i.min, i.max) for i in survey.settings.inputs], dtype=float).T - held
    changes = survey.gains(5 * scale) * ends[:, None]
    lowest = np.minimum(heading + changes.min(axis=0).sum(axis=1), survey.y.min(axis=0))
    highest = np.maximum(heading + changes.max(axis=0).sum(axis=1), survey.y.max(axis=0))
    shares = survey.share_of_the_way(lowest, highest)
    tried = late or (np.ptp(survey.u, axis=0) >= 0.8 * survey.ranges).all()
    if shares.min() >= _TOO_FAR or not tried:
        return None
    k = int(shares.argmin())
    output = survey.settings.outputs[k]
    return (
        f"{output.name} cannot reach its set-point of {output.setpoint:g}: the actuators can only move it "
        f"between about {lowest[k]:.3g} and {highest[k]:.3g}. It may be the wrong sensor, "
        "so check the wiring, and then the set-point, its unit, and the actuators' limits"
    )


def _unusable(survey: Survey, episodes: Sequence[Episode], inputs: Sequence[Input]) -> str | None:
    evidence = np.max([response.evidence for response in survey.responses], axis=0)
    if idle := [
        i.name for i, found in zip(survey.settings.inputs, evidence, strict=True) if found < _NO_EFFECT
    ]:
        return (
            f"no sensor responds to {listed(idle)}. Check its power and wiring, or take it out of the config"
        )
    try:
        model = describe(replace(survey.settings, inputs=inputs, horizon=1), episodes)
    except DataError as error:
        return str(error)
    if model.authority < LEAST_AUTHORITY:
        return (
            "no actuator moves a sensor by much more than its noise. Quieten the sensor, or widen the limits"
        )
    return None
