"""What the evidence means for control, and what to change."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nzpc.model.tuning import AMPLE_AUTHORITY, LEAST_AUTHORITY
from nzpc_daemon.assess import advice
from nzpc_daemon.assess.evidence import Evidence
from nzpc_daemon.assess.holdout import steps
from nzpc_daemon.assess.lateness import late_shares
from nzpc_daemon.data.ranges import misfits
from nzpc_daemon.text import limits_in_words

FIRST_STEP_COVERAGE = 0.99
LATER_COVERAGE = 0.95
LONGEST_DEAD_TIME = 25  # ticks
LONGEST_LAG = 200  # ticks
LEAST_LAGS = 3  # time constants in the data
_ALIKE = 0.98  # the correlation of two signals that move together
_FEW_MOVES = 10
_BEYOND_DOUBT = 500.0  # in chi-squared: such an effect is known, though a short period blurs when it comes
_ANSWER = 12  # ticks after the dead time
_BY_CHANCE = 3.0  # standard errors, by which a share that was measured may fall short

Level = Literal["problem", "warning"]


@dataclass(frozen=True)
class Finding:
    """A problem fails the assessment, and a warning does not."""

    level: Level
    check: str
    message: str


def judge(evidence: Evidence) -> list[Finding]:
    """The problems, then the warnings."""
    checks = (_units, _excitation, _lateness, _coverage, _room, _dead_time, _response, _ranges)
    return sorted((finding for check in checks for finding in check(evidence)), key=lambda f: f.level)


def passed(findings: Sequence[Finding]) -> bool:
    return all(finding.level != "problem" for finding in findings)


def _units(evidence: Evidence) -> Iterator[Finding]:
    for misfit in misfits(evidence.episodes, evidence.config.layout):
        yield Finding("problem", "range", misfit.message)


def _excitation(evidence: Evidence) -> Iterator[Finding]:
    for name, values in zip(evidence.sensors, evidence.sensor_values.T, strict=True):
        if not np.ptp(values):
            yield Finding(
                "problem",
                "constant",
                f"{name} is constant at {evidence.amount(values[0], name)}. "
                "Check the sensor and its column, or move the actuators further.",
            )
    model = evidence.model
    beyond_doubt = (model.excitation * 0 if model.evidence is None else model.evidence) > _BEYOND_DOUBT
    drives = zip(evidence.drives, evidence.drive_values.T, model.excitation, beyond_doubt, strict=True)
    for name, values, excitation, certain in drives:
        # Feedback still answers a disturbance whose effect is unknown.
        level: Level = "warning" if certain or name in evidence.config.settings.disturbances else "problem"
        if not np.ptp(values):
            fact = f"{name} is constant at {evidence.amount(values[0], name)}, so its effect is unknown."
            yield Finding(
                level, "constant", f"{fact} {_how_to_show(evidence, name)} Or take it out of the config."
            )
        elif excitation < 1:
            fact = f"{name} moves too little, or only together with other signals, to show its effect."
            yield Finding(level, "excitation", f"{fact} {_how_to_show(evidence, name)}")


def _how_to_show(evidence: Evidence, drive: str) -> str:
    signals = dict(zip(evidence.drives, evidence.drive_values.T, strict=True))
    values = signals.pop(drive)
    if drive in evidence.config.settings.disturbances:
        return f"Record while it varies by more than these {evidence.amount(np.ptp(values), drive, 3)}."
    for name, other in signals.items():
        if np.ptp(values) and np.ptp(other) and abs(np.corrcoef(values, other)[0, 1]) > _ALIKE:
            return (
                f"It moves in step with {name}; record with each moving at its own times, "
                "as `nzpc excite` does."
            )
    moves = int(np.count_nonzero(np.diff(values)))
    if 0 < moves < _FEW_MOVES:
        hold = max(steps(evidence.episodes) // (4 * _FEW_MOVES), 1)
        return (
            f"It moves {moves} time{'s' * (moves > 1)}; "
            f"record with {advice.excite_with(evidence, '--hold', str(hold))}, "
            f"so that it moves {4 * _FEW_MOVES} times or more."
        )
    return advice.stronger_signal(evidence, drive)


def _lateness(evidence: Evidence) -> Iterator[Finding]:
    shares = late_shares(evidence.as_logged)
    if shares.any():
        sensor, actuator = np.unravel_index(shares.argmax(), shares.shape)
        remedy = (
            "They are late by more than the row that `actuators_late` makes up for; move their columns up."
            if evidence.config.layout.actuators_late
            else (
                "If a row holds the actuator values that led up to it, "
                "set `actuators_late = true` in the config's [data] table."
            )
        )
        yield Finding(
            "warning",
            "late",
            f"The actuators seem to be logged a row late: {evidence.drives[actuator]} already shows in "
            f"{evidence.sensors[sensor]} on its own row, "
            f"and explains {shares.max():.0%} of what the rows above don't. {remedy}",
        )


def _coverage(evidence: Evidence) -> Iterator[Finding]:
    validation = evidence.validation
    wanted = np.full(len(validation.coverage), LATER_COVERAGE)
    wanted[0] = FIRST_STEP_COVERAGE
    # Errors k steps ahead come in runs of about k ticks, so short data says little of their share.
    independent = np.array(validation.scored) / np.arange(1, len(wanted) + 1)
    short = (wanted - validation.coverage) / np.sqrt(wanted * (1 - wanted) / independent)
    if short[step := int(short.argmax())] > 0:
        worst = evidence.sensors[(validation.errors > validation.half_width)[:, step].sum(axis=0).argmax()]
        yield Finding(
            "problem" if short[step] > _BY_CHANCE else "warning",
            "coverage",
            f"At step {step + 1}, {validation.coverage[step]:.1%} of held-out samples are inside the tube, "
            f"and {wanted[step]:.0%} should be; {worst} leaves it most often. "
            "Look for a disturbance that is not "
            "measured, and cover the whole range that the rig will work in. "
            f"{advice.longer_recording(evidence)}",
        )


def _room(evidence: Evidence) -> Iterator[Finding]:
    """Only as far ahead as feedback needs to answer. One block that fits badly does not decide."""
    ahead = max(evidence.model.delays) + _ANSWER
    widths = np.nanmedian(evidence.validation.half_width[:, :ahead], axis=0).max(axis=0)
    for output, width, values in zip(
        evidence.config.settings.outputs, widths, evidence.sensor_values.T, strict=True
    ):
        name, (low, high) = output.name, np.quantile(values, [0.01, 0.99])
        tube = f"The tube of {name} grows to ±{evidence.amount(width, name, 3)}"
        data = f"its data, which runs from {low:.4g} to {high:.4g}"
        inside = output.min < high and low < output.max
        if 2 * width >= output.max - output.min:
            fault = (
                f"does not fit between its limits of {output.min:g} and {output.max:g}. Widen them, "
                "or narrow the tube"
            )
        elif inside and (output.max - width < low or output.min + width > high):
            fault = (
                f"leaves no room between its limits ({limits_in_words(output.min, output.max)}) and {data}"
            )
        elif output.setpoint is not None and 0 < high - low < width:
            fault = f"is over twice as wide as {data}, so it predicts nothing"
        else:
            fault = ""
        if fault:
            yield Finding("problem", "tube", f"{tube}, which {fault}. {_how_to_narrow(evidence, name)}")
        elif output.setpoint is not None and not output.min + width <= output.setpoint <= output.max - width:
            safe = min(max(output.setpoint, output.min + width), output.max - width)
            yield Finding(
                "warning",
                "setpoint",
                f"{tube}, and its set-point of {output.setpoint:g} is nearer than that to a limit, "
                "so the controller "
                f"may stop short of it. Move the set-point to {safe:.4g}, "
                f"or the limit by {abs(safe - output.setpoint):.2g}.",
            )


def _how_to_narrow(evidence: Evidence, sensor: str) -> str:
    column = evidence.sensors.index(sensor)
    moves = np.abs(np.concatenate([np.diff(episode.y[:, column]) for episode in evidence.episodes]))
    if moves.any() and moves.max() > 5 * np.quantile(moves[moves > 0], 0.9):
        return (
            f"It jumps by up to {evidence.amount(moves.max(), sensor, 3)} in one tick, "
            "far more than it otherwise "
            "moves; if those readings are false, empty their cells."
        )
    return advice.stronger_signal(evidence)


def _dead_time(evidence: Evidence) -> Iterator[Finding]:
    settings, model = evidence.config.settings, evidence.model
    for actuator, delay, excitation in zip(settings.inputs, model.delays, model.excitation, strict=False):
        if excitation >= 1 and delay >= LONGEST_DEAD_TIME:
            yield Finding(
                "warning",
                "dead_time",
                f"{actuator.name} has a dead time of {delay} ticks "
                f"({delay * evidence.config.period:g} s), which is "
                f"long for the model. {advice.longer_period(evidence, 3 * delay / LONGEST_DEAD_TIME)}",
            )


def _response(evidence: Evidence) -> Iterator[Finding]:
    period, lags = evidence.config.period, np.nan_to_num(advice.lags(evidence))
    lag, slowest = lags.max(), evidence.sensors[lags.argmax()]
    if (authority := evidence.model.authority) < AMPLE_AUTHORITY:
        blind = authority < LEAST_AUTHORITY
        outcome = "`nzpc run` refuses that" if blind else "the actuators will swing with the noise"
        factor = max(lag / advice.TICKS_PER_LAG, min(2 * AMPLE_AUTHORITY / max(authority, 1), 10))
        yield Finding(
            "problem" if blind else "warning",
            "authority",
            "As far as the controller looks ahead, "
            f"the actuators move no sensor by more than {authority:.1f} times "
            f"its noise: {outcome}. "
            f"{advice.longer_period(evidence, factor)} If the rig is not that slow, it needs "
            f"{AMPLE_AUTHORITY / max(authority, 1):.2g} times less noise, or wider actuator limits.",
        )
    elif lag > LONGEST_LAG:
        yield Finding(
            "warning",
            "response",
            f"{slowest} has a time constant of about {lag * period:.3g} s, which is {lag:,.0f} periods. "
            f"{advice.longer_period(evidence, lag / advice.TICKS_PER_LAG)}",
        )
    elif steps(evidence.episodes) < LEAST_LAGS * lag:
        yield Finding(
            "warning",
            "response",
            f"{slowest} has a time constant of about {lag * period:.3g} s, and the data spans only "
            f"{steps(evidence.episodes) / lag:.1f} of those. "
            f"{advice.longer_recording(evidence, advice.LAGS_PER_RECORDING * lag)}",
        )
    elif np.isnan(evidence.model.steady_gain).any():
        yield Finding(
            "warning",
            "response",
            "The model does not settle, so it has no steady gains. That is right for a rig that integrates "
            f"or is unstable. Any other is slow for this period. {advice.longer_period(evidence, 5)}",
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
                f"The tube was not tested there. {advice.other_centre(evidence)}",
            )
