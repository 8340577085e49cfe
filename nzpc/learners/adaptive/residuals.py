"""What one output's prediction errors say: its noise, whether a load has come, and its tube's width."""

import math
from collections.abc import Sequence

from nzpc.model import tuning


class Residuals:
    """Errors are one step ahead, in scaled units. `sizes` are as in the output's `Calibration`."""

    STATE = ("variance", "roughness", "power", "last", "mean", "miss", "motion")

    def __init__(self, sizes: Sequence[float], stretch: float, refresh: int) -> None:
        noise, least, per_motion = sizes
        self._least, self._per_motion = least**2, per_motion
        self._memory = 1 / (tuning.BIAS_MEMORY * stretch)
        self._refresh, self._share = refresh, refresh / tuning.NOISE_MEMORY
        self._mean_variance = refresh * self._memory / (2 - self._memory)  # in units of the noise's
        self._colour = max(tuning.COLOUR / refresh, 1.0)  # readings far apart show the wandering themselves
        self._fade = tuning.RECENT_FADE ** (1 / stretch)
        self.variance = self.roughness = self.power = max(noise**2, self._least)
        self.last = 0.0
        self.mean = 0.0  # the errors' running mean
        self.miss = 0.0  # the largest recent error, fading
        self.motion = 0.0  # the fastest recent predicted change, fading
        self.noise, self.recent = tuning.NOISE_WIDTH * self.variance**0.5, 0.0

    @property
    def width(self) -> float:
        return self.noise + self.recent

    def add(self, error: float, motion: float, tick: int) -> None:
        # Noise is what changes between new readings. A load or a wrong model gives errors that last.
        if not tick % self._refresh:
            most, share = tuning.OUTLIER * self.variance, self._share
            self.roughness += (min((error - self.last) ** 2 / 2, most) - self.roughness) * share
            self.power += (min(error * error, most) - self.power) * share
            self.variance, self.last = max(min(self.roughness, self.power), self._least), error
        self.mean += self._memory * (error - self.mean)
        self.miss = max(self.miss * self._fade, abs(error))
        self.motion = max(self.motion * self._fade, motion)

    @property
    def bias(self) -> float:
        """The errors' running mean, or 0 unless it is well clear of the noise."""
        return self.mean * (abs(self.mean) > tuning.LEAST_SWING * self._by_chance())

    def _by_chance(self) -> float:
        return tuning.BIAS_SIGMAS * math.sqrt(self._mean_variance * self.variance)

    def bound(self, hull: float) -> None:
        """Size the tube's generators for `noise` and for `recent` errors, by the window's largest error."""
        # A slow filter leaves part of a rig's own wandering in the errors, which their roughness misses.
        variance = max(min(self.power, self._colour * self.roughness), self._least)
        self.noise = min(
            tuning.HULL_MARGIN * hull + self._least**0.5, tuning.NOISE_WIDTH * math.sqrt(variance)
        )
        missed = tuning.MISS_MARGIN * (self.miss - self.noise / tuning.HULL_MARGIN)
        biased = tuning.MISS_MARGIN * (abs(self.mean) - self._by_chance())
        self.recent = max(self._per_motion * self.motion, missed, min(biased, 2 * abs(self.mean)))
