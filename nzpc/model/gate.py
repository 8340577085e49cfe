"""Keeps a wild reading from being acted on or learned from."""

from nzpc.model import tuning


class Gate:
    """For one sensor. A reading far from the expected one is ignored once, and believed if the next agrees.

    But a real signal has noise. One that jumps by more than `dead` and then repeats exactly is a probe that
    has failed, and stays ignored.
    """

    def __init__(self) -> None:
        self.ignored = 0  # readings in a row
        self.value = self.error = 0.0  # the last of them, and how far off it was

    def admits(self, value: float, error: float, tolerance: float, dead: float) -> bool:
        if self.ignored and value == self.value:
            wild = abs(self.error) > dead
        else:
            agrees = self.ignored and tuning.AGREEING[0] < error / self.error < tuning.AGREEING[1]
            wild = abs(error) > tolerance and not agrees and self.ignored < tuning.MOST_IGNORED
            self.value, self.error = value, error
        self.ignored = self.ignored + 1 if wild else 0
        return not wild
