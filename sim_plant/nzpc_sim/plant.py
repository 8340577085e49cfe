"""A plant's equations, and a running simulation of them."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Parameters = Mapping[str, float]
Noise = Literal["uniform", "extreme", "none"]


@dataclass(frozen=True)
class Signal:
    """An input or output, with the range in which it is normally used."""

    name: str
    unit: str
    min: float
    max: float


@dataclass(frozen=True, eq=False)
class Model:
    """x⁺ = step(x, u, parameters, seconds) + w and y = output(x, parameters) + v, rounded to `resolution`.

    The noise sets are given by their generators, one to a column.
    """

    step: Callable[[Array, Array, Parameters, float], Array]
    output: Callable[[Array, Parameters], Array]
    initial_state: ArrayLike
    inputs: tuple[Signal, ...]
    outputs: tuple[Signal, ...]
    period: float  # the sample time that suits the plant, in seconds
    process_noise: ArrayLike | None = None  # (n_x, γ), added once per `period`
    measurement_noise: ArrayLike | None = None  # (n_y, γ)
    resolution: float = 0.0
    parameters: Parameters = field(default_factory=dict)  # defaults; a run may change and measure them
    fixed_period: bool = False  # True if `step` is a map over `period`, and ignores `seconds`


def at_rest(model: Model) -> Array:
    """The inputs before anything is written."""
    return np.clip(0.0, [s.min for s in model.inputs], [s.max for s in model.inputs])


class Plant:
    """A model in motion, with seeded and bounded noise.

    `parameters`, `gain` and `load` may be changed at any time: the equations see gain · u + load.
    """

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        *,
        period: float | None = None,
        noise: Noise = "uniform",
        dead_time: int = 0,
        initial_state: ArrayLike | None = None,
    ) -> None:
        self.model = model
        self.period = model.period if period is None else period
        self.state = np.array(model.initial_state if initial_state is None else initial_state, dtype=float)
        self.parameters = dict(model.parameters)
        self.gain = np.ones(len(model.inputs))
        self.load = np.zeros(len(model.inputs))
        self._rng = rng
        self._noise = noise
        # A random walk grows with the root of time, so this keeps its size at any sample time.
        per_step = 1.0 if model.fixed_period else (self.period / model.period) ** 0.5
        self._process_noise = per_step * _generators(model.process_noise, len(self.state))
        self._measurement_noise = _generators(model.measurement_noise, len(model.outputs))
        self._in_transit = deque([at_rest(model)] * dead_time)

    def measure(self) -> Array:
        """One noisy reading of the outputs."""
        y = self.model.output(self.state, self.parameters) + self._draw(self._measurement_noise)
        resolution = self.model.resolution
        return np.round(y / resolution) * resolution if resolution else y

    def advance(self, u: ArrayLike) -> None:
        """Hold `u` for one period. It reaches the equations `dead_time` periods later."""
        self._in_transit.append(np.array(u, dtype=float))
        felt = self.gain * self._in_transit.popleft() + self.load
        moved = self.model.step(self.state, felt, self.parameters, self.period)
        self.state = moved + self._draw(self._process_noise)

    def _draw(self, generators: Array) -> Array:
        if self._noise == "none":
            return np.zeros(len(generators))
        factors = 2 * self._rng.random(generators.shape[1]) - 1
        return generators @ (np.sign(factors) if self._noise == "extreme" else factors)


def _generators(value: ArrayLike | None, rows: int) -> Array:
    return np.empty((rows, 0)) if value is None else np.array(value, dtype=float).reshape(rows, -1)
