"""The last check before an actuator."""

import math

from nzpc import Input


class Guard:
    """Lets through only finite values in range, and within `max_step` unless they are the safe value.

    After an unconfirmed write the actuator may hold the old value or the new, so a step is measured from
    both. It is taken to hold the safe value at first, until `forget` says that nothing is known.
    """

    def __init__(self, limits: Input) -> None:
        self.safe = limits.safe_value
        self._min, self._max = limits.min, limits.max
        self._step = math.inf if limits.max_step is None else limits.max_step
        self._lowest = self._highest = self.safe  # what the actuator may hold now

    def admit(self, value: float) -> float:
        """The allowed value nearest to `value`, which is about to be written."""
        low = max(self._min, self._highest - self._step)
        high = min(self._max, self._lowest + self._step)
        if value == self.safe or not math.isfinite(value) or low > high:
            value = self.safe
        else:
            value = min(max(value, low), high)
        self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        return value

    def forget(self) -> None:
        """The actuator may hold anything, so with a `max_step` it starts again from the safe value."""
        self._lowest, self._highest = self._min, self._max

    def confirm(self, taken: float) -> None:
        if math.isfinite(taken):
            self._lowest = self._highest = taken
