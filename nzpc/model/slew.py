"""An actuator that follows its command only at a limited speed, as a motorised valve does."""

from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import Episode


class Slew:
    """The most that some inputs move in a tick, by their index. The others follow at once."""

    def __init__(self, rates: Mapping[int, float] | None = None) -> None:
        self.of = dict(rates or {})

    def positions(self, commands: Array, before: Array) -> Array:
        """Where rows of `commands` take the actuators from `before`. Without any rate, `commands` itself."""
        if self.of:
            commands = commands.copy()
            for i, rate in self.of.items():
                commands[:, i] = followed(commands[:, i].tolist(), float(before[i]), rate)
        return commands

    def as_felt(self, episode: Episode) -> Episode:
        return Episode(episode.y, self.positions(episode.u, episode.u[0]), episode.d) if self.of else episode


def followed(commands: list[float], start: float, rate: float) -> Array:
    path = accumulate(commands, lambda at, to: min(max(to, at - rate), at + rate), initial=start)
    return np.array(list(path)[1:])
