"""From the errors on the data to a tube for ticks that are not in it. This stands in for Z_eps."""

import numpy as np
from scipy.linalg.blas import dtrsm

from nzpc.arrays import Array
from nzpc.model.arx import ArxStructure
from nzpc.model.history import History

_ALWAYS = 1.4  # the largest error so far is not the largest to come
_FEW_SAMPLES = 0.45  # times √(steps · regressors / samples): a fit flatters the samples that it was made on
_UNSETTLED = 2.0  # while the recent past is partly a guess
_FAMILIAR = 8.0  # the leverage, in multiples of the data's mean, at which the tube is √2 times as wide
_AFTER_A_MISS = 1.5  # the least first half-width, in recent errors
_CLOSE = 0.8  # an error beyond this share of the half-width is treated as a miss
_THINNEST = 1e-6


class Margin:
    def __init__(self, structure: ArxStructure, horizon: int) -> None:
        n_y, n = structure.n_y, structure.n_regressors
        self._regressors = (len(structure.pair) + structure.pairs_in_trace(horizon))[:, :n]
        self._flattery = _FEW_SAMPLES * np.sqrt(n * np.repeat(np.arange(1, horizon + 1), n_y))
        self._per_leverage = np.full(n, 1 / (_FAMILIAR * n))
        self._each_step, self._each_output = np.divmod(np.arange(horizon * n_y), n_y)
        self._memory = 1 - 1 / (horizon + 2)  # the share of a recent error that is left a tick later
        self._least = np.zeros(n_y)
        self._base = self._known = self._baseline = self._spread = np.zeros(0)
        self._missed = False
        self.widening = 1.0

    def for_samples(self, count: float) -> Array:
        """The factor (N·n_y,) on a hull that rests on `count` samples."""
        return self._flattery * count**-0.5 + _ALWAYS

    def update(self, hull: Array, nearest: float, history: History, known: Array, spread: Array) -> None:
        """Take in this tick's hull, the nearness of the nearest sample, and the fit's Cholesky factor."""
        self._base = hull * (nearest**-0.25 * (1.0 if history.settled else _UNSETTLED)) + _THINNEST
        self._known, self._baseline, self._spread = known, history.baseline[: len(spread)], spread

    def half_width(self, plan: Array, centre: Array) -> Array:
        """Wider from the first step whose regressor is unlike those in the data, and after a large error."""
        changes = np.concatenate((self._known, plan, centre)).take(self._regressors)
        changes -= self._baseline
        whitened = dtrsm(1.0, self._spread, changes.T, lower=1, overwrite_b=1)
        leverage = np.maximum.accumulate(self._per_leverage.dot(whitened * whitened))
        width = self._base * np.sqrt(leverage + 1).take(self._each_step)
        self.widening = 1.0
        if not self._missed:
            return width
        first = width[: len(self._least)]
        short = np.maximum(self._least / first - 1, 0)
        self.widening += short.max()
        # What the first step lacks grows as the tube does, but no faster than an error that adds up.
        growth = np.minimum(width, first.take(self._each_output) * (self._each_step + 1))
        return width + growth * short.take(self._each_output)

    def judge(self, error: Array, half_width: Array) -> None:
        close = error > _CLOSE * half_width
        if self._missed or close.any():
            self._least = np.maximum(
                self._least * (self._memory * self._missed), _AFTER_A_MISS * error * close
            )
            self._missed = bool((self._least > half_width / 2).any())

    def state(self) -> dict[str, Array]:
        return {"least": self._least * self._missed}

    def restore(self, state: dict[str, Array]) -> None:
        self._least = state["least"].copy()
        self._missed = bool(self._least.any())
