"""A rig given by its differential equations, and its simulation. Time is in ticks unless it has a `dt`."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nzpc import Input, Output, Settings
from nzpc.arrays import Array


@dataclass(frozen=True, eq=False)
class Rig:
    slope: Callable[[Array, Array, float], ArrayLike]  # of the state, from the state, the inputs and the load
    output: Callable[[Array], ArrayLike]
    start: Sequence[float]  # the state at rest under the safe inputs
    inputs: Sequence[tuple[float, float, float]]  # min, max and safe value
    outputs: Sequence[tuple[float, float, float]]  # min, max, and the span that scores are a share of
    setpoints: ArrayLike  # a first, a second, and one near the upper limit of the first output
    load: float  # pushes the first output away from that limit
    noise: float = 0.002  # standard deviation, in spans
    dt: float = 1.0
    substeps: int = 1
    delay: int = 0
    length: int = 150  # ticks in each part of the scenario
    resolution: float = 0.0  # of the sensors, in spans
    update_every: int = 1  # ticks between two readings
    backlash: float = 0.0  # either way, in the inputs' units
    signs: tuple[int, ...] = (1, 1, 1)  # of the gain from each input to its output, for the PID

    @property
    def spans(self) -> Array:
        return np.array(self.outputs)[:, 2]

    @property
    def settings(self) -> Settings:
        """The limits, and otherwise the defaults."""
        outputs = [Output(f"y{i}", low, high) for i, (low, high, _) in enumerate(self.outputs)]
        return Settings(outputs, [Input(f"u{i}", *limits) for i, limits in enumerate(self.inputs)])


class Simulation:
    def __init__(self, rig: Rig, seed: int) -> None:
        self._rig, self._rng, self._spans = rig, np.random.default_rng(seed), rig.spans
        self._state, self._tick, self.load = np.array(rig.start, dtype=float), 0, 0.0
        self.position = np.array(rig.inputs, dtype=float)[:, 2]
        self._in_transit = deque([self.position] * rig.delay)

    def true(self) -> Array:
        return np.array(self._rig.output(self._state), dtype=float, ndmin=1)

    def measure(self) -> Array:
        rig = self._rig
        if self._tick % rig.update_every == 0:
            self._reading = self.true() + rig.noise * self._spans * self._rng.standard_normal(
                len(self._spans)
            )
            if rig.resolution:
                step = rig.resolution * self._spans
                self._reading = np.round(self._reading / step) * step
        return self._reading.copy()

    def advance(self, u: Array) -> None:
        """By the midpoint rule."""
        rig, h = self._rig, self._rig.dt / self._rig.substeps
        self.position = self.position.clip(u - rig.backlash, u + rig.backlash)
        self._in_transit.append(self.position)
        felt = self._in_transit.popleft()
        for _ in range(rig.substeps):
            middle = self._state + h / 2 * np.array(rig.slope(self._state, felt, self.load))
            self._state = self._state + h * np.array(rig.slope(middle, felt, self.load))
        self._tick += 1
