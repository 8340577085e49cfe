"""Notices a loop that has become too quick for its rig, and calms it."""

import numpy as np

from nzpc.arrays import Array
from nzpc.model import tuning

_CALMEST = tuning.CALMING**4  # by then the alert observer is about as slow as the quiet one


class Hunting:
    """A load makes the errors lean one way. In a loop that hunts they lean each way in turn, which keeps the
    observer alert, and so keeps the loop swinging.

    A periodic load does that too, and needs an alert observer. But hunting grows until an input runs into
    its limit at every cycle, which a load only does if it is too much for the rig.
    """

    def __init__(self, answer: int, n_y: int) -> None:
        """`answer` is the ticks that the loop needs to answer an error, with its dead time."""
        self._longest = tuning.LONGEST_SWING * answer
        self._recovery = tuning.CALMING ** (-1 / (tuning.CALM_MEMORY * answer))
        self.alertness = 1.0  # the share that the observer may still have
        self._tick = 0.0
        self._free, self._ran_in = 0.0, 0.0  # the inputs within their limits, and when one last reached one
        self._swings = [[0.0] * 3 for _ in range(n_y)]  # the last one's side and tick, and how many in a row

    @property
    def calmed(self) -> bool:
        return self.alertness < 1

    def advance(self) -> None:
        self._tick += 1
        self.alertness = min(self.alertness * self._recovery, 1.0)

    def note_plan(self, free: int) -> None:
        """The loop is closed, and leaves so many inputs within their limits."""
        if free < self._free:
            self._ran_in = self._tick
        self._free = free

    def note_alarm(self, output: int, lean: float) -> None:
        """The errors of this output clearly lean to one side."""
        side, began, count = self._swings[output]
        if lean * side > 0:
            return
        count = count + 1 if self._tick - began < self._longest else 0
        self._swings[output] = [lean, self._tick, count]
        if count > tuning.HARMLESS_SWINGS and self._ran_in >= began:
            self.alertness = max(self.alertness * tuning.CALMING, _CALMEST)

    def state(self) -> Array:
        return np.r_[self.alertness, self._tick, self._free, self._ran_in, np.ravel(self._swings)]

    def restore(self, state: Array) -> None:
        self.alertness, self._tick, self._free, self._ran_in = state[:4].tolist()
        self._swings = state[4:].reshape(-1, 3).tolist()
