"""A multi-level test signal that stays within the input limits, and backs off near an output limit."""

import math
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked
from nzpc.settings import Settings

_ZONE = 0.05  # of an output's range: how near to a limit it may be heading
_FIRST_SHARE = 0.3  # of the amplitude, at the start
_GIVE_WAY = 0.15  # of an input's range of levels, lost on the side that led towards a limit
_SLOPE_TICKS = 2


class Exciter:
    """Each input jumps between random levels within `centre` ± `amplitude`, at its own random times.

    By default the levels span the middle 80% of each input's limits, and last from one tick to two horizons
    (`hold`). The signal starts small and grows. Backing off rests on the direction in which each input has
    been seen to move each output, and on no model: it is a precaution, and no guarantee.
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
        size = 0.4 * self._span if amplitude is None else checked("amplitude", amplitude, n_u)
        self._hold = 2 * settings.horizon if hold is None else hold
        if (self._centre < self._u_limits[0]).any() or (self._centre > self._u_limits[1]).any():
            raise ValueError("centre must be within the input limits")
        if (size < 0).any() or self._hold < 1:
            raise ValueError("amplitude must not be negative, and hold must be at least one tick")
        self._moving = size > 0
        self._widest = np.clip([self._centre - size, self._centre + size], *self._u_limits)
        self._levels = self._centre + _FIRST_SHARE * (self._widest - self._centre)
        self._target, self._left = self._centre.copy(), np.zeros(n_u, dtype=int)
        self._ahead = max(settings.horizon // 2, 3)
        self._past: deque[tuple[Array, Array]] = deque(maxlen=self._ahead + 1)
        self._first: tuple[Array, Array] | None = None
        self._seen = np.array([np.full(n_y, np.inf), np.full(n_y, -np.inf)])
        self._gram = np.zeros((1 + 2 * n_y + n_u,) * 2)
        self.backing_off = False

    def step(self, y: ArrayLike, u: ArrayLike) -> Array:
        """The next input, from the outputs `y` just read and the inputs `u` that were applied until now."""
        outputs, last = checked("y", y, self._y_limits.shape[1]), checked("u", u, len(self._span))
        self._record(outputs, last)
        danger = self._danger(outputs)
        if danger.any():
            self._back_off(danger, last)
        else:
            self._advance()
        self.backing_off = bool(danger.any())
        return self._target.clip(last - self._max_step, last + self._max_step).clip(*self._u_limits)

    def _advance(self) -> None:
        self._levels += (self._widest - self._levels) / (8 * self._hold)
        self._left -= 1
        for i in np.flatnonzero(self._left <= 0):
            self._target[i] = self._rng.uniform(*self._levels[:, i])
            self._left[i] = round(math.sqrt(self._hold) ** (2 * math.sqrt(self._rng.random())))

    def _record(self, y: Array, u: Array) -> None:
        """Add to a regression of each output's rise over the look-ahead on its start and the mean input."""
        if self._first is None:
            self._first = y, u
            self._past.extend([self._first] * self._ahead)  # taken to have been at rest
        self._past.append((y, u))
        self._seen = np.array([np.minimum(self._seen[0], y), np.maximum(self._seen[1], y)])
        (start, _), *since = self._past
        mean = np.mean([applied for _, applied in since], axis=0)
        row = np.r_[1.0, (mean - self._first[1]) / self._span, start - self._first[0], y - start]
        self._gram += np.outer(row, row)

    def _danger(self, y: Array) -> Array:
        """For each output: +1 if it is near its upper limit or heading there, −1 for the lower, else 0."""
        low, high = self._y_limits
        zone = _ZONE * np.where(np.isfinite(high - low), high - low, self._seen[1] - self._seen[0])
        heading = y + (y - self._past[-1 - _SLOPE_TICKS][0]) * self._ahead / _SLOPE_TICKS
        return (heading > high - zone).astype(float) - (heading < low + zone)

    def _back_off(self, danger: Array, last: Array) -> None:
        n_u, split = len(last), len(self._gram) - len(danger)
        size = np.sqrt(np.where(self._gram.diagonal() > 0, self._gram.diagonal(), 1.0))
        scaled = self._gram / np.outer(size, size)
        effects = np.linalg.solve(scaled[:split, :split] + 1e-3 * np.eye(split), scaled[:split, split:])
        push = effects[1 : 1 + n_u] @ danger * self._moving
        if not push.any():  # nothing is known yet, so learning something is the only way back
            self._advance()
            return
        push /= np.abs(push).max()
        push[np.abs(push) < 0.2] = 0.0
        low, high = self._levels
        if not self.backing_off:
            self._levels += _GIVE_WAY * (high - low) * np.array([np.maximum(-push, 0), np.minimum(-push, 0)])
        # Go to the far end of the levels at once, and on towards the input's limit if that is not enough.
        away = np.where(push > 0, np.minimum(last, low), np.maximum(last, high))
        further = away - push * self._span / (2 * self._ahead) * self.backing_off
        self._target = np.where(push != 0, further.clip(*self._u_limits), self._target)
        self._left[push != 0] = 0
