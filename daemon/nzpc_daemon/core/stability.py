"""Whether a sensor has stayed near its final set-point for long enough."""

import math
from collections.abc import Sequence

from nzpc import Result
from nzpc_daemon.config import Config
from nzpc_daemon.core.limited_by import Response
from nzpc_daemon.core.targets import CurrentTargets
from nzpc_daemon.core.tick import Stability

_BAND = 0.005, 0.05  # of a sensor's span in the data; between them, the tube's first half-width
_HORIZONS = 1, 5  # between them, the sensor's time constant and dead time


class StabilityWatch:
    """One for each sensor. A tick with no reading is not stable, and neither counts nor restarts the wait."""

    def __init__(self, config: Config, index: int, response: Response) -> None:
        settings, self._index, self._name = config.settings, index, config.settings.outputs[index].name
        table = config.wiring.sensors[self._name].common
        fewest, most = (horizons * settings.horizon for horizons in _HORIZONS)
        usual = config.period * min(max(response.ticks, fewest), most)
        self._needed = (usual if table.stable_for is None else table.stable_for) - 1e-7
        self._narrowest, self._widest = (share * response.span for share in _BAND)
        if not response.span or any(i.switched for i in settings.inputs):  # the tube holds a relay's ripple
            self._widest = math.inf
        if table.stable_within:
            self._narrowest = self._widest = table.stable_within
        self._within, self._period = self._narrowest, config.period
        self._setpoint = math.nan
        self._near_for = -math.inf

    def judge(self, y: Sequence[float], targets: CurrentTargets, result: Result | None) -> Stability | None:
        """Call it once a tick. None is for a sensor with no set-point."""
        k = self._index
        before, self._setpoint = self._setpoint, targets.setpoint[k]
        if math.isnan(self._setpoint):
            return None
        if result and result.tube:
            self._within = min(max(result.tube.half_width.item(0, k), self._narrowest), self._widest)
        error = abs(y[k] - self._setpoint)
        if self._setpoint != before:
            self._near_for = -math.inf
        if error > self._within or self._name in targets.ramping:
            self._near_for = -math.inf
        elif not math.isnan(error):
            self._near_for = max(self._near_for + self._period, 0.0)
        return Stability(self._near_for >= self._needed and not math.isnan(error), self._within)
