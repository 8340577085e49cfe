"""The last check before an actuator."""

import math

from nzpc import Input


class Guard:
    """Lets through only finite values in range and on a level, and keeps to `max_step` and `min_hold`.

    The safe value always passes. After an unconfirmed write the actuator may hold the old value or the new,
    so a step is measured from both. It is taken to hold the safe value at first, until `forget` says that
    nothing is known.
    """

    def __init__(self, limits: Input) -> None:
        self.safe = limits.safe_value
        self._min, self._max = limits.min, limits.max
        self._step = math.inf if limits.max_step is None else limits.max_step
        self._levels, self._hold = limits.levels, limits.min_hold if limits.min_hold > 1 else 0
        self._lowest = self._highest = self.safe  # what the actuator may hold now
        self._written = self._confirmed = self.safe
        self._wait = 0  # ticks until it may change again

    def tick(self) -> None:
        if self._wait:
            self._wait -= 1

    def admit(self, value: float) -> float:
        """The allowed value nearest to `value`, which is about to be written."""
        low = max(self._min, self._highest - self._step)
        high = min(self._max, self._lowest + self._step)
        if value == self.safe or not math.isfinite(value) or low > high:
            value = self.safe
        elif self._wait:
            value = self._written if low <= self._written <= high else self.safe
        elif self._levels:
            reach = self._step * (1 + 1e-9)
            near = [x for x in self._levels if self._highest - reach <= x <= self._lowest + reach]
            value = min(near, key=lambda level: abs(level - value), default=self.safe)
        else:
            value = min(max(value, low), high)
        if value != self._written:
            self._written, self._wait = value, self._hold
        self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        return value

    def forget(self) -> None:
        """The actuator may hold anything, so with a `max_step` it starts again from the safe value."""
        self._lowest, self._highest = self._min, self._max

    def confirm(self, taken: float) -> float:
        """Returns what the device took, or the level that its rounding stands for."""
        if math.isfinite(taken):
            if self._levels:
                taken = min(self._levels, key=lambda level: abs(level - taken))
            # A hold counts from the write that got through.
            if taken != self._confirmed:
                self._wait = self._hold
            self._lowest = self._highest = self._written = self._confirmed = taken
        return taken
