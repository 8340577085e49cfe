"""Algorithm 1 as printed, on a sliding window, in the form that is quickest to run.

The least-squares M̂ acts on the state only through H†, so it is an affine map of y and u, and its product with
Lemma 1's unseen directions is zero. The centres of the noise sets leave Z_L and come back in the recursion.
What remains is a fit on [1, y, u], the hull of its residuals, and the generators of the noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dposv

from nzpc.arrays import Array
from nzpc.episode import DataError, Episode, pairs
from nzpc.epsilon import epsilon_half_width
from nzpc.learners.recursion import RecursiveLearner
from nzpc.model.scaling import Scaling
from nzpc.result import Failure, NoPlanError
from nzpc.settings import Assumptions, Settings

_RIDGE = 1e-13  # per sample; stands in for the pseudo-inverse when the window loses rank
_LEAST_SPREAD = 1e-3  # of an input over the window, in half-ranges, below which its gain is lost


class PaperLearner(RecursiveLearner):
    def __init__(
        self,
        settings: Settings,
        assumptions: Assumptions,
        episodes: Sequence[Episode],
        scaling: Scaling,
        u: Array,
    ) -> None:
        super().__init__(settings, assumptions, scaling, u)
        n_y, n_fitted = len(self.y), 1 + len(self.y) + len(u)
        data = np.hstack(pairs([scaling.apply(episode) for episode in episodes]))[-settings.window :]
        if len(data) <= n_fitted:
            raise DataError(f"the data has {len(data)} steps, and the fit needs more than {n_fitted}")
        # D[t−T, t] as rows [1, y, u, y⁺]. Unused columns are zero, so they add nothing to the fit.
        self._window = np.zeros((n_fitted + n_y, settings.window))
        self._window[0, : len(data)], self._window[1:, : len(data)] = 1.0, data.T
        self._count = len(data)
        self._ridge = _RIDGE * settings.window * np.eye(n_fitted)
        self._residual = np.hstack([np.zeros((n_y, n_fitted)), np.eye(n_y)])

        domain = [i.min for i in settings.inputs], [i.max for i in settings.inputs]
        self._epsilon = epsilon_half_width(episodes, assumptions, domain) / scaling.y.size
        # Each noise enters twice, within Z_L and in the recursion: v through A, then v and Hw directly.
        self._noise = 2 * self._measurement_noise
        direct = np.hstack([self._noise, 2 * self._process_noise])
        self._generators = np.hstack([np.zeros((n_y, n_y)), self._noise, direct])
        self._box = np.einsum("ii->i", self._generators[:, :n_y])
        self._through_model = self._generators[:, n_y : n_y + self._noise.shape[1]]

    def remember(self, sample: Array) -> None:
        self._window[0, self._count % self._window.shape[1]] = 1.0
        self._window[1:, self._count % self._window.shape[1]] = sample
        self._count += 1

    def typical_model(self) -> Array:
        window, n_fitted = self._window[:, : self._count], len(self._ridge)
        gram = window.dot(window.T)
        _, fitted, singular = dposv(gram[:n_fitted, :n_fitted] + self._ridge, gram[:n_fitted, n_fitted:])
        if singular:
            raise NoPlanError(Failure.MODEL)
        return fitted[1:].T

    def learn(self) -> tuple[Array, Array, Array]:
        theta, window, n_fitted = self.typical_model(), self._window[:, : self._count], len(self._ridge)
        np.negative(theta, out=self._residual[:, 1:n_fitted])
        residuals = self._residual.dot(window)
        high = residuals.max(axis=1)
        spread = (high - residuals.min(axis=1)) * 0.5
        np.add(spread, self._epsilon, out=self._box)
        self._through_model[:] = theta[:, : len(theta)].dot(self._noise)
        return self._unroll(theta, high - spread, self._generators)

    @property
    def samples(self) -> int:
        return min(self._count, self._window.shape[1])

    def excitation(self) -> Array:
        return self._window[1 + len(self.y) : -len(self.y), : self._count].std(axis=1) / _LEAST_SPREAD

    def state(self) -> dict[str, Array]:
        return {**super().state(), "window": self._window.copy(), "count": np.array(float(self._count))}

    def restore(self, state: dict[str, Array]) -> None:
        super().restore(state)
        self._window[:], self._count = state["window"], int(state["count"])
