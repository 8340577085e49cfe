"""Why a rig cannot be commissioned, in words that say what to check."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nzpc import DataError, Episode, Input, Output
from nzpc.description import describe
from nzpc.learners.predictor import LEAST_AUTHORITY
from nzpc_daemon.commission import sensors
from nzpc_daemon.commission.survey import Survey
from nzpc_daemon.commission.words import duration, listed

_BEYOND = 0.01  # of the way from the first reading to a limit
_TOO_FAR = 0.4  # of the way from the first reading to the set-point
_TICKS_TO_TURN = 2
_NO_EFFECT = 12.0  # evidence


def runaway(outputs: Sequence[Output], rows: Sequence[Sequence[float]], calm: float) -> str | None:
    """Three readings in a row that are beyond a limit, and further beyond it than the first was.

    A row has the time and then the sensors. The actuators have been safe for `calm` seconds.
    """
    for k, output in enumerate(outputs, 1):
        now, first = [row[k] for row in rows[-3:]], rows[0][k]
        above, below = min(now) - max(output.max, first), min(output.min, first) - max(now)
        if max(above, below) <= 0 or len(rows) < 8:
            continue
        limit, side, verb = (output.max, "max", "rising") if above > 0 else (output.min, "min", "falling")
        way = max(abs(mark - first) for mark in (limit, output.setpoint) if mark is not None)
        if max(above, below) > _BEYOND * way + 4 * sensors.noise(np.array([row[k] for row in rows[-64:]])):
            how = f", {duration(calm)} after the actuators went to their safe values" if calm > 0 else ""
            return (
                f"{output.name} runs away: it is {now[-1]:.4g}, past its {side} of {limit:g}, "
                f"and {verb}{how}. Check that the safe values bring the rig to rest inside its limits, "
                "and that nothing else drives it"
            )
    return None


def about_to_cross(outputs: Sequence[Output], rows: Sequence[Sequence[float]], y: Sequence[float]) -> bool:
    """Whether a reading runs away from where it began, fast enough to pass a limit within a few ticks.

    It needs no model, so it also holds where one misleads, as behind a valve that opens late.
    """
    if len(rows) < 2:
        return False
    for k, (output, now) in enumerate(zip(outputs, y, strict=True), 1):
        side, limit = (1, output.max) if now > rows[0][k] else (-1, output.min)
        speed = min(side * (now - rows[-1][k]), side * (rows[-1][k] - rows[-2][k]))
        if speed > 0 and side * (limit - now) < _TICKS_TO_TURN * speed:
            return True
    return False


def _names(survey: Survey, which: np.ndarray) -> str:
    return listed(
        [output.name for output, chosen in zip(survey.settings.outputs, which, strict=True) if chosen]
    )


def silence(survey: Survey, silent: np.ndarray) -> str:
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


def out_of_reach(survey: Survey, scale: float) -> str | None:
    held, heading = survey.outlook(5 * scale)
    ends = np.array([(i.min, i.max) for i in survey.settings.inputs], dtype=float).T - held
    changes = survey.gains(5 * scale) * ends[:, None]
    lowest = np.minimum(heading + changes.min(axis=0).sum(axis=1), survey.y.min(axis=0))
    highest = np.maximum(heading + changes.max(axis=0).sum(axis=1), survey.y.max(axis=0))
    shares = survey.share_of_the_way(lowest, highest)
    if shares.min() >= _TOO_FAR:
        return None
    k = int(shares.argmin())
    output = survey.settings.outputs[k]
    return (
        f"{output.name} cannot reach its set-point of {output.setpoint:g}: the actuators can only move it "
        f"between about {lowest[k]:.3g} and {highest[k]:.3g}. It may be the wrong sensor, "
        "so check the wiring, and then the set-point, its unit, and the actuators' limits"
    )


def unusable(survey: Survey, episodes: Sequence[Episode], inputs: Sequence[Input]) -> str | None:
    evidence = np.max([response.evidence for response in survey.responses], axis=0)
    try:
        model = describe(replace(survey.settings, inputs=inputs, horizon=1), episodes)
    except DataError as error:
        return str(error)
    # A path that the model leaves out has no excitation at all.
    each = zip(inputs, evidence, model.excitation, strict=False)
    if idle := [i.name for i, found, shown in each if found < _NO_EFFECT or not shown]:
        return (
            f"no sensor responds to {listed(idle)}. Check its power and wiring, or take it out of the config"
        )
    if model.authority < LEAST_AUTHORITY:
        return (
            "no actuator moves a sensor by much more than its noise. Quieten the sensor, or widen the limits"
        )
    return None
