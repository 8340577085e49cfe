"""Keeps a test signal clear of the output limits: a reference governor on the limit predictor."""

from collections import deque

import numpy as np

from nzpc.arrays import INWARDS, Array, around
from nzpc.model import tuning
from nzpc.model.gate import Gate
from nzpc.model.limit_predictor import LimitPredictor

_SHARES = np.array([1.0, 0.7, 0.45, 0.25, 0.1, 0.0])[:, None]  # of the way to a wanted input
_NO_CHANGE = tuning.PROBE_ZONE / 20
_CLEAR = 5.0  # times the furthest that an output went at rest
_NUDGES = (-0.1, -0.02, 0.02, 0.1)  # of an input's range: how the way back may change in a tick


class Supervisor:
    """An input is safe if, after a few ticks of it, some steady *way back* would keep the limits."""

    def __init__(
        self,
        y: Array,
        u: Array,
        u_limits: Array,
        span: Array,
        y_limits: Array,
        safe: Array,
        moving: Array,
        stretch: float,
        hold: int,
    ) -> None:
        low, high = y_limits
        distance = np.where(np.isfinite(high), np.abs(high - y), np.abs(y - low))
        self._room = np.where(np.isfinite(high - low), high - low, np.where(distance > 0, distance, 1.0))
        self._y0, self._u0, self._way_back, self._safe = y, u, u, safe
        self._u_limits, self._span = u_limits, span
        self._nudges = np.concatenate([size * np.diag(self._span * moving) for size in _NUDGES])
        self._limits = (y_limits - y) / self._room
        self._bounds = self._limits + INWARDS * tuning.PROBE_ZONE
        self._predictor = LimitPredictor(len(y), len(u), stretch, hold)
        self._gates, self._y, self._fastest = [Gate() for _ in y], np.zeros(len(y)), np.zeros(len(y))
        self._changes: deque[Array] = deque(maxlen=tuning.PROBE_WAIT)
        self.cornered = False  # whether no input was safe, at the last choice
        self._patience = round(tuning.MOST_IGNORED * stretch)
        self._excess, self._worsening = self._beyond(self._y), 0
        self._most_doubt = tuning.PROBE_DOUBT * np.where(np.isfinite(high - low), 0.5, 1.0)
        # The furthest that each output and any input have gone. The latest moves may not show yet.
        self._furthest = np.full(len(y), 1e-9)
        self._boldest = deque([0.0], maxlen=round(tuning.LONGEST_DELAY * stretch))
        self._distances = deque(
            [np.abs(self._limits).min(axis=0)], maxlen=self._boldest.maxlen
        )  # to the nearer limit
        self._lag = round(tuning.RESPONSE_TICKS * stretch)  # ticks until a move has shown
        self._at_rest = self._furthest  # how far the noise alone goes
        self._unanswered = 0  # ticks since the first move, while no output has clearly followed
        self._answered = False

    def add(self, y: Array, u: Array) -> None:
        """Take in the outputs that followed the inputs `u`."""
        y = (y - self._y0) / self._room
        tolerances = np.maximum(tuning.WILD * self._fastest, 0.1).tolist()
        each = zip(self._gates, y.tolist(), (y - self._y).tolist(), tolerances, strict=True)
        believed = np.array(
            [gate.admits(value, change, most, 2 * most) for gate, value, change, most in each], dtype=bool
        )
        self._predictor.add(np.where(believed, y, np.nan), (u - self._u0) / self._span)
        y = np.where(believed, y, self._y)
        self._changes.append(y - self._y)
        self._y, self._fastest = y, np.maximum(self._fastest, np.abs(y - self._y))
        self._furthest = np.maximum(
            self._furthest, np.minimum(np.abs(y), np.abs(y - self._predictor.settling))
        )
        self._boldest.append(max(self._boldest[-1], np.abs((u - self._u0) / self._span).max()))
        self._distances.append(np.abs(self._limits - y).min(axis=0))
        if not self._boldest[-1]:
            self._at_rest = self._furthest
        elif not self._answered:
            self._unanswered += 1
            self._answered = bool((self._furthest > _CLEAR * self._at_rest).any())
        excess = self._beyond(y)
        change = excess - self._excess  # against the worst so far
        if not excess.any():
            self._worsening = 0
        elif self._worsening < self._patience:
            self._worsening += bool(change.max() > _NO_CHANGE)
        elif not (self._safe_turn and change.min() < -_NO_CHANGE and change.max() <= 0):
            self._worsening += 1
        self._excess = np.maximum(excess, self._excess) * (excess > 0)

    @property
    def drifting_out(self) -> bool:
        """Whether an output has run steadily towards a limit since the start. A fast one shows sooner."""
        changes = np.array(self._changes).reshape(len(self._changes), -1)
        slowest = np.abs(changes).min(axis=0) * (np.ptp(np.sign(changes), axis=0) == 0)
        clear = slowest > tuning.PROBE_ZONE / 2 ** (len(changes) - 2)
        ahead = self._y + tuning.LONGEST_DELAY * changes.mean(axis=0)
        return len(changes) > 2 and bool((clear & (self._beyond(ahead) > self._beyond(self._y))).any())

    def stride(self) -> float:
        """The share of an input's range that, going by the past, moves no output by much of its room."""
        late = max(self._unanswered - self._lag, 0) * self._answered  # a dead time hides the moves within it
        shown = self._boldest[-min(self._lag + late, len(self._boldest))]
        shown = max(shown, _NUDGES[2] / (_CLEAR if late else 1))
        # Far from a lone limit there is more room, unless a late rig has just swung out there.
        left = (np.min(self._distances, axis=0) if late else self._distances[-1]).clip(1)
        return float(tuning.PROBE_STRIDE * shown * (left / self._furthest).min(initial=np.inf))

    @property
    def _safe_turn(self) -> bool:
        """Where the prediction has failed, the safe values get a turn, which lasts for as long as they help.

        The turns double in length, so that one outlasts any dead time, and no rig can ring at their rhythm.
        """
        return bool((self._worsening // self._patience).bit_length() % 2)

    def _beyond(self, y: Array) -> Array:
        zone = (self._limits + self._bounds) / 2
        return np.maximum(np.maximum(y - zone[1], zone[0] - y), 0)

    def nearest_safe(self, wanted: Array, last: Array) -> Array:
        """The safe input that is nearest to `wanted`, or else the one that comes nearest to being safe."""
        dead = any(gate.ignored > tuning.MOST_IGNORED for gate in self._gates)
        if dead or self._safe_turn:
            self._way_back, self.cornered = self._safe, False
            return self._safe
        back = self._way_back
        later = np.vstack([back, last, self._u0, self._safe, back + self._nudges])
        later = later.clip(*around(self._u_limits, last))
        first = np.vstack([last + _SHARES * (wanted - last), (last + back) / 2, back])
        most = self.stride() * self._span
        first, later = first.clip(last - most, last + most), later.clip(last - 2 * most, last + 2 * most)
        pairs = np.hstack([np.repeat(first, len(later), axis=0), np.tile(later, (len(first), 1))])
        plans = np.vstack([pairs, np.tile(first, 2), np.tile(later, 2)])
        mean, doubt = self._predictor.predict((plans - np.tile(self._u0, 2)) / np.tile(self._span, 2))
        # To flee from doubt that every plan shares would take large moves, which would feed it.
        doubt -= (doubt.min(axis=0) - self._most_doubt).clip(0)
        # Beside a limit, full doubt would never let the rig start. It counts there as the moves grow.
        below, above = np.where(np.abs(self._limits) < tuning.PROBE_NEAR, self._furthest, np.inf)
        excess = np.maximum(
            mean + np.minimum(doubt, above) - self._bounds[1],
            self._bounds[0] - mean + np.minimum(doubt, below),
        )
        risk = np.square(excess.clip(0)).sum(axis=(1, 2))
        self.cornered = bool(risk.min() > 0)
        distance = np.abs((plans[:, : len(last)] - wanted) / self._span).sum(axis=1)
        # Risk comes first, then the distance, and then the clearance that the way back leaves.
        chosen, self._way_back = np.split(
            plans[np.argmin(1e5 * risk + distance + 1e-3 * excess.max(axis=2).mean(axis=1))], 2
        )
        return chosen
