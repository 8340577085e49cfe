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
from nzpc.result import Failure, Quality
from nzpc.scaling import Scaling
from nzpc.settings import Assumptions, Settings
from nzpc.solver import NoPlanError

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
        n_y, n_fitted = self.structure.n_y, 1 + self.structure.n_regressors
        self._names = [i.name for i in settings.inputs]
        data = np.hstack(pairs([scaling.apply(episode) for episode in episodes]))[-settings.window :]
        if len(data) <= n_fitted:
            raise DataError(f"the data has {len(data)} steps, and the fit needs more than {n_fitted}")
        # D[t−T, t] as rows [1, y, u, y⁺]. Unused columns are zero, so they add nothing to the fit.
        self._window = np.zeros((n_fitted + n_y, settings.window))
        self._window[0, : len(data)], self._window[1:, : len(data)] = 1.0, data.T
        self._count = len(data)
        self._ridge = _RIDGE * settings.window * np.eye(n_fitted)
        self._residual = np.hstack([np.zeros((n_y, n_fitted)), np.eye(n_y)])
        self._gram = self._window @ self._window.T

        domain = [i.min for i in settings.inputs], [i.max for i in settings.inputs]
        self._epsilon = epsilon_half_width(episodes, assumptions, domain) / scaling.y.size
        # Each noise enters twice, within Z_L and in the recursion: v through A, then v and Hw directly.
        self._noise = 2 * self._measurement_noise
        direct = np.hstack([self._noise, 2 * self._process_noise])
        self._generators = np.hstack([np.zeros((n_y, n_y)), self._noise, direct])
        self._box = np.einsum("ii->i", self._generators[:, :n_y])
        self._through_model = self._generators[:, n_y : n_y + self._noise.shape[1]]

    def remember(self, sample: Array, deliberate: bool) -> None:
        self._window[0, self._count % self._window.shape[1]] = 1.0
        self._window[1:, self._count % self._window.shape[1]] = sample[1 - len(self._window) :]
        self._count += 1

    def learn(self) -> tuple[Array, Array]:
        window, n_fitted = self._window[:, : self._count], len(self._ridge)
        self._gram = gram = window.dot(window.T)
        _, fitted, singular = dposv(gram[:n_fitted, :n_fitted] + self._ridge, gram[:n_fitted, n_fitted:])
        if singular:
            raise NoPlanError(Failure.MODEL)
        theta = fitted[1:].T
        np.negative(theta, out=self._residual[:, 1:n_fitted])
        residuals = self._residual.dot(window)
        high = residuals.max(axis=1)
        spread = (high - residuals.min(axis=1)) * 0.5
        np.add(spread, self._epsilon, out=self._box)
        self._through_model[:] = theta[:, : len(theta)].dot(self._noise)
        return self._unroll(theta, high - spread, self._generators)

    def typical_gain(self) -> Array:
        return self.learn()[1]

    def quality(self) -> Quality:
        first = 1 + self.structure.n_y
        sums, squares = self._gram[0].tolist(), self._gram.diagonal().tolist()
        variance, name = min(
            (squares[i] / sums[0] - (sums[i] / sums[0]) ** 2, name)
            for i, name in enumerate(self._names, first)
        )
        excitation = max(variance, 0.0) ** 0.5 / _LEAST_SPREAD
        warning = None if excitation >= 1 else f"{name} has not moved within the window, so its gain is lost"
        return Quality(int(sums[0]), excitation, 1.0, warning)

    def state(self) -> dict[str, Array]:
        return {"window": self._window.copy(), "count": np.array(float(self._count))}

    def restore(self, state: dict[str, Array]) -> None:
        self._window[:], self._count = state["window"], int(state["count"])
