"""From a one-step model to one linear map over the whole horizon."""

import numpy as np
from scipy.linalg.blas import dtrsm

from nzpc.arrays import Array
from nzpc.model.arx import ArxStructure


class Rollout:
    """Unrolls y⁺ − ȳ⁺ = θ·(φ − φ̄), where the pair (φ̄, ȳ⁺) is the *trend* that the model passes through.

    The map takes [trend | past | future d | future u] to the future y. Applied to the present it is the
    prediction, and applied to stored samples it gives the k-step errors on the data.
    """

    def __init__(self, structure: ArxStructure, horizon: int) -> None:
        n_y, n_regressors = structure.n_y, structure.n_regressors
        n_pair, n_model = n_regressors + n_y, n_y * n_regressors
        places = n_pair + structure.pairs_in_trace(horizon)
        self.n_given = n_pair + len(structure.trace(horizon)) - horizon * n_y
        self.n_known = self.n_given - horizon * structure.n_u

        # The equations of all steps are gathered from the vector [θ, −θ, 0, 1] in one go.
        self._values = np.r_[np.zeros(2 * n_model + 1), 1.0]
        self._plus, self._minus = self._values[:-2].reshape(2, n_y, n_regressors)
        zero, one, entries = 2 * n_model, 2 * n_model + 1, np.arange(n_model).reshape(n_y, n_regressors)
        index = np.full((horizon, n_y, self.n_given + horizon * n_y), zero)
        for step, regressors in zip(index, places[:, :n_regressors], strict=True):
            step[:, :n_regressors] = n_model + entries
            step[range(n_y), range(n_regressors, n_pair)] = one
            step[:, regressors] = entries + n_model * (regressors >= self.n_given)
        self._index = np.ascontiguousarray(index.reshape(horizon * n_y, -1).T)

    def __call__(self, theta: Array) -> Array:
        """The map (N·n_y, n_given) of the model θ (n_y, regressors)."""
        self._plus[:] = theta
        np.negative(theta, out=self._minus)
        system = self._values.take(self._index).T
        return dtrsm(
            1.0, system[:, self.n_given :], system[:, : self.n_given], lower=1, diag=1, overwrite_b=1
        )
