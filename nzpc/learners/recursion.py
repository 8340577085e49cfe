"""Lines 6 to 9 of Algorithm 1, for a model y⁺ = Ay + Bu + offset + an error within a zonotope."""

from abc import abstractmethod

import numpy as np
from scipy.linalg.blas import dtrsm

from nzpc.arrays import Array
from nzpc.learners.base import Learner
from nzpc.model.arx import ArxModel
from nzpc.model.curve import Curves
from nzpc.model.scaling import Scaling
from nzpc.settings import Assumptions, Settings


class RecursiveLearner(Learner):
    """The generators of the sets do not depend on the inputs, so the tube has one width for every plan."""

    def __init__(self, settings: Settings, assumptions: Assumptions, scaling: Scaling, u: Array) -> None:
        self.horizon, n_y, n_u = settings.horizon, len(settings.outputs), len(settings.inputs)
        self.delays, self.ignored, self.y, self.u = (0,) * n_u, (0,) * n_y, np.zeros(n_y), u.copy()
        self._unbroken = 0  # ticks in the running episode
        size = scaling.y.size[:, None]
        self._measurement_noise = assumptions.measurement_noise.generators / size
        self._process_noise = (assumptions.output_matrix @ assumptions.process_noise).generators / size

        # All steps' equations, in [offset | y(t) | future u | future y], are gathered from [0, 1, θ, −θ].
        n_model, eye = n_y * (n_y + n_u), np.eye(self.horizon, dtype=int)
        self._values = np.r_[0.0, 1.0, np.zeros(2 * n_model)]
        self._plus, self._minus = self._values[2:].reshape(2, n_y, -1)
        A, B = np.hsplit(np.arange(2, 2 + n_model).reshape(n_y, -1), [n_y])
        offset, later = (
            np.tile(np.eye(n_y, dtype=int), (self.horizon, 1)),
            np.eye(self.horizon, k=-1, dtype=int),
        )
        self._index = np.hstack(
            [offset, np.kron(eye[:, :1], A), np.kron(eye, B), np.kron(later, A + n_model)]
        ).T.copy()

    @abstractmethod
    def learn(self) -> tuple[Array, Array, Array]:
        """Run Algorithm 1 now. Returns (free, gain, half-width), where the centre is free + gain·plan."""

    @abstractmethod
    def typical_model(self) -> Array:
        """[A B] over the data as a whole."""

    def remember(self, sample: Array) -> None:
        """Store [y, u, y⁺], if the method learns."""

    def push(self, y: Array, d: Array | None, *, deliberate: bool, learn: bool = True) -> None:
        if self._unbroken and learn:
            self.remember(np.concatenate([self.y, self.u, y]))
        self.y[:] = y
        self._unbroken += 1

    def interrupt(self, missed: int = 0) -> None:
        self._unbroken = 0

    def restart(self) -> None:
        self._unbroken = 0

    @property
    def settled(self) -> bool:
        return self._unbroken > 0

    def predict(self, plan: Array) -> tuple[Array, Array]:
        free, gain, half_width = self.learn()
        return free + gain @ plan, half_width

    def typical_gain(self) -> Array:
        return self._rollout(self.typical_model())[:, 2 * len(self.y) :]

    def step_response(self, steps: int) -> Array:
        return self._as_arx().step_response(steps)

    def steady_gain(self) -> Array:
        return self._as_arx().steady_gain()

    def _as_arx(self) -> ArxModel:
        n_y = len(self.y)
        A, B = np.split(self.typical_model()[:, None], [n_y], axis=2)
        return ArxModel(A, B, np.zeros(n_y), np.zeros((3, n_y)), Curves(), Curves())

    def _rollout(self, theta: Array) -> Array:
        """The map from [offset | y(t) | future u] to the future y."""
        self._plus[:] = theta
        np.negative(theta, out=self._minus)
        system = self._values.take(self._index).T
        return dtrsm(
            1.0, system[:, -len(system) :], system[:, : -len(system)], lower=1, diag=1, overwrite_b=1
        )

    def _unroll(self, theta: Array, offset: Array, generators: Array) -> tuple[Array, Array, Array]:
        """`theta` is [A B], and `generators` are those of everything that one step adds to the set."""
        n_y, prediction = len(theta), self._rollout(theta)
        # The columns of y(t) are A, A², …, so step k has the generators of I, A, … up to the power k − 1.
        powers = prediction[:, n_y : 2 * n_y]
        spread = np.abs(np.concatenate([generators, powers[:-n_y].dot(generators)])).sum(axis=1)
        free = prediction[:, : 2 * n_y].dot(np.concatenate([offset, self.y]))
        return free, prediction[:, 2 * n_y :], spread.reshape(-1, n_y).cumsum(axis=0).ravel()

    def state(self) -> dict[str, Array]:
        return {"present": np.r_[self._unbroken, self.y, self.u]}

    def restore(self, state: dict[str, Array]) -> None:
        unbroken, self.y[:], self.u[:] = np.split(state["present"], [1, 1 + len(self.y)])
        self._unbroken = int(unbroken[0])
