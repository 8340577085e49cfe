"""Notices a sensor that stands still while its actuator is at a limit.

The controller's own model cannot: sampled fast, it learns that the actuator has no effect before its
predictions add up to anything. So the witness here is one lag, fitted to the offline data and never changed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nzpc import Episode, Settings
from nzpc_daemon.core.tick import Tick

_SAMPLES = 5000  # the most that are fitted
_WORST_FIT = 0.5  # the error, in standard deviations of the sensor, past which a lag is no witness
_AT_LIMIT = 0.02  # of an actuator's range
_STILL, _FAR_OFF, _EXPECTED = 0.02, 0.05, 0.2  # of a sensor's range
_WARM_UP = 3.0  # time constants, in which the lag also drifts by however far the room is from the data's
_MEMORY = 5.0  # time constants; a slower move of the inputs may just follow the weather


class Lag(NamedTuple):
    """y⁺ = y + rate · (gains · (u, d) + constant − y)."""

    rate: float
    gains: list[float]
    constant: float
    error: float  # root mean square
    span: float  # of the sensor in the data

    def effects(self, settings: Settings) -> list[float]:
        """How far each actuator can move the sensor."""
        return [abs(gain) * (i.max - i.min) for gain, i in zip(self.gains, settings.inputs, strict=False)]

    def ticks_to_stir(self, settings: Settings) -> float:
        """In which the actuators can move the sensor by a tenth of its span."""
        return 0.1 * self.span / max(sum(self.effects(settings)), self.span) / self.rate


def fit_lags(episodes: Sequence[Episode]) -> dict[int, Lag]:
    """By sensor, for those that a lag describes."""
    if not any(len(e) for e in episodes):
        return {}
    y = np.concatenate([e.y[:-1] for e in episodes])[-_SAMPLES:]
    drive = np.concatenate([np.hstack([e.u, e.d]) for e in episodes])
    begins = np.concatenate([np.arange(len(e)) == 0 for e in episodes])[-_SAMPLES:]
    drive = drive[-_SAMPLES:]
    size = np.where(np.ptp(drive, axis=0) > 0, np.ptp(drive, axis=0), np.inf)
    middle, n_y = y.mean(axis=0), y.shape[1]
    y = y - middle
    # Each lag filters zeros from the first reading, which is its free response, and the rest from zero.
    signals = np.hstack([np.zeros_like(y), (drive - drive.mean(axis=0)) / size, np.ones((len(y), 1))])
    rates = np.geomspace(1.0, 1 / len(y), 24)
    filtered = np.zeros((len(y), len(rates), signals.shape[1]))
    for k in range(len(y)):
        if k == 0 or begins[k]:
            filtered[k, :, :n_y] = y[k]
        else:
            filtered[k] = filtered[k - 1] + rates[:, None] * (signals[k - 1] - filtered[k - 1])
    lags: dict[int, Lag] = {}
    for rate, columns in zip(rates.tolist(), filtered.swapaxes(0, 1), strict=True):
        forced = y - columns[:, :n_y]
        gains = np.linalg.lstsq(columns[:, n_y:], forced, rcond=None)[0]
        errors = np.sqrt(np.mean((forced - columns[:, n_y:] @ gains) ** 2, axis=0))
        for i, error in enumerate(errors.tolist()):
            if error < (lags[i].error if i in lags else _WORST_FIT * y[:, i].std()):
                gain = gains[:-1, i] / size
                constant = float(middle[i] + gains[-1, i] - gain @ drive.mean(axis=0))
                lags[i] = Lag(rate, gain.tolist(), constant, error, float(np.ptp(y[:, i])))
    return lags


class NoResponse:
    """Watches sensor `index`. It is deaf once it has been `suspect` for `patience` seconds."""

    def __init__(self, index: int, patience: float, lag: Lag, settings: Settings) -> None:
        self._index, self._patience, self._lag = index, patience, lag
        size = settings.outputs[index].max - settings.outputs[index].min
        self._size = max(lag.span, size if size < math.inf else 0.0)
        effects = lag.effects(settings)
        self._strongest = effects.index(max(effects))
        self._authority = max(effects)
        self.actuator = settings.inputs[self._strongest]
        self.restart()

    def restart(self) -> None:
        self.suspect = False
        self._anchor = self._expected = math.nan  # where the reading stands, and the lag's output
        self._owed = 0.0  # how far the lag has moved since the reading stood there
        self._age = self._cleared_at = 0.0

    def deaf(self, tick: Tick) -> bool:
        value, lag = tick.y[self._index], self._lag
        target = lag.constant + sum([gain * x for gain, x in zip(lag.gains, tick.u + tick.d, strict=True)])
        if math.isnan(value + target):
            return False
        if math.isnan(self._expected):
            self._expected = value
        move = lag.rate * (target - self._expected)
        self._expected += move
        self._age += lag.rate
        error = tick.targets.setpoint[self._index] - value
        # Near its set-point, a reading that hardly moves is what control is for.
        slack = _STILL * self._size if abs(error) > _FAR_OFF * self._size else 0.0
        credible = self._age > _WARM_UP or abs(target - value) > self._authority / 2
        if credible and abs(value - self._anchor) <= slack:
            self._owed += move - self._owed * lag.rate / _MEMORY
        else:
            self._anchor, self._owed = value, 0.0
        enough = max(_EXPECTED * self._size, 3 * lag.error)
        self.suspect = self._owed * error > 0 and abs(self._owed) > enough and self._at_limit(tick, error)
        if not self.suspect:
            self._cleared_at = tick.slot.time
        return tick.slot.time - self._cleared_at >= self._patience

    def _at_limit(self, tick: Tick, error: float) -> bool:
        """Whether the strongest actuator does all that it can to close the error."""
        low, high = self.actuator.min, self.actuator.max
        limit = high if self._lag.gains[self._strongest] * error > 0 else low
        return abs(tick.u[self._strongest] - limit) <= _AT_LIMIT * (high - low)
