"""A multi-level test signal that stays within the input limits, and keeps clear of the output limits."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, around, checked
from nzpc.model import tuning
from nzpc.mpc.modulator import Modulator
from nzpc.mpc.supervisor import Supervisor
from nzpc.settings import Settings

DEFAULT_AMPLITUDE = 0.4  # of an input's range, either way


class Exciter:
    """Each input jumps between random levels within `centre` ± `amplitude`, at its own random times.

    By default the levels span the middle 80% of each input's limits, and last from one tick to two horizons
    (`hold`). It watches for a few ticks, and then starts small. It goes only as far towards a level as leaves
    a way back that is predicted to keep the limits. That rests on the little that has been seen so far: it is
    a precaution, and no guarantee. It works best on a rig that starts at rest, and leaves the range of levels
    only towards the safe values and those that it found.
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
        n_u = len(settings.inputs)
        self._u_limits = np.array([(i.min, i.max) for i in settings.inputs], dtype=float).T
        self._y_limits = np.array([(o.min, o.max) for o in settings.outputs], dtype=float).T
        self._max_step = np.array([i.max_step or np.inf for i in settings.inputs], dtype=float)
        self._span = self._u_limits[1] - self._u_limits[0]
        self._centre = self._u_limits.mean(axis=0) if centre is None else checked("centre", centre, n_u)
        size = DEFAULT_AMPLITUDE * self._span if amplitude is None else checked("amplitude", amplitude, n_u)
        self._hold = (
            max(2 * settings.horizon, *(4 * i.longest_hold for i in settings.inputs))
            if hold is None
            else hold
        )
        if (self._centre < self._u_limits[0]).any() or (self._centre > self._u_limits[1]).any():
            raise ValueError("centre must be within the input limits")
        if (size < 0).any() or self._hold < 1:
            raise ValueError("amplitude must not be negative, and hold must be at least one tick")
        self._moving = np.sign(size)
        self._levels = np.clip([self._centre - size, self._centre + size], *self._u_limits)
        self._safe = np.array([i.safe_value for i in settings.inputs], dtype=float)
        self._left = np.zeros(n_u, dtype=int)  # ticks until each input's next level
        self._limited = np.flatnonzero(np.isfinite(self._y_limits).any(axis=0))
        self._least_hold = max(i.longest_hold for i in settings.inputs)
        self._stretch = max(settings.horizon / 30, self._least_hold / 10, 1.0)
        self._modulator = Modulator(settings)
        self._supervisor: Supervisor | None = None
        self._waiting = self._ticks = 0
        self.backing_off = False

    def step(self, y: ArrayLike, u: ArrayLike) -> Array:
        """The next input, from the outputs `y` just read and the inputs `u` that were applied until now."""
        outputs, last = (
            checked("y", y, self._y_limits.shape[1])[self._limited],
            checked("u", u, len(self._span)),
        )
        wanted = before = self._modulator.took(last)
        if self._supervisor:
            self._supervisor.add(outputs, last)
        # If the inputs that it found take the rig out, there is no time to learn: try the operating point.
        if self._supervisor is None or (self._waiting and self._supervisor.drifting_out):
            self._waiting = 0 if self._supervisor else tuning.PROBE_WAIT * bool(len(self._limited))
            wanted = self._centre if self._supervisor else last
            known = np.vstack([self._levels, self._safe, last.clip(*self._u_limits)])
            self._allowed = np.array([known.min(axis=0), known.max(axis=0)])
            ranges = self._allowed, self._span, self._y_limits[:, self._limited]
            self._supervisor = Supervisor(
                outputs, wanted, *ranges, self._safe, self._moving, self._stretch, self._least_hold
            )
            self._target, self._tried, self._dither = wanted.copy(), np.array([wanted, wanted]), 0 * wanted
        if self._waiting:
            self._waiting -= 1
            return self._modulator.choose(last.clip(*self._u_limits))
        self._draw(wanted, self._supervisor)
        chosen = self._target
        if len(self._limited):
            chosen = self._supervisor.nearest_safe(self._target, wanted)
        self.backing_off = not np.allclose(chosen, self._target, rtol=0, atol=1e-9 * self._span.min())
        if self.backing_off:  # stay there a while: to press on at every tick would ride the limit
            self._target, self._left = chosen.copy(), np.minimum(self._left, max(self._hold // 4, 1))
        if self._supervisor.cornered:  # to stand still for fear would never show the way out
            chosen = (chosen + self._dither).clip(*around(self._allowed, chosen))
        chosen = chosen.clip(before - self._max_step, before + self._max_step).clip(*self._u_limits)
        return self._modulator.choose(chosen)

    def _draw(self, last: Array, supervisor: Supervisor) -> None:
        """New levels and dither for the inputs that are due one, not far beyond what has been held."""
        self._ticks += 1
        # A dead time may hide the first moves.
        courage = min(0.2 + (self._ticks / self._stretch / tuning.LONGEST_DELAY) ** 2, 1.0)
        growth = courage * tuning.PROBE_GROWTH / self._stretch * self._span
        self._tried += np.array([-growth * (last < self._tried[0]), growth * (last > self._tried[1])])
        step = min(courage * tuning.PROBE_REACH, supervisor.stride()) if len(self._limited) else 1.0
        reach = self._tried + step * np.outer([-1, 1], self._span)
        self._left -= 1
        for i in np.flatnonzero(self._left <= 0):
            low, high = self._levels[:, i].clip(*reach[:, i])
            self._target[i] = self._rng.uniform(low, high) if self._moving[i] else self._centre[i]
            self._dither[i] = self._rng.uniform(-1, 1) * step / 4 * self._span[i] * self._moving[i]
            self._left[i] = round(self._hold ** math.sqrt(self._rng.random()))
