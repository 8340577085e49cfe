"""What the evidence means for control, and what to change."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nzpc.arrays import Array
from nzpc.learners.predictor import AMPLE_AUTHORITY, LEAST_AUTHORITY
from nzpc.mpc.qp import clearance
from nzpc_daemon.assess.evidence import Evidence
from nzpc_daemon.text import limits_in_words

FIRST_STEP_COVERAGE = 0.99
LATER_COVERAGE = 0.95
LEAST_RESPONSE = 0.1  # of the steady change, within the horizon


@dataclass(frozen=True)
class Finding:
    """A problem fails the assessment, and a warning does not."""

    level: Literal["problem", "warning"]
    check: str
    message: str


def judge(evidence: Evidence) -> list[Finding]:
    """The problems, then the warnings."""
    checks = (_excitation, _coverage, _room, _dead_time, _response, _ranges)
    return sorted((finding for check in checks for finding in check(evidence)), key=lambda f: f.level)


def passed(findings: Sequence[Finding]) -> bool:
    return all(finding.level != "problem" for finding in findings)


def response_share(evidence: Evidence) -> Array:
    """(n_y,): the share of its steady change that the horizon sees, for a sensor's strongest actuator."""
    inputs, model = evidence.config.settings.inputs, evidence.model
    reach = np.abs(model.steady_gain[:, : len(inputs)]) * [i.max - i.min for i in inputs]
    pairs = np.arange(len(reach)), reach.argmax(axis=1)
    steady = model.steady_gain[pairs]
    share = model.step_response[-1][pairs] / np.where(steady == 0, np.nan, steady)
    return np.where(np.ptp(evidence.sensor_values, axis=0) > 0, share, np.nan)


def _excitation(evidence: Evidence) -> Iterator[Finding]:
    for name, values in zip(evidence.sensors, evidence.sensor_values.T, strict=True):
        if not np.ptp(values):
            yield Finding(
                "problem",
                "constant",
                f"{name} is constant at {evidence.amount(values[0], name)}. "
                "Check the sensor and its column, or move the actuators further.",
            )
    drives = zip(evidence.drives, evidence.drive_values.T, evidence.model.excitation, strict=True)
    for name, values, excitation in drives:
        if name in evidence.config.settings.disturbances:
            advice = "Record while it varies, or take it out of the config."
        else:
            advice = "Record with `nzpc excite`, which moves every actuator, or take it out of the config."
        if not np.ptp(values):
            fact = f"{name} is constant at {evidence.amount(values[0], name)}, so its effect is unknown."
            yield Finding("problem", "constant", f"{fact} {advice}")
        elif excitation < 1:
            fact = f"{name} moves too little, or only together with other signals, to show its effect."
            yield Finding("problem", "excitation", f"{fact} {advice}")


def _coverage(evidence: Evidence) -> Iterator[Finding]:
    validation = evidence.validation
    wanted = np.full(len(validation.coverage), LATER_COVERAGE)
    wanted[0] = FIRST_STEP_COVERAGE
    step = int((validation.coverage - wanted).argmin())
    if validation.coverage[step] < wanted[step]:
        worst = evidence.sensors[(validation.errors > validation.half_width)[:, step].sum(axis=0).argmax()]
        yield Finding(
            "problem",
            "coverage",
            f"At step {step + 1}, {validation.coverage[step]:.1%} of held-out samples are inside the tube, "
            f"and {wanted[step]:.0%} should be; {worst} leaves it most often. Record for longer, over the "
            "whole range that the rig will work in, and look for a disturbance that is not measured.",
        )


def _room(evidence: Evidence) -> Iterator[Finding]:
    widths = evidence.validation.mean_half_width
    for output, width in zip(evidence.config.settings.outputs, widths.T, strict=True):
        name, fits = output.name, 2 * width < output.max - output.min
        if not fits.all():
            step = int(fits.argmin())
            shorten = f", shorten the horizon to {step} or less" if step else ""
            yield Finding(
                "problem",
                "tube",
                f"The tube of {name} is ±{evidence.amount(width[step], name, 3)} at step {step + 1}, which "
                f"does not fit between its limits of {output.min:g} and {output.max:g}. "
                f"Record more data{shorten}, or widen the limits.",
            )
        elif output.setpoint is not None:
            gap = min(float(clearance(width)), (output.max - output.min) / 2)
            aim = min(max(output.setpoint, output.min + gap), output.max - gap)
            if aim != output.setpoint:
                effect = f", so the controller would aim at about {evidence.amount(aim, name, 4)}"
                if evidence.config.settings.method != "adaptive":
                    effect = ""
                yield Finding(
                    "warning",
                    "setpoint",
                    f"The set-point of {name}, {evidence.amount(output.setpoint, name)}, leaves no room "
                    f"for a tube of ±{width[-1]:.3g} inside the limits{effect}. "
                    "Move the set-point or the limit, or record more data near it.",
                )


def _dead_time(evidence: Evidence) -> Iterator[Finding]:
    settings, model = evidence.config.settings, evidence.model
    for actuator, delay, excitation in zip(settings.inputs, model.delays, model.excitation, strict=False):
        if excitation >= 1 and 2 * delay > settings.horizon:
            blind = delay >= settings.horizon
            yield Finding(
                "problem" if blind else "warning",
                "dead_time",
                f"{actuator.name} has a dead time of {delay} ticks ({delay * evidence.config.period:g} s), "
                f"which takes up {'all' if blind else 'most'} of the horizon of {settings.horizon}. "
                f"Set horizon to {2 * delay + 2} or more, or lengthen the period.",
            )


def _response(evidence: Evidence) -> Iterator[Finding]:
    config = evidence.config
    if (authority := evidence.model.authority) < AMPLE_AUTHORITY:
        blind = authority < LEAST_AUTHORITY
        outcome = "`nzpc run` refuses that" if blind else "the actuators will swing with the noise"
        yield Finding(
            "problem" if blind else "warning",
            "authority",
            f"Within the horizon, the actuators move no sensor by more than {authority:.1f} times its noise: "
            f"{outcome}. Lengthen the period or the horizon.",
        )
    shares = zip(evidence.sensors, response_share(evidence), strict=True)
    if slow := [f"{name} makes {max(share, 0):.0%}" for name, share in shares if share < LEAST_RESPONSE]:
        yield Finding(
            "warning",
            "response",
            f"Within the horizon of {config.settings.horizon * config.period:g} s, {' and '.join(slow)} of "
            "its steady change, so the controller sees a limit late. Lengthen the period or the horizon.",
        )
    if np.isnan(evidence.model.steady_gain).any():
        yield Finding(
            "warning",
            "response",
            "The model does not settle, so it has no steady gains. That is right for a rig that integrates "
            "or is unstable. Otherwise, record with the actuators held for longer, or lengthen the period.",
        )


def _ranges(evidence: Evidence) -> Iterator[Finding]:
    settings = evidence.config.settings
    limits = [(c.name, c.min, c.max) for c in settings.outputs] + [
        (c.name, c.min, c.max) for c in settings.inputs
    ]
    columns = [*evidence.sensor_values.T, *evidence.drive_values.T]
    for (name, low, high), values in zip(limits, columns, strict=False):
        slack = 1e-6 * np.ptp(values)  # a device rounds what it is given
        if outside := int(((values < low - slack) | (values > high + slack)).sum()):
            yield Finding(
                "warning",
                "limits",
                f"{name} is outside its limits ({limits_in_words(low, high)}) in {outside:,} of "
                f"{len(values):,} samples; the data runs from {values.min():.6g} to {values.max():.6g}. "
                "Check that the data and the config use the same unit.",
            )
    for output, values in zip(settings.outputs, evidence.sensor_values.T, strict=True):
        if output.setpoint is not None and not values.min() <= output.setpoint <= values.max():
            yield Finding(
                "warning",
                "extrapolation",
                f"The data never reaches the set-point of {output.name}, {output.setpoint:g}: it runs from "
                f"{values.min():.6g} to {values.max():.6g}. "
                "The tube was not tested there. Record near the set-point.",
            )
