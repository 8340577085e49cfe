"""Turns a plant's differential equations into its step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nzpc_sim.plant import Array, Parameters

Rates = Callable[[Sequence[float], Sequence[float], Parameters], Sequence[float]]


@dataclass(frozen=True)
class RungeKutta:
    """The fourth-order method for dx/dt = rates(x, u, parameters), in steps of at most `longest`."""

    rates: Rates
    longest: float

    def __call__(self, state: Array, inputs: Array, parameters: Parameters, seconds: float) -> Array:
        x, u = state.tolist(), inputs.tolist()
        count = math.ceil(seconds / self.longest)
        h = seconds / count

        def ahead(slope: Sequence[float], time: float) -> Sequence[float]:
            return self.rates([a + time * b for a, b in zip(x, slope, strict=True)], u, parameters)

        for _ in range(count):
            k1 = self.rates(x, u, parameters)
            k2 = ahead(k1, h / 2)
            k3 = ahead(k2, h / 2)
            k4 = ahead(k3, h)
            x = [a + h / 6 * (b + 2 * c + 2 * d + e) for a, b, c, d, e in zip(x, k1, k2, k3, k4, strict=True)]
        return np.array(x)
