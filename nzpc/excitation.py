"""A multi-level test signal that stays within the input limits, and backs off near an output limit."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked
from nzpc.model.limit_predictor import LimitPredictor
from nzpc.settings import Settings

DEFAULT_AMPLITUDE = 0.4  # of an input's range, either way
_ZONE = 0.05  # of an output's range: how near to a limit it may be heading
_FIRST_SHARE = 0.3  # of the amplitude, at the start
_GIVE_WAY = 0.15  # of an input's range of levels, lost on the side that led towards a limit


class Exciter:
    """Each input jumps between random levels within `centre` ± `amplitude`, at its own random times.

    By default the levels span the middle 80% of each input's limits, and last from one tick to two horizons
    (`hold`). The signal starts small and grows. Backing off rests on the little that has been seen so far: it
    is a precaution, and no guarantee. It works best on a rig that starts at rest, and leaves
    the range of levels only towards the safe values.
    """

    def __init__(
        self,
        settings: Settings,
        rng: np.random.Generator,
        *,
        centre: ArrayLike | None = None,
        amplitude: ArrayLike | None = None,
        hold: int | None = None,
    ) -> None:
        self._rng = rng
        n_y, n_u = len(settings.outputs), len(settings.inputs)
        self._u_limits = np.array([(i.min, i.max) for i in settings.inputs], dtype=float).T
        self._y_limits = np.array([(o.min, o.max) for o in settings.outputs], dtype=float).T
        self._max_step = np.array([i.max_step or np.inf for i in settings.inputs], dtype=float)
        self._span = self._u_limits[1] - self._u_limits[0]
        self._centre = self._u_limits.mean(axis=0) if centre is None else checked("centre", centre, n_u)
        size = DEFAULT_AMPLITUDE * self._span if amplitude is None else checked("amplitude", amplitude, n_u)
        self._hold = 2 * settings.horizon if hold is None else hold
        if (self._centre < self._u_limits[0]).any() or (self._centre > self._u_limits[1]).any():
            raise ValueError("centre must be within the input limits")
        if (size < 0).any() or self._hold < 1:
            raise ValueError("amplitude must not be negative, and hold must be at least one tick")
        self._moving = size > 0
        self._widest = np.clip([self._centre - size, self._centre + size], *self._u_limits)
        self._levels = self._centre + _FIRST_SHARE * (self._widest - self._centre)
        self._target, self._left = self._centre.copy(), np.zeros(n_u, dtype=int)
        self._safe = np.array([i.safe_value for i in settings.inputs], dtype=float)
        self._retreat = np.array(
            [np.minimum(self._widest[0], self._safe), np.maximum(self._widest[1], self._safe)]
        )
        self._horizon = settings.horizon
        self._predictor: LimitPredictor | None = None
        self._seen = np.array([np.full(n_y, np.inf), np.full(n_y, -np.inf)])
        self._excess = np.zeros(n_y)
        self._worsening = 0  # ticks on which an output beyond its limit has gone further
        self.backing_off = False

    def step(self, y: ArrayLike, u: ArrayLike) -> Array:
        """The next input, from the outputs `y` just read and the inputs `u` that were applied until now."""
        outputs, last = checked("y", y, self._y_limits.shape[1]), checked("u", u, len(self._span))
        if self._predictor is None:
            self._predictor = LimitPredictor(self._horizon, outputs, last)
        else:
            self._predictor.add(outputs, last)
        self._seen = np.array([np.minimum(self._seen[0], outputs), np.maximum(self._seen[1], outputs)])
        self._advance()
        push = (
            self._predictor.effects
            @ self._danger(self._predictor.heading(self._target))
            * self._span
            * self._moving
        )
        if push.any():
            self._back_off(push / np.abs(push).max(), last, self._predictor.ahead)
        self.backing_off = bool(push.any())
        target = self._safe if self._is_lost(outputs, self._predictor.ahead) else self._target
        return target.clip(last - self._max_step, last + self._max_step).clip(*self._u_limits)

    def _advance(self) -> None:
        self._levels += (self._widest - self._levels) / (8 * self._hold)
        self._left -= 1
        for i in np.flatnonzero(self._left <= 0):
            self._target[i] = self._rng.uniform(*self._levels[:, i])
            self._left[i] = round(self._hold ** math.sqrt(self._rng.random()))

    def _danger(self, heading: Array) -> Array:
        """For each output: positive if it is heading for its upper limit, negative for the lower, else 0."""
        low, high = self._y_limits
        size = np.where(np.isfinite(high - low), high - low, self._seen[1] - self._seen[0])
        side = (heading.max(axis=0) > high - _ZONE * size).astype(float) - (
            heading.min(axis=0) < low + _ZONE * size
        )
        return side / np.where(size > 0, size, 1.0)

    def _back_off(self, push: Array, last: Array, ahead: int) -> None:
        """`push` is how much each input drives the outputs towards the danger, from −1 to 1."""
        push[np.abs(push) < 0.2] = 0.0
        low, high = self._levels.copy()
        if not self.backing_off:
            self._levels += _GIVE_WAY * (high - low) * np.array([np.maximum(-push, 0), np.minimum(-push, 0)])
        # Go to the far end of the levels at once, and further for as long as that is not enough.
        away = np.where(push > 0, np.minimum(last, low), np.maximum(last, high))
        further = away - push * self._span / (2 * ahead) * self.backing_off
        self._target = np.where(push != 0, further.clip(*self._retreat), self._target)
        self._left[push != 0] = 2

    def _is_lost(self, y: Array, ahead: int) -> bool:
        """Whether backing off has failed, so that the safe values get a turn. The two then alternate."""
        excess = np.maximum(np.maximum(y - self._y_limits[1], self._y_limits[0] - y), 0)
        self._worsening = self._worsening + bool((excess > self._excess).any()) if excess.any() else 0
        self._excess = np.maximum(excess, self._excess) * (excess > 0)
        return self._worsening // (2 * ahead) % 2 == 1
