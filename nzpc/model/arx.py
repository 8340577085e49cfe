"""Which past values a model uses, and where each of them sits in a sample.

A *trace* is the signals around one tick t, its origin:

    [ past y and v | future d | future u | future y ]      with v = (u, d)

The past reaches up to y(t) and v(t − 1); the future holds v(t) … v(t + N − 1) and y(t + 1) … y(t + N).
A *pair* is one step's regressor followed by the output that came next.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Index = NDArray[np.intp]
Place = tuple[int, int]  # (tick relative to the origin, channel), with the channels in the order y, u, d


@dataclass(frozen=True)
class ArxStructure:
    """y(t + 1) depends on the last `order` outputs, and `order` values of each v from its dead time back."""

    n_y: int
    n_u: int
    order: int
    delays: tuple[int, ...]  # dead time in ticks, of each input and then of each disturbance

    @property
    def n_channels(self) -> int:
        return self.n_y + len(self.delays)

    @property
    def lags(self) -> int:
        """The ticks that one regressor spans."""
        return self.order + max(self.delays)

    @cached_property
    def pair(self) -> tuple[Place, ...]:
        lags = range(self.order)
        outputs = [(-lag, channel) for lag in lags for channel in range(self.n_y)]
        drives = [(-delay - lag, self.n_y + i) for i, delay in enumerate(self.delays) for lag in lags]
        return (*outputs, *drives, *((1, channel) for channel in range(self.n_y)))

    @property
    def n_regressors(self) -> int:
        return self.order * self.n_channels

    @property
    def drives(self) -> slice:
        """The inputs and disturbances within a pair."""
        return slice(self.order * self.n_y, self.n_regressors)

    def trace(self, horizon: int) -> list[Place]:
        """The past begins with y(t)."""
        n_y, first_d, steps = self.n_y, self.n_y + self.n_u, range(horizon)
        return [
            *((-lag, channel) for lag in range(self.order) for channel in range(n_y)),
            *((-lag, n_y + i) for i, delay in enumerate(self.delays) for lag in range(1, delay + self.order)),
            *((k, channel) for k in steps for channel in range(first_d, self.n_channels)),
            *((k, channel) for k in steps for channel in range(n_y, first_d)),
            *((k + 1, channel) for k in steps for channel in range(n_y)),
        ]

    def pairs_in_trace(self, horizon: int) -> Index:
        """(N, size of a pair): where the pair of each step lies within the trace."""
        position = {place: i for i, place in enumerate(self.trace(horizon))}
        return np.array(
            [[position[tick + k, channel] for tick, channel in self.pair] for k in range(horizon)]
        )
