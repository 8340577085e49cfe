"""The first test signal, for a rig of which nothing is known: pulses that grow longer and larger.

The actuators take turns, and a rest follows each round. A round lasts as long as all the time before it, so
a rig of any speed is found within a few of its own time constants.
"""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from nzpc import Output, Settings
from nzpc.arrays import Array
from nzpc_daemon.commission import sensors

QUIET_TICKS = 8  # at the safe values, before the first pulse
# Shares of an actuator's range. A dead time can hide several rounds, so only noise justifies large pulses.
_FIRST, _DOUBLE_UP_TO, _THEN_ADD, _USUAL, _LARGEST = 0.02, 0.1, 0.015, 0.18, 0.4
_NOISES = 15.0  # standard deviations, that a pulse should move a rig which can only just reach its set-point
_KICK, _KICK_LENGTH = 3.0, 0.07  # a pulse begins with a brief larger one, which gets past a dead zone
_ENOUGH = 0.15  # of the way to a limit: a pulse that goes as far need not grow
_FURTHEST = 0.35  # of the way to a limit: a pulse is cut short there


class Pulses:
    """For an actuator in `amplitude`, they grow to that size and no further."""

    def __init__(self, settings: Settings, amplitude: Mapping[str, float]) -> None:
        self._inputs, self._amplitude = settings.inputs, amplitude
        self._safe = np.array([i.safe_value for i in settings.inputs], dtype=float)
        self.aim(settings.outputs)
        self._sizes = np.full(len(self._safe), _FIRST)
        self._recent: deque[Array] = deque(maxlen=64)
        self._turn = len(self._safe)  # an actuator, or one past them for the rest
        self._went = np.zeros(len(self._safe))  # the share of the way to a limit, since each one's last pulse
        self._rounds = self._latest = 0
        self._length = self._ends = self._cut_at = self._kick_ends = 0.0
        self._pulse = self._kick = self._safe

    def aim(self, outputs: Sequence[Output]) -> None:
        self._limits = np.array([(o.min, o.max) for o in outputs], dtype=float).T
        self._setpoints = np.array([o.setpoint for o in outputs], dtype=float)

    def step(self, time: float, y: Array, briefest: Array) -> Array:
        """The inputs from `time` on. No pulse is briefer than `briefest`, by actuator."""
        self._recent.append(y)
        if len(self._recent) <= QUIET_TICKS or (y > self._limits[1]).any():
            return self._safe
        if time >= self._ends * (1 - 1e-9):
            self._next_turn(time, briefest)
        change = y - self._origin
        went = float(
            ((np.abs(change) - self._blur) / np.where(change > 0, self._room[1], self._room[0])).max()
        )
        self._went[self._latest] = max(self._went[self._latest], went)
        if went > _FURTHEST:
            self._cut_at = time
        if time >= self._cut_at * (1 - 1e-9):
            return self._safe
        return self._kick if time < self._kick_ends else self._pulse

    def _next_turn(self, time: float, briefest: Array) -> None:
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
        self._noise = np.array([sensors.noise(column) for column in recent.T])
        self._blur = 4 * self._noise
        self._room = self._room_from(self._origin)
        if self._rounds > 1:
            size, went = self._sizes[self._turn], self._went[self._turn]
            grown = min(2 * size, max(_DOUBLE_UP_TO, min(size + _THEN_ADD, _USUAL), size, self._called_for()))
            self._sizes[self._turn] = grown if went < _ENOUGH else size if went < _FURTHEST else 0.7 * size
        self._went[self._turn], self._latest = 0.0, self._turn
        self._shape(time, briefest[self._turn])

    def _called_for(self) -> float:
        """The size that the user or the noise asks for."""
        actuator = self._inputs[self._turn]
        if actuator.name in self._amplitude:
            return self._amplitude[actuator.name] / (actuator.max - actuator.min)
        way = np.fmax(np.abs(self._setpoints - self._origin), self._room.min(axis=0) / 2)
        return min(_NOISES * float((self._noise / way).max()), _LARGEST)

    def _room_from(self, y: Array) -> Array:
        """(2, n_y): down and up. Without a limit, or past it, the set-point gives the scale."""
        room = (self._limits - y) * [[-1], [1]]
        usual = np.fmax(
            2 * np.abs(self._setpoints - y), np.where(np.isfinite(room), np.abs(room), 0).max(axis=0)
        )
        usual = np.where(usual > 0, np.maximum(usual, 10 * self._blur), np.inf)
        return np.where(np.isfinite(room) & (room > self._blur), room, usual)

    def _shape(self, time: float, briefest: float) -> None:
        """Pulses go up and down in turn if both fit, so that a rig that integrates stays where it is."""
        actuator, safe = self._inputs[self._turn], self._safe[self._turn]
        largest = self._amplitude.get(actuator.name, np.inf)
        size = min(self._sizes[self._turn] * (actuator.max - actuator.min), largest)
        up, down = actuator.max - safe, safe - actuator.min
        upwards = self._rounds % 2 == 1 if min(up, down) >= size else up > down
        self._pulse, self._kick, self._cut_at = self._safe.copy(), self._safe.copy(), self._ends
        change = size if upwards else -size
        if actuator.levels:  # the nearest level that is as far, for a shorter time
            others = np.array([level - safe for level in actuator.levels if level != safe])
            level = others[np.lexsort((np.abs(others), np.abs(others) < size, others * change < 0))[0]]
            self._cut_at, change = time + self._length * min(size / abs(level), 1.0), level
        if self._cut_at - time >= briefest * (1 - 1e-9):
            self._pulse[self._turn] = np.clip(safe + change, actuator.min, actuator.max)
        kicks = not actuator.levels and _KICK_LENGTH * self._length >= briefest
        self._kick_ends = time + _KICK_LENGTH * self._length * kicks
        self._kick[self._turn] = np.clip(
            safe + np.clip(_KICK * change, -largest, largest), actuator.min, actuator.max
        )
