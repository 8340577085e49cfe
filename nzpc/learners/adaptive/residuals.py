"""What one output's prediction errors say: its noise, whether a load has come, and its tube's width."""

from collections.abc import Sequence
from math import sqrt

from nzpc.arrays import Array, largest
from nzpc.model import tuning


class Residuals:
    """Errors are one step ahead, in scaled units. `sizes` are as in the output's `Calibration`.

    `window` holds the sizes of the latest errors, and begins with those on the offline data. Each tick runs
    this for each output, and a call of `min` or `max` costs ten times a comparison.
    """

    STATE = ("variance", "roughness", "power", "last", "mean", "miss", "motion")

    def __init__(self, sizes: Sequence[float], stretch: float, refresh: int, window: Array) -> None:
        noise, self._least, self._per_motion = sizes
        self._least_variance, self._window, self._length = self._least**2, window, len(window)
        self._memory = 1 / (tuning.BIAS_MEMORY * stretch)
        self._refresh, self._share = refresh, refresh / tuning.NOISE_MEMORY
        self._mean_variance = refresh * self._memory / (2 - self._memory)  # in units of the noise's
        self._least_swing = tuning.LEAST_SWING * sqrt(self._mean_variance) / tuning.NOISE_WIDTH
        self._colour = max(tuning.COLOUR / refresh, 1.0)  # readings far apart show the wandering themselves
        self._fade = tuning.RECENT_FADE ** (1 / stretch)
        self.variance = self.roughness = self.power = max(noise**2, self._least_variance)
        self.last = 0.0
        self.mean = 0.0  # the errors' running mean
        self.miss = 0.0  # the largest recent error, fading
        self.motion = 0.0  # the fastest recent predicted change, fading
        self._hull: float = largest(window)
        self.bound()

    def add(self, error: float, motion: float, tick: int) -> None:
        size = abs(error)
        # Noise is what changes between new readings. A load or a wrong model gives errors that last.
        if not tick % self._refresh:
            roughness, power, step, self.last = self.roughness, self.power, error - self.last, error
            most, step, square = tuning.OUTLIER * self.variance, step * step * 0.5, error * error
            roughness += ((step if step < most else most) - roughness) * self._share
            power += ((square if square < most else most) - power) * self._share
            self.roughness, self.power, variance = roughness, power, power if power < roughness else roughness
            self.variance = variance if variance > self._least_variance else self._least_variance
        self.mean += self._memory * (error - self.mean)
        miss, earlier = self.miss * self._fade, self.motion * self._fade
        self.miss, self.motion = size if size > miss else miss, motion if motion > earlier else earlier
        slot = (tick - 1) % self._length
        leaving, self._window[slot] = self._window.item(slot), size
        if size >= self._hull:
            self._hull = size
        elif leaving == self._hull:  # only then is the rest searched
            self._hull = largest(self._window)
        self.bound()

    def search(self) -> None:
        """For the largest error of a window that has been filled anew."""
        self._hull = largest(self._window)
        self.bound()

    def bound(self) -> None:
        """Lines 2 to 4 of Algorithm 1: the tube's generators for `noise` and for `recent` errors.

        `lead` is the part of `recent` that the errors' running mean calls for, with its sign. `bias` is that
        mean, or 0 unless it is well clear of the noise.
        """
        # A slow filter leaves part of a rig's own wandering in the errors, which their roughness misses.
        variance = self._colour * self.roughness
        variance = self.power if self.power < variance else variance
        variance = variance if variance > self._least_variance else self._least_variance
        hull, normal = tuning.HULL_MARGIN * self._hull + self._least, tuning.NOISE_WIDTH * sqrt(variance)
        self.noise = hull if hull < normal else normal
        mean, by_chance = abs(self.mean), tuning.BIAS_SIGMAS * sqrt(self._mean_variance * self.variance)
        missed = tuning.MISS_MARGIN * (self.miss - self.noise / tuning.HULL_MARGIN)
        moving = self._per_motion * self.motion
        self.recent, self.lead = missed if missed > moving else moving, 0.0
        if mean > by_chance:
            lead = tuning.MISS_MARGIN * (mean - by_chance)
            lead = lead if lead < mean + mean else mean + mean
            self.lead = lead if self.mean > 0.0 else -lead
            self.recent = self.recent if self.recent > lead else lead
        self.bias = self.mean if mean > self._least_swing * normal else 0.0
