"""What one output's prediction errors say: its noise, whether a load has come, and its tube's width."""

import math
from collections.abc import Sequence

from nzpc.model import tuning


class Residuals:
    """Errors are one step ahead, in scaled units. `sizes` are as in the output's `Calibration`."""

    STATE = ("variance", "roughness", "power", "last", "lean", "usual_lean", "miss", "motion")

    def __init__(self, sizes: Sequence[float], stretch: float, refresh: int) -> None:
        noise, least, per_motion, lean = sizes
        self._least, self._per_motion = least**2, per_motion
        self._memory = tuning.LOAD_MEMORY / stretch
        self._refresh, self._share = refresh, refresh / tuning.NOISE_MEMORY
        self._lean_variance = refresh * self._memory / (2 - self._memory)  # in units of the noise's
        self._median_step = 1 + 1 / tuning.NOISE_MEMORY / stretch
        self._fade = tuning.DOUBT_FADE ** (1 / stretch)
        self.variance = self.roughness = self.power = max(noise**2, self._least)
        self.last = 0.0
        self.lean = 0.0  # the errors' running mean
        self.usual_lean = lean  # the running median of its size, which coloured noise raises
        self.miss = 0.0  # the largest recent error, fading
        self.motion = 0.0  # the fastest recent predicted change, fading
        self.rest = self.width = tuning.NOISE_WIDTH * self.variance**0.5

    def add(self, error: float, motion: float, tick: int) -> float:
        """Returns how alert the observer should be, from 0 to 1."""
        # Noise is what changes between new readings. A load or a wrong model gives errors that last.
        if not tick % self._refresh:
            most, share = 5 * self.variance, self._share
            self.roughness += (min((error - self.last) ** 2 / 2, most) - self.roughness) * share
            self.power += (min(error * error, most) - self.power) * share
            self.variance, self.last = max(min(self.roughness, self.power), self._least), error
        self.lean += self._memory * (error - self.lean)
        self.miss = max(self.miss * self._fade, abs(error))
        self.motion = max(self.motion * self._fade, motion)
        white = math.sqrt(self._lean_variance * self.variance)
        step = self._median_step if abs(self.lean) > self.usual_lean else 1 / self._median_step
        self.usual_lean = min(max(self.usual_lean * step, white / 2), 1.5 * white)
        evidence = self.lean / (tuning.LOAD_THRESHOLD * max(white, 1.3 * self.usual_lean))
        return min(max(evidence * evidence - 1, 0.0), 1.0)

    def bound(self, hull: float) -> None:
        """Set the first half-width, at `rest` and its `width` now, from the window's largest error."""
        self.rest = min(
            tuning.HULL_MARGIN * hull + self._least**0.5, tuning.NOISE_WIDTH * math.sqrt(self.variance)
        )
        missed = tuning.MISS_MARGIN * (self.miss - self.rest / tuning.HULL_MARGIN)
        by_chance = 2.5 * math.sqrt(self._lean_variance * self.variance)
        biased = tuning.MISS_MARGIN * (abs(self.lean) - by_chance)
        self.width = self.rest + max(self._per_motion * self.motion, missed, min(biased, 2 * abs(self.lean)))
