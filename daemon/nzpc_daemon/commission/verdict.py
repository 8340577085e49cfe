"""What was found and chosen, and what the user should know about it. The judgement is that of `assess`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nzpc.arrays import Array
from nzpc.experiment import tuning
from nzpc.experiment.review import Review
from nzpc.experiment.survey import Survey
from nzpc.experiment.terms import Periods
from nzpc.experiment.words import duration
from nzpc_daemon.assess import gather, judge
from nzpc_daemon.commission.preview import Preview
from nzpc_daemon.config import Config
from nzpc_daemon.errors import RunError, UsageError

_FOR_OTHER_DATA = ("response", "limits", "extrapolation", "late")  # checks whose advice is to record anew


@dataclass(frozen=True, eq=False)
class Verdict:
    config: Config  # as commissioned
    survey: Survey
    preview: Preview
    warnings: list[str]

    @classmethod
    def of(cls, config: Config, found: Review, allowed: Periods, data: Path) -> "Verdict":
        """`config` is the user's. Raises RunError if `assess` finds the data not good enough."""
        survey, period, horizon = found.survey, found.period, found.horizon
        settings = (chosen := config.at_period(period)).settings
        settings = settings if config.has_horizon else replace(settings, horizon=horizon)
        chosen = replace(chosen, settings=settings, data=(data,))
        try:
            evidence = gather(chosen, chosen.data, None, lambda done, total: None)
        except UsageError as error:
            raise RunError(f"the data is not good enough to control with: {error}") from None
        findings = judge(evidence)
        if problems := [finding.message for finding in findings if finding.level == "problem"]:
            raise RunError("\n".join(["the data is not good enough to control with:", *problems]))
        warnings = [*_given(config, survey, allowed, horizon), *_untried(found)]
        warnings += [finding.message for finding in findings if finding.check not in _FOR_OTHER_DATA]
        return cls(chosen, survey, Preview.of(settings, evidence.episodes, survey, period), warnings)

    def as_dict(self) -> dict[str, Any]:
        settings, survey = self.config.settings, self.survey
        sensors, late = [output.name for output in settings.outputs], survey.dead_times.min(axis=1)
        actuators = [i.name for i in settings.inputs]
        return {
            "period": self.config.period,
            "horizon": settings.horizon,
            "data": str(self.config.data[0]),
            "time_scale": survey.time_scale,
            "dead_time": {
                name: dead for name, dead in zip(sensors, late.tolist(), strict=True) if dead < np.inf
            },
            "noise": dict(zip(sensors, survey.noise.tolist(), strict=True)),
            "gain": {
                name: dict(zip(actuators, gains, strict=True)) if settles else None
                for name, gains, settles in zip(sensors, self._gains.tolist(), survey.settles, strict=True)
            },
            "settling_time": self.preview.settles,
            "warnings": self.warnings,
        }

    def lines(self) -> Iterator[tuple[str, str]]:
        """Each is a label and its text."""
        config, survey = self.config, self.survey
        for k, output in enumerate(config.settings.outputs):
            unit = f" {config.channels[output.name].unit}".rstrip()
            gains = ", ".join(
                f"{gain:+.3g}{unit} per {config.channels[i.name].unit or 'unit'} of {i.name}"
                for i, gain in zip(config.settings.inputs, self._gains[k], strict=True)
            )
            dead, (low, high) = survey.dead_times[k].min(), survey.seen[:, k]
            late = f"dead time {duration(dead)}" if dead else "no dead time"
            if dead == np.inf:
                facts = "does not respond"
            elif survey.settles[k]:
                facts = f"{gains}; 63% of that in {duration(survey.main_rise_times[k])}, {late}"
            else:
                facts = (
                    f"{gains} in {duration(len(survey.steps) * survey.period)}, and does not settle; {late}"
                )
            yield (
                output.name,
                f"{facts}; tried from {low:.4g} to {high:.4g}{unit}; noise {survey.noise[k]:.2g}{unit}",
            )
        yield "period", f"{config.period:g} s, with a horizon of {config.settings.horizon} ticks"
        if self.preview.settles:
            yield (
                "expect",
                f"about {duration(self.preview.settles)} from the start to within 2% of the set-points",
            )

    @property
    def _gains(self) -> Array:
        return self.survey.steps[-1] / self.survey.terms.ranges


def _given(config: Config, survey: Survey, allowed: Periods, horizon: int) -> Iterator[str]:
    period, best = config.period, replace(survey, terms=replace(survey.terms, periods=allowed)).best_period
    fault = None
    if period < allowed.shortest / 2 and not config.simulated:
        fault = "is too short for the bus"
    elif period < survey.update_interval / 1.5:
        fault = f"is too short for a sensor that updates every {survey.update_interval:g} s"
    elif period > 2 * tuning.POOR_PERIOD * best:
        fault = "is too long for feedback to do its best"
    elif period < best / (2 * tuning.POOR_PERIOD):
        fault = "is shorter than feedback can use"
    if config.has_period and fault and allowed.shortest < allowed.longest:
        yield (
            f"The period of {period:g} s is kept, but it {fault}. {best:g} s would be better: "
            "set that, or remove the key, and commission again."
        )
    if config.has_horizon and not horizon / 3 <= config.settings.horizon <= 3 * horizon:
        fault = "shows little of the response" if config.settings.horizon < horizon else "only costs time"
        yield f"The horizon of {config.settings.horizon} is kept, but it {fault}. {horizon} would be better."


def _untried(found: Review) -> Iterator[str]:
    survey = found.survey
    if not found.error < 1:
        yield (
            "The model predicted the last test moves only roughly. Unless the rig is very nonlinear, "
            "something else moved it: look for a loose sensor or a draught, and commission again."
        )
    ends = survey.terms.setpoints
    missed = np.abs(ends - ends.clip(*survey.seen)) > tuning.CLEARANCE * survey.spans
    for k in np.flatnonzero(missed.any(axis=0)).tolist():
        (low, high), values = (
            survey.seen[:, k],
            " and ".join(f"{v:g}" for v in np.unique(ends[missed[:, k], k])),
        )
        yield (
            f"{survey.terms.settings.outputs[k].name} only went from {low:.4g} to {high:.4g}, so a set-point "
            f"of {values} is untried. Watch the first run there."
        )
