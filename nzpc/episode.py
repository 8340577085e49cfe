"""Offline data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked


class DataError(ValueError):
    """The data cannot support a controller. The message says what to change."""


@dataclass(frozen=True, init=False, eq=False)
class Episode:
    """An unbroken run of samples, one period apart.

    `y` is (n + 1, n_y). `u` is (n, n_u): u[k] was applied after y[k] was measured. `d` is (n, n_d), the
    measured disturbances read with y[k]. A last row of `u` or `d` that no output follows is dropped.
    """

    y: Array
    u: Array
    d: Array

    def __init__(self, y: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> None:
        outputs = checked("y", y, None, None)
        if not len(outputs):
            raise ValueError("y must have at least one row")
        object.__setattr__(self, "y", outputs)
        steps = len(outputs) - 1
        for name, value in (("u", u), ("d", np.empty((steps, 0)) if d is None else d)):
            rows = np.asarray(value, dtype=np.float64)
            if rows.ndim != 2 or len(rows) not in (steps, steps + 1):
                raise ValueError(f"{name} must be a matrix with {steps} or {steps + 1} rows, to match y")
            object.__setattr__(self, name, checked(name, rows[:steps], steps, None))

    def __len__(self) -> int:
        """The number of steps."""
        return len(self.u)


def pairs(episodes: Sequence[Episode]) -> tuple[Array, Array, Array]:
    """The paper's Y₋, U₋ and Y₊, one sample to a row. No pair spans two episodes."""
    if not any(len(episode) for episode in episodes):
        raise DataError("the data holds no two consecutive samples")
    return (
        np.vstack([episode.y[:-1] for episode in episodes]),
        np.vstack([episode.u for episode in episodes]),
        np.vstack([episode.y[1:] for episode in episodes]),
    )
