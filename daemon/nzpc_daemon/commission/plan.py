"""From a survey to a period, a horizon, and the levels of the test signal."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from nzpc.arrays import Array
from nzpc.model.tuning import CLEAR_OF_NOISE
from nzpc.settings import MAX_HORIZON, MAX_PLAN, Settings
from nzpc_daemon.commission.survey import Survey

# Ticks in a time scale. Rounding the period up can halve them.
MOST_TICKS, _TICKS_IF_LATE, _TICKS_IF_HARD = 56, 32, 16
_HARD = 0.1  # the misfit of a rig that is as hard to hurry as one with an inverse response
_TICKS_TO_MOVE = 6  # in which a sensor makes the first tenth of its change
HORIZONS = 12, 30
_TO_LIMIT = 0.75  # of the way from a set-point
_TOURED = 0.7  # of that
_SWING = 0.2  # of a sensor's travel, within a time scale
_DOUBT = 0.06  # of a sensor's travel
_AMPLITUDES = 0.01, 0.35  # of an actuator's range


@dataclass(frozen=True)
class Periods:
    """Those that the devices allow."""

    shortest: float
    longest: float = math.inf

    def at_least(self, seconds: float, unit: float = 1.0) -> float:
        """`unit` times a power of two, so that the ticks of a shorter period hold those of a longer one."""
        wanted = unit * 2.0 ** math.ceil(math.log2(max(seconds, self.shortest) / unit) - 1e-9)
        return max(min(wanted, self.longest), self.shortest)


def best_period(survey: Survey, scale: float, periods: Periods) -> float:
    """The loop answers in a set number of ticks, so this is as short as the rig can follow."""
    used = survey.needed & survey.responds
    times = np.linspace(0, scale + max(scale, survey.dead_times[used].max()), 200)
    steps = survey.steps(times)[:, used] * survey.ranges
    strongest = steps[:, range(used.sum()), np.abs(steps[-1]).argmax(axis=1)]
    shares = strongest / strongest[-1]
    until_moving = times[(shares > 0.1).argmax(axis=0)].max()
    wanted = max(
        scale / MOST_TICKS,
        min(until_moving / _TICKS_TO_MOVE, scale / _TICKS_IF_LATE),
        scale / _TICKS_IF_HARD if survey.misfits.max() > _HARD or shares.min() < -0.03 else 0.0,
    )
    if interval := survey.update_interval:
        return periods.at_least(max(wanted, interval), interval)
    return periods.at_least(wanted)


def best_horizon(survey: Survey, scale: float, period: float) -> int:
    dead = survey.dead_times[survey.needed & survey.responds].max(initial=0.0)
    return allowed_horizon(survey.settings, float(np.clip(max(scale / 2, 1.5 * dead) / period, *HORIZONS)))


def allowed_horizon(settings: Settings, ticks: float) -> int:
    return min(round(ticks), MAX_HORIZON, MAX_PLAN // max(len(settings.inputs), len(settings.outputs)))


def aims(survey: Survey, done: float) -> Array:
    """The readings to excite around, when a share `done` of the experiment has passed.

    A few random levels would cover little, so it tours: beyond the set-points, to the other side, and back.
    """
    if done < 0.2 or (done >= 0.85 and toured(survey)):
        return _setpoints(survey)
    return _end_of_tour(survey, outwards=done < 0.55 or not toured(survey))


def toured(survey: Survey) -> bool:
    """Whether the sensors have been well beyond their set-points. A rig can look linear until then."""
    setpoints, ends = _setpoints(survey), _end_of_tour(survey, outwards=True)
    furthest = np.where(ends >= setpoints, survey.y.max(axis=0), survey.y.min(axis=0))
    gone = (furthest - setpoints) * (ends - setpoints) >= _TOURED * (ends - setpoints) ** 2
    return bool(gone[survey.needed].any())


def _setpoints(survey: Survey) -> Array:
    return np.where(np.isnan(survey.setpoints), survey.y[0], survey.setpoints)


def _end_of_tour(survey: Survey, outwards: bool) -> Array:
    """Outwards is towards a sensor's only limit, or else away from its rest."""
    setpoints, outputs = _setpoints(survey), survey.settings.outputs
    way = np.maximum(np.abs(setpoints - survey.y[0]), 0.4 * survey.travel)
    low, high = np.array([(o.min, o.max) for o in outputs], dtype=float).T
    one_limit = np.isfinite(low) != np.isfinite(high)
    upwards = np.where(one_limit, np.isfinite(high), setpoints >= survey.y[0]) == outwards
    limits = np.where(upwards, high, low)
    near = np.where(upwards == (setpoints >= survey.y[0]), 0.2, 0.6) * way
    far = near if not outwards else np.inf if survey.nonlinear else 3 * way
    reach = np.where(np.isfinite(limits), np.minimum(_TO_LIMIT * np.abs(limits - setpoints), far), near)
    return setpoints + np.where(upwards, reach, -reach)


def levels(survey: Survey, scale: float, readings: Array) -> tuple[Array, Array]:
    """The inputs that lead to `readings`, and how far to move either way around them."""
    used, ranges = survey.needed & survey.responds, survey.ranges
    low, high = np.array([(i.min, i.max) for i in survey.settings.inputs], dtype=float).T
    held, heading = survey.outlook(2 * scale)
    size = survey.travel[used]
    gains = survey.gains(2 * scale)[used] * ranges / size[:, None]
    swings = np.maximum(_SWING, CLEAR_OF_NOISE * survey.noise[used] / size)
    shares = np.abs(np.linalg.pinv(survey.gains(scale)[used] * ranges / size[:, None])) @ swings
    shares = shares.clip(*_AMPLITUDES)

    # Behind a dead time there is no turning back, so there the furthest level itself has to keep the limits.
    clearance = size * blindness(survey, scale) * (np.abs(gains) @ shares + _DOUBT)
    lowest, highest = np.array([(o.min, o.max) for o in survey.settings.outputs], dtype=float)[used].T
    clearance = np.minimum(clearance, (highest - lowest) / 2)
    errors = readings[used].clip(lowest + clearance, highest - clearance) - heading[used]

    pull = 0.02 * np.eye(len(ranges))  # to mid-range, for what the readings leave open
    bounds = (low - held) / ranges, (high - held) / ranges
    moves = lsq_linear(
        np.vstack([gains, pull]), np.r_[errors / size, pull @ np.mean(bounds, axis=0)], bounds
    ).x
    amplitude = shares * ranges
    return (held + moves * ranges).clip(low + amplitude / 2, high - amplitude / 2), amplitude


def blindness(survey: Survey, scale: float) -> float:
    """From 0 for a rig that answers at once, to 1 for one whose dead time is a third of its time scale."""
    return float(min(3 * survey.dead_times[survey.needed & survey.responds].max() / scale, 1.0))
