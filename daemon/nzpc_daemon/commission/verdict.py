"""What was found and chosen, and what the user should know about it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nzpc import Controller, DataError
from nzpc_daemon.assemble import load_episodes
from nzpc_daemon.assess import gather, judge
from nzpc_daemon.commission import plan
from nzpc_daemon.commission.preview import Preview
from nzpc_daemon.commission.review import Review
from nzpc_daemon.commission.survey import Survey
from nzpc_daemon.commission.words import duration
from nzpc_daemon.config import Config
from nzpc_daemon.errors import RunError, UsageError

_POOR = 4.0  # how many times a period may be off the best
_ERRATIC = 0.4  # misfit
_OF_ASSESSMENT = ("tube", "setpoint", "authority")  # the other checks are for data from elsewhere


@dataclass(frozen=True, eq=False)
class Verdict:
    config: Config  # as commissioned
    survey: Survey
    scale: float
    preview: Preview
    warnings: list[str]

    @classmethod
    def of(cls, config: Config, found: Review, allowed: plan.Periods, data: Path) -> "Verdict":
        """`config` is the user's. Raises RunError if the data won't do."""
        assert found.plan
        survey, scale, period = found.survey, found.plan.scale, found.plan.period
        horizon = plan.best_horizon(survey, scale, period)
        settings = (chosen := config.at_period(period)).settings
        settings = settings if config.has_horizon else replace(settings, horizon=horizon)
        chosen = replace(chosen, settings=settings, data=(data,))
        try:
            controller = Controller(settings, load_episodes(chosen))
        except DataError as error:
            raise RunError(f"{data} is not good enough to control with: {error}") from None
        warnings = [*_given(config, survey, scale, allowed, horizon), *_doubts(survey)]
        try:
            findings = judge(gather(chosen, chosen.data, None, lambda done, total: None))
        except UsageError as error:
            warnings.append(f"The tube could not be tested: {error}")
        else:
            warnings += [finding.message for finding in findings if finding.check in _OF_ASSESSMENT]
        return cls(chosen, survey, scale, Preview.of(controller, survey, scale, period), warnings)

    def as_dict(self) -> dict[str, Any]:
        settings, survey = self.config.settings, self.survey
        sensors = [output.name for output in settings.outputs]
        return {
            "period": self.config.period,
            "horizon": settings.horizon,
            "data": str(self.config.data[0]),
            "time_scale": self.scale,
            "dead_time": {name: survey.dead_times[k] for k, name in enumerate(sensors) if survey.responds[k]},
            "noise": dict(zip(sensors, survey.noise.tolist(), strict=True)),
            "gain": {
                name: {i.name: gain for i, gain in zip(settings.inputs, gains, strict=True)}
                if settles
                else None
                for name, gains, settles in zip(sensors, self._gains.tolist(), self._settles, strict=True)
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
            dead = survey.dead_times[k]
            late = f"dead time {duration(dead)}" if dead >= config.period / 2 else "no dead time"
            if not survey.responds[k]:
                facts = "does not respond"
            elif self._settles[k]:
                facts = f"{gains}; 63% of that in {duration(survey.rise_times[k])}, {late}"
            else:
                facts = f"does not settle: {gains} in {duration(self.scale)}, {late}"
            yield output.name, f"{facts}; noise {survey.noise[k]:.2g}{unit}"
        yield "period", f"{config.period:g} s, with a horizon of {config.settings.horizon} ticks"
        if self.preview.settles:
            yield "expect", f"about {duration(self.preview.settles)} from rest to within 2% of the set-points"

    @property
    def _settles(self) -> np.ndarray:
        return np.isfinite(self.survey.rise_times) & self.survey.responds

    @property
    def _gains(self) -> np.ndarray:
        """Steady, or within the time scale for a sensor that does not settle."""
        survey = self.survey
        return np.where(self._settles[:, None], survey.gains(3 * survey.elapsed), survey.gains(self.scale))


def _given(
    config: Config, survey: Survey, scale: float, allowed: plan.Periods, horizon: int
) -> Iterator[str]:
    period, best = config.period, plan.best_period(survey, scale, allowed)
    fault = None
    if period < allowed.shortest / 2 and not config.simulated:
        fault = "is too short for the bus"
    elif period < survey.update_interval / 1.5:
        fault = f"is too short for a sensor that updates every {survey.update_interval:g} s"
    elif not best / _POOR < period < best * _POOR:
        fault = f"is too {'short' if period < best else 'long'} for a rig that answers in {duration(scale)}"
    if config.has_period and fault and allowed.shortest < allowed.longest:
        yield (
            f"The period of {period:g} s is kept, but it {fault}. {best:g} s would be better: "
            "set that, or remove the key, and commission again."
        )
    if config.has_horizon and not horizon / 3 <= config.settings.horizon <= 3 * horizon:
        fault = "shows little of the response" if config.settings.horizon < horizon else "only costs time"
        yield f"The horizon of {config.settings.horizon} is kept, but it {fault}. {horizon} would be better."


def _doubts(survey: Survey) -> Iterator[str]:
    for output, misfit in zip(survey.settings.outputs, survey.misfits, strict=True):
        if misfit > _ERRATIC:
            yield (
                f"{output.name} follows the actuators only loosely. Unless the rig is very nonlinear, "
                "something else moved it: look for a loose sensor or a draught, and commission again."
            )
    for output, values, reached in zip(survey.settings.outputs, survey.y.T, survey.reached, strict=True):
        if not reached:
            yield (
                f"{output.name} only went from {values.min():.4g} to {values.max():.4g}, so its set-point of "
                f"{output.setpoint:g} is untried. Watch the first run."
            )
