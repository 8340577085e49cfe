"""The model of the default method: a linear ARX core between static curves (Hammerstein-Wiener).

    v = f(u, d)       z = g(y − sensor noise)
    z(t + 1) = Σⱼ Aⱼ·z(t − j) + Σⱼ Bⱼ·v(t − j) + load(t) + process noise       load is a random walk

A *drive* is an input or a measured disturbance; the inputs come first. All that is *known* at tick t is the
vector [z(t), z(t − 1), … | load | v(t), v(t − 1), …], in which v(t) is still the input of the tick before.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import dtbtrs

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.curve import Curves
from nzpc.model.slew import Slew


@dataclass(frozen=True, eq=False)
class ArxModel:
    A: Array  # (n_y, order, n_y)
    B: Array  # (n_y, lags, drives): zero within a dead time
    load: Array  # (n_y,), its mean in the data
    noise: Array  # (3, n_y): the variances of the sensor noise, the process noise and the load's steps
    f: Curves  # on the drives
    g: Curves  # on the outputs
    slew: Slew = field(default_factory=Slew)  # of the inputs, before their curves
    gain_spread: Array | float = 0.0  # by output: the share by which a stretch of the data had another gain
    delay_spread: Array | float = 0.0  # the ticks by which one had another dead time

    @property
    def n_y(self) -> int:
        return len(self.A)

    @property
    def order(self) -> int:
        return self.A.shape[1]

    @property
    def n_states(self) -> int:
        """The part of `known` that is estimated: the outputs' lags and the load."""
        return self.n_y * (self.order + 1)

    @cached_property
    def delays(self) -> tuple[int, ...]:
        """The ticks for which each drive leaves every output alone."""
        return tuple(self.B.any(axis=0).argmax(axis=0).tolist())

    @cached_property
    def transition(self) -> Array:
        """(n_states, size of `known`): from `known`, with v(t) as applied, to the next states."""
        n_y, n = self.n_y, self.n_states
        matrix = np.eye(n, n + self.B[0].size, k=-n_y)
        matrix[:n_y] = np.hstack([self.A.reshape(n_y, -1), np.eye(n_y), self.B.reshape(n_y, -1)])
        matrix[-n_y:] = np.eye(n_y, matrix.shape[1], k=n - n_y)
        return matrix

    @cached_property
    def radius(self) -> float:
        """The size of the largest pole."""
        n = self.n_states - self.n_y
        return float(np.abs(np.linalg.eigvals(self.transition[:n, :n])).max())

    @cached_property
    def bends(self) -> Array:
        """(n_y, drives): by how much the curves change the logarithm of each gain, from end to end."""
        g, f = (
            [np.ptp(c.of[i].log_slopes) if i in c.of else 0.0 for i in range(n)]
            for c, n in ((self.g, self.n_y), (self.f, self.B.shape[2]))
        )
        return np.add.outer(g, f)

    def free_response(self, steps: int) -> Array:
        """(steps, n_y, size of `known`): z(t + 1), z(t + 2), … while every drive is held."""
        n_y, (_, lags, n_v) = self.n_y, self.B.shape
        of_outputs, of_drives = np.zeros((steps, *self.A.shape)), np.zeros((steps, *self.B.shape))
        for k in range(min(self.order, steps)):
            of_outputs[k, :, : self.order - k] = self.A[:, k:]
        for k in range(min(lags, steps)):
            of_drives[k, :, : lags - k] = self.B[:, k:]
        of_drives[:, :, 0] = self.B.cumsum(axis=1)[:, np.minimum(np.arange(steps), lags - 1)].swapaxes(0, 1)
        of_load = np.broadcast_to(np.eye(n_y), (steps, n_y, n_y))
        parts = of_outputs.reshape(steps, n_y, -1), of_load, of_drives.reshape(steps, n_y, lags * n_v)
        return self.filtered(np.concatenate(parts, axis=2))

    def step_response(self, steps: int) -> Array:
        """(steps, n_y, drives): z(t + 1), z(t + 2), … after a unit step of each drive at t."""
        arrived = np.minimum(np.arange(steps), self.B.shape[1] - 1)
        return self.filtered(self.B.cumsum(axis=1)[:, arrived].swapaxes(0, 1))

    def steady_gain(self) -> Array:
        """(n_y, drives), and NaN if the model does not settle."""
        if self.radius > tuning.SLOWEST_POLE:
            return np.full((self.n_y, self.B.shape[2]), np.nan)
        return np.linalg.solve(np.eye(self.n_y) - self.A.sum(axis=1), self.B.sum(axis=1))

    def filtered(self, forcing: Array) -> Array:
        """Solves the recursion for each column of `forcing` (steps, n_y, columns), as one banded system."""
        steps, n_y = forcing.shape[:2]
        band = np.zeros((n_y * (self.order + 1), n_y))
        row, lag, column = np.indices(self.A.shape)
        band[(lag + 1) * n_y + row - column, column] = -self.A
        solved, _ = dtbtrs(np.tile(band, steps), forcing.reshape(steps * n_y, -1), uplo="L", diag="U")
        return np.ascontiguousarray(solved).reshape(forcing.shape)


def forced_response(step_response: Array, moves: Array) -> Array:
    """(steps, n_y, shapes·n_u): z(t + 1), z(t + 2), … for each input making each column of `moves`.

    `step_response` is (steps, n_y, n_u), and `moves` is (steps, shapes): the change at each tick from t on.
    """
    steps, n_y, _ = step_response.shape
    padded = np.vstack([np.zeros((steps - 1, moves.shape[1])), moves])
    earlier = sliding_window_view(padded, steps, axis=0)[..., ::-1]
    return np.tensordot(earlier, step_response, 1).swapaxes(1, 2).reshape(steps, n_y, -1)
