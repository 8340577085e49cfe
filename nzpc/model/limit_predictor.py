"""A rough model with error bars, learned while a rig is first excited, that says which inputs are safe.

Each output is a sum of step responses, each made of straight pieces, plus decays and a drift. A Kalman filter
estimates them. A piece that no move has reached yet keeps its wide prior, so a dead time or an inverse
response is allowed for before it is seen.
"""

import numpy as np

from nzpc.arrays import Array
from nzpc.model import tuning

_EDGES = np.r_[0:4, 4:36:2, 36:60:4, 60, 68, 80, 120, 200, 400, 1000]
_AHEAD = np.r_[1:4, 4:12:2, 12:36:3, 36, 41, 47, 54, 62]
_DECAYS = np.array([2, 5, 12, 30, 80, 250])  # time constants
_COMMITTED = 3  # ticks for which a choice stands, before the way back begins


class LimitPredictor:
    """Inputs are shares of their ranges, and outputs of their room. Both count from where they began."""

    def __init__(self, n_y: int, n_u: int, stretch: float, hold: int) -> None:
        self._edges, self._ahead = (np.unique(np.round(t * stretch).astype(int)) for t in (_EDGES, _AHEAD))
        self._sums = np.zeros((self._edges[-1] + 1, n_u))  # of the inputs so far, the newest first
        middles = (self._edges[1:] + self._edges[:-1]) / 2 / stretch
        size = tuning.PROBE_PRIOR / stretch / (middles / 2 + 6) / (1 + (middles / 40) ** 2) ** 0.5
        nearness = np.exp(-np.abs(np.subtract.outer(*[np.log(middles + 4)] * 2)) / 0.2)
        arrived = np.minimum(2 * middles / tuning.LONGEST_DELAY, 1)
        lasting = (tuning.PROBE_RAMP / stretch) ** 2 * np.minimum.outer(arrived, arrived)  # as in a tank
        # After the pieces come the decays of a rig that was not at rest, and the drift's level.
        self._decays = np.exp(-1 / (_DECAYS * stretch))
        self._pieces, n = len(size) * n_u, len(size) * n_u + len(_DECAYS) + 1
        prior = np.diag(np.r_[np.zeros(self._pieces), np.full(len(_DECAYS), 0.01), 1.0])
        prior[: self._pieces, : self._pieces] = np.kron(
            np.outer(size, size) * nearness + lasting, np.eye(n_u)
        )
        self._covariance, self._mean = np.tile(prior, (n_y, 1, 1)), np.zeros((n_y, n))
        self._present = np.zeros(n)
        self._surprise, self._swing = np.zeros((2, n_y))  # the errors' running mean, and its recent peak
        self._recent = np.zeros((3, n_y))
        self._noise, self._misfit, self._count = np.full(n_y, 0.003**2), np.zeros(n_y), 0
        self._past = (self._edges - self._ahead[:, None]).clip(0)
        future = (self._ahead[:, None] - self._edges).clip(0)
        committed = max(_COMMITTED, hold)
        parts = np.minimum(future, committed), (future - committed).clip(0)
        self._planned = np.concatenate(
            [np.kron(-np.diff(part)[:, None], np.eye(n_u)) for part in parts], axis=1
        )

    def add(self, y: Array, u: Array) -> None:
        """Take in the outputs that followed the inputs `u`. An output that is NaN teaches nothing."""
        self._sums[1:] = self._sums[:-1]
        self._sums[0] += u
        self._count += 1
        self._present = regressor = np.r_[
            -np.diff(self._sums[self._edges], axis=0).ravel(), 1 - self._decays**self._count, 1.0
        ]
        mean, covariance = self._mean, self._covariance
        covariance[:, -1, -1] += 0.05 * self._misfit + 0.01 * self._noise
        known = y == y
        expected = mean @ regressor
        y = np.where(known, y, expected)
        across = covariance @ regressor * known[:, None]
        variance = across @ regressor + self._noise + self._misfit
        error = y - expected
        mean += across * (error / variance)[:, None]
        covariance -= across[:, :, None] * (across / variance[:, None])[:, None]

        self._surprise += (error - self._surprise) / 3
        self._swing = np.maximum(self._swing * 0.98, np.abs(self._surprise))
        self._recent = np.vstack([y, self._recent[:-1]])
        bend = np.square(self._recent[0] - 2 * self._recent[1] + self._recent[2]) / 6
        self._noise += (np.minimum(bend, 9 * self._noise) + 1e-9 - self._noise) / min(self._count + 1, 30)
        self._misfit += (
            np.maximum(np.square(error) * (self._noise + self._misfit) / variance - self._noise, 0)
            - self._misfit
        ) / 20

    @property
    def settling(self) -> Array:
        """The part of each output that comes from a start that was not at rest."""
        return self._mean[:, self._pieces : -1] @ self._present[self._pieces : -1]

    def predict(self, plans: Array) -> tuple[Array, Array]:
        """The outputs of each plan [first u | later u], and how far off they may be: (plans, times, n_y)."""
        past = -np.diff(self._sums[self._past], axis=1).reshape(len(self._ahead), -1)
        regressors = np.zeros((len(self._ahead), 1 + self._planned.shape[1], self._mean.shape[1]))
        regressors[:, 0] = np.column_stack(
            [past, 1 - self._decays ** (self._count + self._ahead[:, None]), np.ones(len(past))]
        )
        regressors[:, 1:, : self._pieces] = self._planned
        weights = np.column_stack([np.ones(len(plans)), plans])
        mean = (weights @ (regressors @ self._mean.T)).swapaxes(0, 1)
        spread = (regressors.reshape(-1, regressors.shape[2]) @ self._covariance).reshape(
            -1, *regressors.shape
        )
        variance = ((weights @ (spread @ regressors.swapaxes(1, 2))) * weights).sum(axis=3).T
        now = self._mean @ self._present
        doubt = tuning.PROBE_SIGMAS * np.sqrt(
            np.abs(variance) + self._misfit + self._noise
        ) + tuning.PROBE_GAIN_ERROR * np.abs(mean - now)
        doubt += (
            tuning.PROBE_SURPRISE * self._swing * np.minimum(self._ahead / tuning.RESPONSE_TICKS, 1)[:, None]
        )
        return mean, doubt
