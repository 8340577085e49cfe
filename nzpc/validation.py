"""Scores the tube on data that it was not learned from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import DataError, Episode
from nzpc.mpc.methods import build
from nzpc.settings import Settings


@dataclass(frozen=True, eq=False)
class Validation:
    """A prediction for each held-out tick. Each array is (ticks, N, n_y), and NaN where none is scored."""

    measured: Array
    centre: Array
    half_width: Array

    @property
    def errors(self) -> Array:
        return np.abs(self.measured - self.centre)

    @property
    def scored(self) -> list[int]:
        """How many predictions are scored at each of the N steps."""
        return [int(count) for count in np.isfinite(self.centre[..., 0]).sum(axis=0)]

    @property
    def coverage(self) -> Array:
        """(N,): the share of samples with every output inside the tube."""
        return (self.errors <= self.half_width).all(axis=2).sum(axis=0) / self.scored

    @property
    def mean_half_width(self) -> Array:
        return np.nanmean(self.half_width, axis=0)

    @property
    def largest_error(self) -> Array:
        return np.nanmax(self.errors, axis=0)


def validate(settings: Settings, data: Sequence[Episode], held_out: Sequence[Episode]) -> Validation:
    """Learn from `data`, then predict each tick of `held_out` from its past and the inputs that followed.

    An episode's first few ticks only fill that past. Their large errors and wide tubes would say little.
    """
    predictor, _ = build(settings, data, open_loop=True)
    fresh, horizon, n_y = predictor.state(), settings.horizon, len(settings.outputs)
    learner, rows = predictor.learner, []
    for episode in held_out:
        predictor.restore(fresh)
        scaled = predictor.scaling.apply(episode)
        for k in range(len(episode)):
            if not k:
                predictor.applied(episode.u[0])
            predictor.observe(episode.y[k], episode.d[k], deliberate=False, learn=False)
            ahead = np.minimum(np.arange(k, k + horizon), len(episode) - 1)
            tube = predictor.expect(*predictor.predict(scaled.u[ahead].ravel(), scaled.d[ahead]))
            predictor.applied(episode.u[k])
            measured = episode.y[k + 1 : k + 1 + horizon * learner.settled]
            row = np.full((3, horizon, n_y), np.nan)
            row[:, : len(measured)] = measured, tube.centre[: len(measured)], tube.half_width[: len(measured)]
            rows.append(row)
    if not any(np.isfinite(row).all() for row in rows):
        raise DataError(f"the held-out data has no unbroken stretch long enough for a horizon of {horizon}")
    return Validation(*np.stack(rows, axis=1))
