"""Lines 6 to 9 of Algorithm 1, for a model y⁺ = Ay + Bu + offset + an error within a zonotope."""

import numpy as np

from nzpc.arrays import Array
from nzpc.learners.base import Learner
from nzpc.model.arx import ArxStructure
from nzpc.model.history import Filters, History
from nzpc.model.scaling import Scaling
from nzpc.settings import Assumptions, Settings


class RecursiveLearner(Learner):
    """The generators of the sets do not depend on the inputs, so the tube has one width for every plan."""

    def __init__(self, settings: Settings, assumptions: Assumptions, scaling: Scaling, u: Array) -> None:
        n_y, n_u = len(settings.outputs), len(settings.inputs)
        structure = ArxStructure(n_y, n_u, order=1, delays=(0,) * n_u)
        super().__init__(structure, settings.horizon, History(structure, 1, Filters(), u))
        size = scaling.y.size[:, None]
        self._measurement_noise = assumptions.measurement_noise.generators / size
        self._process_noise = (assumptions.output_matrix @ assumptions.process_noise).generators / size
        self._half_width = np.zeros(settings.horizon * n_y)

    def _unroll(self, theta: Array, offset: Array, generators: Array) -> tuple[Array, Array]:
        """`theta` is [A B], and `generators` are those of everything that one step adds to the set."""
        n_y, n_regressors = theta.shape
        n_known, n_pair = self._rollout.n_known, n_regressors + n_y
        prediction = self._rollout(theta)
        # The columns of y(t) are A, A², …, so step k has the generators of I, A, … up to the power k − 1.
        powers = prediction[:, n_pair:n_known]
        spread = np.abs(np.concatenate([generators, powers[:-n_y].dot(generators)])).sum(axis=1)
        self._half_width = spread.reshape(-1, n_y).cumsum(axis=0).ravel()
        free = prediction[:, n_regressors:n_known].dot(np.concatenate([offset, self.history.y]))
        return free, prediction[:, n_known:]

    def half_width(self, plan: Array, centre: Array) -> Array:
        return self._half_width
