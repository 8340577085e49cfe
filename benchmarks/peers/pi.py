"""One PI loop for each heater of the TCLab, with anti-windup by back-calculation.

For each dead time, the gains minimise the cost of `benchmarks.speed.heaters` on the true plant, on that very
scenario. They come from differential evolution (60 candidates, up to 40 generations) over three other noise
sequences. A PI knows nothing of output limits, and the search did not charge for crossing one.
"""

from dataclasses import dataclass

import numpy as np

from nzpc import Result, Settings, Status, Targets
from nzpc.arrays import Array


@dataclass(frozen=True)
class Gains:
    proportional: tuple[float, float]  # % per °C
    integral_time: tuple[float, float]  # s
    tracking_time: float  # s, of the anti-windup


GAINS = {  # by dead time, in ticks
    0: Gains(proportional=(7.10, 5.59), integral_time=(184, 115), tracking_time=170),
    3: Gains(proportional=(4.07, 4.89), integral_time=(234, 182), tracking_time=99),
}


class Pi:
    def __init__(self, settings: Settings, gains: Gains, period: float) -> None:
        self._limits = np.array([(i.min, i.max) for i in settings.inputs]).T
        self._proportional = np.array(gains.proportional)
        self._integrating = self._proportional * period / gains.integral_time
        self._unwinding = period / gains.tracking_time
        self._integral = np.zeros(len(settings.inputs))

    def step(self, y: Array, *, targets: Targets | None = None) -> Result:
        assert targets is not None
        error = np.asarray(targets.setpoint) - y
        wanted = self._proportional * error + self._integral
        u = wanted.clip(*self._limits)
        self._integral += self._integrating * error + self._unwinding * (u - wanted)
        return Result(u, Status.OPTIMAL)
