"""Notices a loop that has become too quick for its rig."""

from nzpc.model import tuning


class Hunting:
    """For one output. A load biases its errors one way. In a loop that hunts the bias goes each way in turn,
    and a quick filter predicts that best, which keeps the loop swinging. So each further swing that is not
    dying away raises the `surcharge` on the filters' prices. If the slowest lead already, it lowers it: that
    loop swings for want of feedback.

    A run of swings is broken by a long one, by one under the slowest filters, which the rig's own wandering
    makes, and by one that is far larger than the last, which a new load or set-point makes.

    A periodic load swings the errors too. If it is quicker than the loop, feedback only makes it worse. If
    it is slower, it is taken for hunting only if it runs an input into a limit at each swing.
    """

    STATE = ("surcharge", "side", "age", "swings", "saturated", "peak", "last_peak")

    def __init__(self, answer: int) -> None:
        """`answer` is the ticks that the loop needs to answer an error, with its dead time."""
        self._quick, self._longest = (answer * share for share in tuning.SWING_TIMES)
        self._recovery = tuning.SURCHARGE ** (-1 / (tuning.SURCHARGE_MEMORY * answer))
        self.surcharge = 1.0
        self.side = self.age = self.swings = 0.0  # of the last swing, and how many came in a row
        self.peak = self.last_peak = 0.0  # the errors' largest bias in it, and in the one before
        self.saturated = 0.0  # 1 if an input has run into a limit during it

    def add(self, bias: float, *, slow: bool) -> None:
        """`bias` is the errors' running mean if that is clear of the noise, and else 0."""
        self.age += 1
        self.surcharge = max(self.surcharge * self._recovery, 1.0)
        if bias and bias * self.side <= 0:
            if self.age >= self._longest or (slow and self.surcharge == 1):
                self.swings = 0.0
            else:
                self.swings = self.swings + 1 if self.peak < tuning.NEW_UPSET * self.last_peak else 1.0
            lasts = self.swings > tuning.HARMLESS_SWINGS and self.peak > tuning.DYING_SWING * self.last_peak
            if lasts and (self.saturated or self.age < self._quick):
                raised = self.surcharge * tuning.SURCHARGE ** (-1 if slow else 1)
                self.surcharge = min(max(raised, 1.0), tuning.MOST_SURCHARGE)
            self.side, self.age, self.saturated, self.last_peak, self.peak = bias, 0.0, 0.0, self.peak, 0.0
        self.peak = max(self.peak, abs(bias))
