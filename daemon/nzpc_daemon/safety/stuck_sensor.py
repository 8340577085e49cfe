"""Tells a frozen sensor from one at rest. Both repeat a value; the first does so against the evidence."""

import math
from collections.abc import Sequence

import numpy as np

from nzpc import Episode, Settings, Tube
from nzpc_daemon.core.modes import EXCITE
from nzpc_daemon.core.tick import Tick

_MEMORY = 1 / 32  # the gain of the running means that describe the noise
_NOISY_REVERSALS = 0.4  # of the ticks; white noise reverses on two in three, and a smooth signal on none
_NOISY_STEPS = 30  # the typical change, in the sensor's smallest steps
_WIDTH_GROWTH = 1.0002  # per tick
_MOVED = 0.05  # of a channel's range
_DEAF_TO_EXCITATION = 8  # times the patience


class StuckSensor:
    """Watches sensor `index`. It is frozen once there has been a `suspicion` for `patience` seconds."""

    def __init__(self, index: int, patience: float, settings: Settings, episodes: Sequence[Episode]) -> None:
        self._index, self._patience = index, patience
        self._range = settings.outputs[index].max - settings.outputs[index].min
        self._input_ranges = [i.max - i.min for i in settings.inputs]
        self.value = math.nan
        self._resolution = math.inf  # the smallest change seen
        changes = np.abs(np.concatenate([[], *(np.diff(e.y[:, index]) for e in episodes)]))
        self._step_in_data = float(changes[changes > 0].min()) if changes.any() else 0.0
        self._lowest, self._highest = math.inf, -math.inf
        self._change = self._typical_change = self._reversals = 0.0
        self._width = math.inf  # of the tube's last step, at its narrowest of late
        self.restart()

    def restart(self) -> None:
        self.suspicion: str | None = None
        self._first_repeat: Tick | None = None
        self._suspected_since = self._drift = self._furthest = 0.0

    def frozen(self, tick: Tick, predicted: Tube | None) -> bool:
        """Take in a tick, with the tube of the tick before."""
        value = tick.y[self._index]
        if predicted is not None:  # a sensor that sticks widens the tube, which must not then excuse it
            self._width = min(self._width * _WIDTH_GROWTH, float(predicted.half_width[-1, self._index]))
        if value != self.value:
            if not math.isnan(value):
                self._moved(value)
            return False
        self._first_repeat = self._first_repeat or tick
        if predicted is not None:
            move = float(predicted.centre[0, self._index]) - value
            self._drift += move
            self._furthest = max(self._furthest, abs(move), abs(self._drift))
        if self.suspicion is None:
            self.suspicion, self._suspected_since = self._evidence(self._first_repeat, tick), tick.slot.time
            return False
        return tick.slot.time - self._suspected_since >= self._patience

    def _moved(self, value: float) -> None:
        change, self.value = value - self.value, value
        self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        if math.isnan(change):
            return
        reverses = change * self._change < 0
        if self._first_repeat:
            self.restart()
            self._reversals *= 0.5  # it can repeat a value in health
        self._change, self._resolution = change, min(self._resolution, abs(change))
        self._typical_change += _MEMORY * (abs(change) - self._typical_change)
        self._reversals += _MEMORY * (reverses - self._reversals)

    def _evidence(self, first: Tick, tick: Tick) -> str | None:
        noisy = self._reversals > _NOISY_REVERSALS and self._typical_change > _NOISY_STEPS * self._resolution
        if noisy and self._lowest < self.value < self._highest:  # at an extreme it may just be clipped
            return "its noise has stopped"
        setpoint = tick.targets.setpoint[self._index]
        deaf = tick.slot.time - first.slot.time >= _DEAF_TO_EXCITATION * self._patience
        if deaf and tick.mode is EXCITE and not math.isnan(setpoint):
            return "the test signal does not move it"
        step = self._resolution if self._resolution < math.inf else self._step_in_data
        notable = min(2 * self._width, _MOVED * self._range)
        if self._furthest <= notable + 2 * step:
            return None
        moves = zip(first.u, tick.u, self._input_ranges, strict=True)
        pushed = any(abs(now - then) > _MOVED * size for then, now, size in moves)
        if pushed or abs(self.value - setpoint) > (step or notable):
            return "the model says that it should have moved"
        return None
