"""Why a rig cannot be commissioned, in words that say what to check."""

import numpy as np
from numpy.typing import NDArray

from nzpc.arrays import INWARDS, Array
from nzpc.experiment import tuning
from nzpc.experiment.survey import Survey
from nzpc.experiment.terms import Terms
from nzpc.experiment.words import duration, listed


def runaway(terms: Terms, first: Array, latest: Array, noise: Array, calm: float) -> str | None:
    """The `latest` readings are all well beyond a limit, and further beyond it than the first was.

    The actuators have been safe for `calm` seconds.
    """
    furthest = np.minimum(INWARDS * terms.limits, INWARDS * first)
    beyond = (furthest - INWARDS * latest[:, None]).min(axis=0)
    far = beyond > tuning.RUNAWAY * terms.spans(first, noise) + tuning.CLEAR / 2 * noise
    for side, k in np.argwhere(far):
        name, (word, verb) = terms.settings.outputs[k].name, (("min", "falling"), ("max", "rising"))[side]
        how = f", {duration(calm)} after the actuators went to their safe values" if calm > 0 else ""
        return (
            f"{name} runs away: it is {latest[-1, k]:.4g}, past its {word} of {terms.limits[side, k]:g}, "
            f"and {verb}{how}. Check that the safe values bring the rig to rest inside its limits, "
            "and that nothing else drives it"
        )
    return None


def silence(survey: Survey, responded: NDArray[np.bool_]) -> str | None:
    """`responded` has the sensors that any fit has seen respond, since a late one misses what is quick."""
    if not survey.silent.any():
        return None
    settings, first = survey.terms.settings, int(survey.silent.argmax())
    moves = [
        f"{i.name} from {low:.3g} to {high:.3g}"
        for i, (low, high) in zip(settings.inputs, survey.tried.T, strict=True)
    ]
    name, (low, high) = settings.outputs[first].name, survey.seen[:, first]
    seen = (
        f"{name} read {low:.4g} to {high:.4g}, with no relation to that"
        if low < high
        else f"{name} stayed at {low:.4g}"
    )
    advice = "Check that the actuators have power, and that the sensor is in its place and is the right one"
    if (others := responded & ~survey.silent).any():
        advice = f"{_names(survey, others)} did respond, so the sensors may be swapped: check the wiring"
    return (
        f"{_names(survey, survey.silent)} does not respond: in {duration(survey.elapsed)}, pulses took "
        f"{listed(moves)}, and {seen}. {advice}"
    )


def out_of_reach(survey: Survey) -> str | None:
    """With an actuator flat out, a sensor has not come a good part of the way to any of its set-points."""
    drives, allowed = survey.traces[-1].drives, survey.terms.allowed
    lately = drives[-max(int(tuning.LATELY * len(drives)), 1) :, : allowed.shape[1]].mean(axis=0)
    if (np.abs(lately - allowed) > tuning.MOVE_SIZE * np.ptp(allowed, axis=0)).all():
        return None
    start, setpoints = survey.y[0], survey.terms.setpoints
    nearest = start.clip(*setpoints)
    way, left = np.abs(nearest - start), np.abs(nearest - nearest.clip(*survey.seen))
    for k in np.flatnonzero(
        left > np.maximum((1 - tuning.TOO_FAR) * way, tuning.MOVE_SIZE * survey.spans)
    ).tolist():
        low, high = survey.seen[:, k]
        return (
            f"{survey.terms.settings.outputs[k].name} cannot reach its set-point of {nearest[k]:g}: the "
            f"actuators can only move it between about {low:.3g} and {high:.3g}. It may be the wrong sensor, "
            "so check the wiring, and then the set-point, its unit, and the actuators' limits"
        )
    return None


def idle(survey: Survey) -> str | None:
    found = survey.found
    if names := [i.name for i, moves in zip(survey.terms.settings.inputs, found, strict=True) if not moves]:
        return (
            f"no sensor responds to {listed(names)}. Check its power and wiring, or take it out of the config"
        )
    return None


def _names(survey: Survey, which: NDArray[np.bool_]) -> str:
    return listed([o.name for o, chosen in zip(survey.terms.settings.outputs, which, strict=True) if chosen])
