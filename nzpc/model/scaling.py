"""The change from the rig's units to ones in which every channel is of size 1.

Everything between a measurement and a plan works in these units, so no result depends on the rig's own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.model import tuning
from nzpc.settings import Settings


@dataclass(frozen=True, eq=False)
class Scale:
    """scaled = (value − centre) / size."""

    centre: Array
    size: Array

    def apply(self, values: Array) -> Array:
        return (values - self.centre) / self.size

    def undo(self, scaled: Array) -> Array:
        return scaled * self.size + self.centre

    def tiled(self, rows: int) -> "Scale":
        """For so many rows at once."""
        return Scale(np.tile(self.centre, (rows, 1)), np.tile(self.size, (rows, 1)))


@dataclass(frozen=True, eq=False)
class Scaling:
    """Inputs span −1 to 1 between their limits. Outputs and disturbances are scaled by their data."""

    y: Scale
    u: Scale
    d: Scale

    @classmethod
    def of(cls, settings: Settings, episodes: Sequence[Episode]) -> "Scaling":
        low, high = np.array([(i.min, i.max) for i in settings.inputs], dtype=float).T
        spans = [(o.max - o.min) / 4 for o in settings.outputs]
        return cls(
            y=_from_data([e.y for e in episodes], np.array([s if math.isfinite(s) else 1.0 for s in spans])),
            u=Scale((high + low) / 2, (high - low) / 2),
            d=_from_data([e.d for e in episodes], np.ones(len(settings.disturbances))),
        )

    def apply(self, episode: Episode) -> Episode:
        return Episode(self.y.apply(episode.y), self.u.apply(episode.u), self.d.apply(episode.d))


def _from_data(runs: Sequence[Array], if_constant: Array) -> Scale:
    if not any(len(run) for run in runs):
        return Scale(np.zeros(len(if_constant)), if_constant)
    values = np.vstack(runs)
    size = values.std(axis=0)
    bends = np.vstack([np.diff(run, 2, axis=0) for run in runs])
    if len(bends):
        size = np.maximum(size, tuning.LEAST_SCALE * np.median(np.abs(bends), axis=0) / math.sqrt(6))
    return Scale(values.mean(axis=0), np.where(np.ptp(values, axis=0) > 0, size, if_constant))
