"""What to record next, in numbers that differ from those of the data at hand."""

import math
import shlex
from itertools import count
from pathlib import Path

import numpy as np

from nzpc.arrays import Array
from nzpc.excitation import DEFAULT_AMPLITUDE
from nzpc_daemon.assess.evidence import Evidence
from nzpc_daemon.assess.holdout import steps
from nzpc_daemon.data.layout import Indices
from nzpc_daemon.data.ranges import rounded
from nzpc_daemon.data.text import MAX_BYTES, MAX_ROWS

TICKS_PER_LAG = 20  # at a good period
LAGS_PER_RECORDING = 10
_USUAL_TICKS = 600
_CELL, _REST_OF_ROW = 20, 40  # bytes in a file of `nzpc excite`, at most
_WIDE = 0.5  # of an actuator's range: a larger amplitude would add little


def response_share(evidence: Evidence) -> Array:
    """(n_y,): the share of its steady change that the horizon sees, for a sensor's strongest actuator."""
    steady = evidence.model.steady_gain[_strongest(evidence)]
    share = evidence.model.step_response[-1][_strongest(evidence)] / np.where(steady == 0, np.nan, steady)
    return np.where(np.ptp(evidence.sensor_values, axis=0) > 0, share, np.nan)


def _strongest(evidence: Evidence) -> tuple[Indices, Indices]:
    inputs = evidence.config.settings.inputs
    reach = np.abs(evidence.model.steady_gain[:, : len(inputs)]) * [i.max - i.min for i in inputs]
    return np.arange(len(reach)), reach.argmax(axis=1)


def lags(evidence: Evidence) -> Array:
    """(n_y,): each sensor's time constant in ticks, from the steepest rise of its step response, or NaN."""
    model, pairs = evidence.model, _strongest(evidence)
    steady = np.where(np.isfinite(response_share(evidence)), model.steady_gain[pairs], np.nan)
    rise = (np.diff(model.step_response, axis=0, prepend=0)[:, pairs[0], pairs[1]] / steady).max(axis=0)
    return 1 / np.where(rise > 0, rise, np.nan)


def excite_with(evidence: Evidence, *flags: str) -> str:
    """The command that takes these flags, with a file that it will not refuse to write."""
    config = evidence.config.path
    out = next(name for n in count(2) if not Path(name := f"{config.stem}-{n}.csv").exists())
    return f"`{shlex.join(flags)}` added to `{shlex.join(['nzpc', 'excite', str(config), '--out', out])}`"


def longer_period(evidence: Evidence, factor: float) -> str:
    """`factor` is how many times longer it should be. Data at this period cannot back more than ten."""
    period = evidence.config.period
    better = _rounded(period * min(max(factor, 2), 10))
    return f"Set period to {better:g} in place of {period:g}, and record at it with `nzpc commission`."


def longer_recording(evidence: Evidence, ticks: float = 0) -> str:
    """At least `ticks`, and at least twice as many as there are, if one file can hold them."""
    have, period = steps(evidence.episodes), evidence.config.period
    wanted = round(_rounded(max(ticks, 2 * have, _USUAL_TICKS)))
    if wanted > min(MAX_ROWS, MAX_BYTES / (_CELL * len(evidence.config.channels) + _REST_OF_ROW)):
        return longer_period(evidence, 10)
    return (
        f"Record {wanted:,} ticks ({_duration(wanted * period)}) in place of these {have:,}, "
        f"with {excite_with(evidence, '--ticks', str(wanted))}."
    )


def larger_amplitude(evidence: Evidence, only: str | None = None) -> str | None:
    """None if the actuators already went through most of their ranges."""
    narrow = [
        (actuator, np.ptp(values) / 2)
        for actuator, values in zip(evidence.config.settings.inputs, evidence.drive_values.T, strict=False)
        if only in (None, actuator.name) and np.ptp(values) < _WIDE * (actuator.max - actuator.min)
    ]
    if not narrow:
        return None
    pairs = [f"{a.name}={DEFAULT_AMPLITUDE * (a.max - a.min):.3g}" for a, _ in narrow]
    moved = " and ".join(f"{a.name} moved by ±{evidence.amount(size, a.name, 2)}" for a, size in narrow)
    return f"{moved}; record with {_for_each(evidence, '--amplitude', pairs)}, if the rig can take it."


def _for_each(evidence: Evidence, flag: str, pairs: list[str]) -> str:
    return excite_with(evidence, *(word for pair in pairs for word in (flag, pair)))


def stronger_signal(evidence: Evidence, only: str | None = None) -> str:
    """For data in which the rig's response is small beside what cannot be predicted."""
    if amplitude := larger_amplitude(evidence, only):
        return amplitude
    slowest = np.nanmax(np.r_[lags(evidence), 0])
    if slowest > 5 * TICKS_PER_LAG:
        return longer_period(evidence, slowest / TICKS_PER_LAG)
    return longer_recording(evidence)


def other_centre(evidence: Evidence) -> str:
    """The operating point at which the model puts the sensors at their set-points."""
    settings, u = evidence.config.settings, evidence.drive_values
    aimed = [row for row, output in enumerate(settings.outputs) if output.setpoint is not None]
    low, high = np.array([(i.min, i.max) for i in settings.inputs]).T
    gains = evidence.model.steady_gain[aimed, : len(low)] * (high - low)
    if not np.isfinite(gains).all():
        return "Record near the set-point, as `nzpc commission` does."
    errors = np.array([settings.outputs[row].setpoint for row in aimed]) - evidence.sensor_values[
        :, aimed
    ].mean(axis=0)
    centre = u[:, : len(low)].mean(axis=0) + np.linalg.lstsq(gains, errors)[0] * (high - low)
    written = [rounded(value, span) for value, span in zip(centre, high - low, strict=True)]
    named = [f"{i.name}={value}" for i, value in zip(settings.inputs, written, strict=True)]
    if not all(i.min <= float(value) <= i.max for i, value in zip(settings.inputs, written, strict=True)):
        return f"By this data it takes about {' and '.join(named)}, which the actuators' limits don't allow."
    return f"Record around it, with {_for_each(evidence, '--centre', named)}."


def _rounded(value: float) -> float:
    """Up to 1, 1.5, 2, 3, 5 or 7 times a power of ten."""
    power = 10 ** math.floor(math.log10(value))
    return next(float(f"{m * power:.2g}") for m in (1, 1.5, 2, 3, 5, 7, 10) if m * power >= 0.95 * value)


def _duration(seconds: float) -> str:
    size, unit = next(((s, u) for s, u in ((3600, "h"), (60, "min")) if seconds >= 2 * s), (1, "s"))
    return f"{seconds / size:,.3g} {unit}" if seconds < 999 * size else f"{seconds / size:,.0f} {unit}"
