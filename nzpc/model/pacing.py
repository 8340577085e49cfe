"""A rig whose dynamics follow a measured flow, as those of a heater or a doser in a pipe do.

At half the flow its lags and dead times are twice as long, and an input does twice as much. So it is linear
again if the model ticks by volume, and inputs count per flow. With r the flow over its highest in the data:

    model ticks per tick = r^a        felt input = rest + (u − rest)·r^b        rest is the safe value
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import DataError, Episode
from nzpc.model import tuning
from nzpc.model.progress import report
from nzpc.model.scaling import Scaling
from nzpc.model.selection import rough_score
from nzpc.settings import Settings

# (a, b), for heat or a dose put into a stream, for an input that sets its inlet, and for lags that stay.
_LAWS = (1, -1), (1, 0), (0, -1)


@dataclass(frozen=True, eq=False)
class Pacing:
    """In scaled units."""

    flow: int  # among the disturbances
    zero: float  # of the flow
    highest: float
    least: float  # of r
    law: tuple[int, int]
    rest: Array

    def at(self, d: Array) -> tuple[float, float]:
        """The pace r^a, and the gain r^b."""
        r = (d.item(self.flow) - self.zero) / (self.highest - self.zero)
        r = min(max(r, self.least, tuning.SLOWEST_PACE), tuning.FLOW_REACH)
        return r ** self.law[0], r ** self.law[1]

    def felt(self, u: Array, gain: Array | float) -> Array:
        return self.rest + (u - self.rest) * gain

    def resampled(self, episodes: Sequence[Episode]) -> list[Episode]:
        """At the model's ticks."""
        found = []
        for episode in filter(len, episodes):
            clock, d = Clock(self, episode.y.shape[1]), np.vstack([episode.d, episode.d[-1]])
            each = zip(np.vstack([episode.u[0], episode.u]), episode.y, d, strict=True)
            ticks = [(v, y, d) for u, reading, d in each for v, y in clock.advance(u, reading, d)]
            v, y, d = map(np.array, zip(*ticks, strict=True))
            found.append(Episode(y, v[1:], d))
        return found


class Clock:
    """Turns the daemon's ticks into the model's."""

    def __init__(self, pacing: Pacing, n_y: int) -> None:
        self._pacing, self._y, self._dose = pacing, np.zeros(n_y), np.zeros(len(pacing.rest))
        self.pace = self.gain = 1.0  # until the next reading
        self.phase = 0.0  # the share of a model tick that has gone by
        self.running = False  # or else the next reading is a model tick

    def advance(self, u: Array, y: Array, d: Array) -> list[tuple[Array, Array]]:
        """For each model tick that ended while `u` led to `y`: its mean felt input, and its last outputs."""
        pace, gain = self._pacing.at(d)
        if self.running:
            v, left, ticks = self._pacing.felt(u, self.gain), self.pace, []
            while self.phase + left >= 1:
                left -= 1 - self.phase
                ticks.append((self._dose + v * (1 - self.phase), y + (self._y - y) * (left / self.pace)))
                self.phase, self._dose = 0.0, 0 * v
            self.phase, self._dose = self.phase + left, self._dose + v * left
        else:
            ticks, self.phase, self._dose = [(self._pacing.felt(u, gain), y)], 0.0, 0 * u
        self.running, self._y, self.pace, self.gain = True, y, pace, gain
        return ticks

    def state(self) -> Array:
        return np.r_[self.running, self.pace, self.gain, self.phase, self._y, self._dose]

    def restore(self, state: Array) -> None:
        self.running, (self.pace, self.gain, self.phase) = bool(state[0]), state[1:4].tolist()
        self._y, self._dose = np.split(state[4:].copy(), [len(self._y)])


def find_pacing(settings: Settings, scaling: Scaling, episodes: Sequence[Episode]) -> Pacing | None:
    """The disturbance and law that the scaled episodes clearly earn, if any."""
    # These hold in the daemon's ticks and the actuators' own units, which a plan would no longer be in.
    if settings.shared_limits or any(i.switched for i in settings.inputs):
        return None
    if any(output.max_rate for output in settings.outputs):
        return None
    rest = scaling.u.apply(np.array([i.safe_value for i in settings.inputs], dtype=float))
    spans = np.quantile(
        np.vstack([episode.d for episode in episodes]), [tuning.RARE, 1 - tuning.RARE], axis=0
    ).T.tolist()
    zeros = scaling.d.apply(np.zeros(len(spans))).tolist()
    candidates = [
        Pacing(i, zero, high, (low - zero) / (high - zero) / tuning.FLOW_REACH**2, law, rest)
        for i, (zero, (low, high)) in enumerate(zip(zeros, spans, strict=True))
        if 0 < tuning.FLOW_VARIES * (low - zero) < high - zero
        for law in _LAWS
    ]
    scores: dict[Pacing | None, float] = {}
    if candidates:
        scores[None] = rough_score(settings, episodes) - tuning.PACING_WORTH
    for pacing in candidates:
        report(f"how the rig follows {settings.disturbances[pacing.flow]}")
        with suppress(DataError):  # it has fewer ticks
            scores[pacing] = rough_score(settings, pacing.resampled(episodes))
    return min(scores, key=scores.__getitem__, default=None)
