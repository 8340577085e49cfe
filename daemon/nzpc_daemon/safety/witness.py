"""Where a sensor would stand, by the applied inputs alone."""

import math
from collections import deque
from typing import NamedTuple

from nzpc_daemon.core.tick import Values
from nzpc_daemon.safety.lag import Lag


class Mark(NamedTuple):
    """The witness at one moment."""

    value: float = 0.0
    doubted: float = 0.0  # how much of its move so far may come from its unknown start


class Witness:
    """A sensor's lag, run freely. Without a lag it never starts."""

    def __init__(self, lag: Lag | None, safe: Values) -> None:
        self._lag, self._safe = lag, safe
        self._levels: deque[float] = deque()  # to which it will head, after its dead time
        self.value = 0.0
        self.restart()

    def restart(self) -> None:
        self._doubt, self._doubted = math.nan, 0.0

    @property
    def started(self) -> bool:
        return not math.isnan(self._doubt)

    @property
    def mark(self) -> Mark:
        return Mark(self.value, self._doubted)

    def start(self, reading: float, d: Values) -> None:
        """It first starts at rest under the safe values. How far off it is now is its doubt."""
        if self._lag and not math.isnan(reading + sum(d)):
            if not self._levels:
                self.value = self._lag.level(self._safe + d)
                self._levels.extend([self.value] * (self._lag.delay + 1))
            self._doubt = abs(reading - self.value)

    def advance(self, u: Values, d: Values) -> None:
        if (lag := self._lag) and (levels := self._levels):
            level = lag.level(u + d)
            levels.append(levels[-1] if math.isnan(level) else level)
            self.value += lag.rate * (levels.popleft() - self.value)
            if self.started:
                self._doubted += lag.rate * (self._doubt - self._doubted)

    def rest(self, d: Values) -> None:
        self.advance(self._safe, d)

    def doubted_since(self, mark: Mark) -> float:
        return self._doubted - mark.doubted

    def due(self, mark: Mark, side: float) -> float:
        """How far the reading should have moved to that side since the mark, at the least."""
        return (self.value - mark.value) * side - self.doubted_since(mark)
