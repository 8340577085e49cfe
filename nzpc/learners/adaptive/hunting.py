"""Notices a loop that has become too quick for its rig."""

from dataclasses import astuple, dataclass

import numpy as np

from nzpc.arrays import Array, largest
from nzpc.model import tuning


@dataclass
class _Swing:
    side: float = 0.0
    began: float = 0.0  # the tick
    run: float = 0.0  # how many came in a row before it
    saturated: float = 0.0  # 1 if an input has run into a limit during it
    peak: float = 0.0  # the errors' largest bias in it
    last_peak: float = 0.0  # and in the one before


class Hunting:
    """A load biases an output's errors one way. In a loop that hunts the bias goes each way in turn, and a
    quick filter predicts that best, which keeps the loop swinging. So each further swing that is not dying
    away raises the output's `surcharge` on the filters' prices. If the slowest lead already, it lowers it:
    that loop swings for want of feedback.

    A run of swings is broken by a long one, by one under the slowest filters, which the rig's own wandering
    makes, and by one that is far larger than the last, which a new load or set-point makes.

    A periodic load swings the errors too. If it is quicker than the loop, feedback only makes it worse. If
    it is slower, it is taken for hunting only if it runs an input into a limit at each swing.
    """

    def __init__(self, answers: Array) -> None:
        """`answers` are the ticks that the loop needs to answer each output's error, with its dead time."""
        self._times = np.outer(answers, tuning.SWING_TIMES).tolist()
        self._recovery = tuning.SURCHARGE ** (-1 / (tuning.SURCHARGE_MEMORY * answers))
        self._swings = [_Swing() for _ in answers]
        self.surcharge, self.highest = np.ones(len(answers)), 1.0

    def note_saturation(self) -> None:
        for swing in self._swings:
            swing.saturated = 1.0

    def recover(self) -> None:
        """A tick has passed. Until `highest` exceeds 1, there is nothing to undo."""
        self._charge(self.surcharge * self._recovery)

    def add(self, i: int, bias: float, tick: int, costs: Array) -> None:
        """Output i's errors have a `bias` that is clear of the noise. `costs` are the observer's."""
        if bias * self._swings[i].side <= 0:
            self._turn(i, tick, bias, slow=0.0 in costs[:2, i].tolist())
        self._swings[i].peak = max(self._swings[i].peak, abs(bias))

    def _turn(self, i: int, tick: int, side: float, *, slow: bool) -> None:
        ended, (quick, longest) = self._swings[i], self._times[i]
        if tick - ended.began >= longest or (slow and self.surcharge[i] == 1):
            run = 0.0
        else:
            run = ended.run + 1 if ended.peak < tuning.NEW_UPSET * ended.last_peak else 1.0
        lasts = run > tuning.HARMLESS_SWINGS and ended.peak > tuning.DYING_SWING * ended.last_peak
        if lasts and (ended.saturated or tick - ended.began < quick):
            self.surcharge[i] *= tuning.SURCHARGE ** (-1 if slow else 1)
            self._charge(self.surcharge)
        self._swings[i] = _Swing(side, tick, run, last_peak=ended.peak)

    def _charge(self, surcharge: Array) -> None:
        self.surcharge = np.minimum(np.maximum(surcharge, 1.0), tuning.MOST_SURCHARGE)
        self.highest = largest(self.surcharge)

    def state(self) -> Array:
        return np.column_stack([self.surcharge, [astuple(swing) for swing in self._swings]])

    def restore(self, state: Array) -> None:
        self._charge(state[:, 0])
        self._swings = [_Swing(*row) for row in state[:, 1:].tolist()]
