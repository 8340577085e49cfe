"""The last check before an actuator."""

import math
from collections.abc import Callable, Iterator

from nzpc import Input

Interval = tuple[float, float]
ANY = -math.inf, math.inf


class Guard:
    """Lets through only finite values in range and on a level, and keeps to `max_step` and `min_hold`.

    The safe value may break those two. After an unconfirmed write the actuator may hold the old value or the
    new, so a step is measured from both. It is taken to hold the safe value at first, until `forget` says
    that nothing is known. `rounded` gives what its device makes of a value.
    """

    def __init__(self, limits: Input, rounded: Callable[[float], float] = float) -> None:
        self.safe, self._limits, self._rounded = limits.safe_value, limits, rounded
        self._min, self._max, self._levels = limits.min, limits.max, limits.levels
        self._step = math.inf if limits.max_step is None else limits.max_step
        self._lowest = self._highest = self.safe  # from which a step is measured
        self.may_hold = self.safe, self.safe  # the same as the device has it: rounded, or beyond the limits
        self.written = self._confirmed = self.safe
        self._wait = 0  # ticks until it may change again

    def tick(self) -> None:
        if self._wait:
            self._wait -= 1

    def retime(self, limits: Input, longer: float) -> None:
        """Ticks are now this many times as long, and `limits` counts the holds in them."""
        self._limits, self._wait = limits, self._wait and math.ceil((self._wait - 1) / longer) + 1

    def admit(self, value: float, room: Interval = ANY) -> float:
        """The allowed value nearest to `value`, about to be written. Shared limits leave it `room`."""
        value = self._allowed(value)
        if self.beyond(value, room):
            value = self._fitted(value, room)
        if value != self.written:
            self.written, self._wait = value, self._hold(value)
        self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        taken = self._rounded(value)
        self.may_hold = min(self.may_hold[0], taken), max(self.may_hold[1], taken)
        return value

    def beyond(self, value: float, room: Interval) -> float:
        """How far outside `room` the device would be with this value."""
        if room == ANY or not math.isfinite(value):
            return 0.0
        taken = self._rounded(value)
        excess = max(room[0] - taken, taken - room[1])
        return excess if excess > 1e-11 * (self._max - self._min) else 0.0

    def forget(self) -> None:
        """The actuator may hold anything, so with a `max_step` it starts again from the safe value."""
        self._lowest, self._highest = self._min, self._max
        self.may_hold = min(self._min, self.safe), max(self._max, self.safe)

    def nearest(self, value: float) -> float:
        """Of all that it can be given."""
        if self._levels:
            return min(self._levels, key=lambda level: abs(level - value))
        return min(min(max(value, self._min), self._max), self.safe, key=lambda x: abs(x - value))

    def start_from(self, found: float) -> None:
        """Its device says that it holds this."""
        self._lowest = self._highest = self.written = self._confirmed = self.nearest(found)
        self.may_hold = found, found

    def start_hold(self) -> None:
        """Something else may have switched it a moment ago, which matters to one with on and off times."""
        if self._limits.min_off:
            self._wait = self._hold(self.written)

    def confirm(self, taken: float) -> float:
        """Returns what the device took, or the level that its rounding stands for."""
        if math.isfinite(taken):
            self.may_hold = taken, taken
            if self._levels:
                taken = self.nearest(taken)
            # A hold counts from the write that got through.
            if taken != self._confirmed:
                self._wait = self._hold(taken)
            self._lowest = self._highest = self.written = self._confirmed = taken
        return taken

    def _hold(self, value: float) -> int:
        return ticks if (ticks := self._limits.hold_at(value)) > 1 else 0

    def _allowed(self, value: float) -> float:
        low = max(self._min, self._highest - self._step)
        high = min(self._max, self._lowest + self._step)
        if value == self.safe or not math.isfinite(value) or low > high:
            return self.safe
        if self._wait:
            return self.written if low <= self.written <= high else self.safe
        if self._levels:
            reach = self._step * (1 + 1e-9)
            near = [x for x in self._levels if self._highest - reach <= x <= self._lowest + reach]
            return min(near, key=lambda level: abs(level - value), default=self.safe)
        return min(max(value, low), high)

    def _fitted(self, wanted: float, room: Interval) -> float:
        """It stops short, or goes to safe. If nothing fits, it does the less wrong of those two."""
        low, *_, high = sorted([wanted, self.written, self.safe])
        options = map(self._allowed, self._levels or self._inwards(wanted, room))
        fitting = [value for value in options if low <= value <= high and not self.beyond(value, room)]
        candidates = [*fitting, self._allowed(self.written), self.safe]
        return min(candidates, key=lambda value: (self.beyond(value, room), abs(value - wanted)))

    def _inwards(self, value: float, room: Interval) -> Iterator[float]:
        """The nearest value in `room`, and then ones ever further inside until one survives rounding."""
        yield (value := min(max(value, room[0]), room[1]))
        step = math.copysign(self.beyond(value, room), room[1] - self._rounded(value))
        while step and abs(step) < self._max - self._min and self.beyond(value, room):
            yield (value := value + step)
            step *= 2
