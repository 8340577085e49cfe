"""What a sensor's readings say about the sensor itself."""

import numpy as np

from nzpc.arrays import Array
from nzpc.experiment import tuning


def resolution(y: Array) -> float:
    """The smallest change, if the sensor ever repeats a reading or takes that step again; else 0."""
    changes = np.abs(np.diff(y))
    if not changes.any():
        return 0.0
    least = changes[changes > 0].min()
    multiples = changes / least
    most, within = tuning.WHOLE_STEPS
    return float(least) if np.abs(multiples - np.rint(multiples))[multiples < most].max() < within else 0.0


def noise(y: Array) -> float:
    """The standard deviation, rounding included. A reading that is held counts once."""
    fresh = y[np.r_[True, np.diff(y) != 0]]
    bends = np.abs(np.diff(fresh, 3))
    step = resolution(y)
    if len(bends) < 3:
        return step / 12**0.5
    spread = float(np.median(bends)) / 0.6745 / 20**0.5
    return step / 12**0.5 if spread < step else spread


def noises(rows: Array) -> Array:
    return np.array([noise(column) for column in rows.T])
