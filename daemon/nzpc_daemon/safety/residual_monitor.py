"""The tube widens after a miss until it holds anything. This is the slow memory of how wide it should be."""

import math
from collections.abc import Sequence

from nzpc import Settings, Tube

_FAR = 5.0  # usual half-widths
_GROWTH, _SHRINKAGE = 1.005, 0.95  # the most by which the usual half-width changes in a tick
_LEAST = 0.005  # of a sensor's range, so that a rig with no noise does not trip on a small upset


class ResidualMonitor:
    def __init__(self, settings: Settings) -> None:
        self._ranges = [output.max - output.min for output in settings.outputs]
        self._usual: list[float] = []
        self._least: list[float] = []

    def holds(self, y: Sequence[float], predicted: Tube) -> bool:
        """Whether each reading is near enough to its prediction of one tick before."""
        centres, widths = predicted.centre[0].tolist(), predicted.half_width[0].tolist()
        if not self._usual:
            sizes = zip(self._ranges, widths, strict=True)
            self._least = [_LEAST * size if size < math.inf else width / 2 for size, width in sizes]
            self._usual = list(map(max, widths, self._least))
        held = True
        for k, usual in enumerate(self._usual):
            if abs(y[k] - centres[k]) > _FAR * usual:
                held = False
            else:
                self._usual[k] = max(min(widths[k], usual * _GROWTH), usual * _SHRINKAGE, self._least[k])
        return held
