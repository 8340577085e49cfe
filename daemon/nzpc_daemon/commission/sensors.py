"""What a sensor's readings say about the sensor itself."""

import numpy as np

from nzpc.arrays import Array

_JUMPS = 6  # that it takes to believe in a sensor that holds its reading


def resolution(y: Array) -> float:
    """The smallest change, if the sensor ever repeats a reading or takes that step again; else 0."""
    changes = np.abs(np.diff(y))
    if not changes.any():
        return 0.0
    least = changes[changes > 0].min()
    multiples = changes / least
    return float(least) if np.abs(multiples - np.rint(multiples))[multiples < 20].max() < 0.1 else 0.0


def noise(y: Array) -> float:
    """The standard deviation, rounding included. A reading that is held counts once."""
    fresh = y[np.r_[True, np.diff(y) != 0]]
    bends = np.abs(np.diff(fresh, 3))
    step = resolution(y)
    if len(bends) < 3:
        return step / 12**0.5
    spread = float(np.median(bends)) / 0.6745 / 20**0.5
    return step / 12**0.5 if spread < step else spread


def update_interval(time: Array, y: Array) -> float:
    """Seconds between fresh readings of a sensor that is slower than the ticks; else 0.

    A coarse sensor repeats itself too, but it then moves on by a single step.
    """
    changed = np.flatnonzero(np.diff(y)) + 1
    if len(changed) <= _JUMPS:
        return 0.0
    sizes = np.abs(y[changed] - y[changed - 1])[1:]
    jumps = sizes > 1.5 * sizes.min()
    waits, ticks = np.diff(time[changed]), np.diff(changed)
    held = jumps & (ticks > 1)
    if held.sum() < _JUMPS:
        return 0.0
    typical = float(np.quantile(waits[held], 0.25))
    tick = (time[changed] - time[changed - 1])[1:]
    if (waits < 0.9 * typical - tick).sum() > 0.05 * len(waits) or (ticks[tick < typical / 2] == 1).any():
        return 0.0
    single = np.abs(waits - typical) <= np.minimum(1.01 * tick, typical / 2)
    return float(f"{waits[single & (tick <= typical / 2)].mean():.2g}")
