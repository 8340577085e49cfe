"""The first test signal, for a rig of which nothing is known: pulses that grow longer and larger.

The actuators take turns, and a rest follows each round. A round lasts as long as all the time before it, so
a rig of any speed is found within a few of its own time constants.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from nzpc import Settings
from nzpc.arrays import Array
from nzpc_daemon.commission import sensors

QUIET_TICKS = 8  # at the safe values, before the first pulse
FIRST_SIZE, LARGEST_SIZE = 0.02, 0.4  # of an actuator's range
_DOUBLE_UP_TO, _THEN_ADD = 0.12, 0.02
_ENOUGH = 0.15  # of the way to a limit: a pulse that goes as far need not grow
_FURTHEST = 0.35  # of the way to a limit: a pulse is cut short there


class Pulses:
    """`largest` is the most by which each actuator may leave its safe value."""

    def __init__(self, settings: Settings, largest: Sequence[float]) -> None:
        self._inputs, self._largest = settings.inputs, largest
        self._safe = np.array([i.safe_value for i in settings.inputs], dtype=float)
        self._limits = np.array([(o.min, o.max) for o in settings.outputs], dtype=float).T
        self._setpoints = np.array([o.setpoint for o in settings.outputs], dtype=float)
        self._sizes = np.full(len(self._safe), FIRST_SIZE)
        self._recent: deque[Array] = deque(maxlen=64)
        self._turn = len(self._safe)  # an actuator, or one past them for the rest
        self._went = np.zeros(len(self._safe))  # the share of the way to a limit, since each one's last pulse
        self._rounds = self._latest = 0
        self._length = self._ends = self._cut_at = 0.0
        self._pulse = self._safe

    def step(self, time: float, y: Array) -> Array:
        """The inputs from `time` on, which counts from the first tick."""
        self._recent.append(y)
        if len(self._recent) <= QUIET_TICKS:
            return self._safe
        if time >= self._ends * (1 - 1e-9):
            self._next_turn(time)
        change = y - self._origin
        went = float(((np.abs(change) - self._blur) / np.where(change > 0, self._room[1], self._room[0])).max())
        self._went[self._latest] = max(self._went[self._latest], went)
        if went > _FURTHEST:
            self._cut_at = time
        return self._pulse if time < self._cut_at * (1 - 1e-9) else self._safe

    def _next_turn(self, time: float) -> None:
        count = len(self._safe)
        self._turn = (self._turn + 1) % (count + 1)
        if self._turn == 0:
            self._rounds += 1
            self._length = time / (count + 1)
        self._ends, self._pulse = time + self._length, self._safe
        if self._turn == count:
            return
        recent = np.array(self._recent)
        self._origin = np.median(recent[-3:], axis=0)
        self._blur = np.array([4 * sensors.noise(column) for column in recent.T])
        self._room = self._room_from(self._origin)
        if self._rounds > 1:
            size, went = self._sizes[self._turn], self._went[self._turn]
            grown = min(2 * size, max(_DOUBLE_UP_TO, size + _THEN_ADD), LARGEST_SIZE)
            self._sizes[self._turn] = grown if went < _ENOUGH else size if went < _FURTHEST else 0.7 * size
        self._went[self._turn], self._latest = 0.0, self._turn
        self._shape(time)

    def _room_from(self, y: Array) -> Array:
        """(2, n_y): down and up. Where there is no limit, or it is already passed, the set-point sets the scale."""
        room = (self._limits - y) * [[-1], [1]]
        usual = np.fmax(2 * np.abs(self._setpoints - y), np.where(np.isfinite(room), np.abs(room), 0).max(axis=0))
        usual = np.where(usual > 0, np.maximum(usual, 10 * self._blur), np.inf)
        return np.where(np.isfinite(room) & (room > self._blur), room, usual)

    def _shape(self, time: float) -> None:
        """Pulses go up and down in turn if both fit, so that a rig that integrates stays where it is."""
        actuator, safe = self._inputs[self._turn], self._safe[self._turn]
        size = min(self._sizes[self._turn] * (actuator.max - actuator.min), self._largest[self._turn])
        up, down = actuator.max - safe, safe - actuator.min
        upwards = self._rounds % 2 == 1 if min(up, down) >= size else up > down
        self._pulse, self._cut_at = self._safe.copy(), self._ends
        self._pulse[self._turn] += size if upwards else -size
