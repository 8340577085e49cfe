"""RMPC-zono, the paper's baseline: the same tube and problem, from the plant's true equations."""

import numpy as np

from nzpc.arrays import Array
from nzpc.known_model import linearisation_error, linearise
from nzpc.learners.recursion import RecursiveLearner
from nzpc.model.scaling import Scaling
from nzpc.reachability import consistent_states
from nzpc.sets import Zonotope
from nzpc.settings import Assumptions, Dynamics, Settings, SettingsError


class BaselineLearner(RecursiveLearner):
    """Linearises at the measured state, and bounds the remainder over all that the horizon can reach."""

    def __init__(
        self,
        settings: Settings,
        assumptions: Assumptions,
        dynamics: Dynamics | None,
        scaling: Scaling,
        u: Array,
    ) -> None:
        super().__init__(settings, assumptions, scaling, u)
        if dynamics is None:
            raise SettingsError("method", '"rmpc-zono" needs the equations of the plant, so a simulated one')
        if assumptions.process_noise.dimension != len(settings.outputs):
            raise SettingsError("H", 'must be square for "rmpc-zono", which needs the whole state')
        self._dynamics, self._assumptions, self._scaling = dynamics, assumptions, scaling
        self._inputs = Zonotope.box(scaling.u.centre, scaling.u.size)

    def learn(self) -> tuple[Array, Array, Array]:
        return self._unroll(*self._linearised())

    def _linearised(self) -> tuple[Array, Array, Array]:
        assumptions, scale, inputs = self._assumptions, self._scaling.y, self._inputs
        H, process, measurement = (
            assumptions.output_matrix,
            assumptions.process_noise,
            assumptions.measurement_noise,
        )
        states = consistent_states(scale.undo(self.y), assumptions)
        x, n_x = states.centre, states.dimension
        value, jacobian = linearise(self._dynamics, x, inputs.centre)

        visited = [states.cartesian(inputs)]
        for _ in range(self.horizon - 1):
            states = jacobian @ (visited[-1] - visited[0].centre) + value + process
            visited.append(states.cartesian(inputs))
        corners = np.vstack([points.interval() for points in visited])
        remainder = linearisation_error(
            self._dynamics, x, inputs.centre, corners.min(axis=0), corners.max(axis=0)
        )

        to_scaled = H / scale.size[:, None]
        A = to_scaled @ jacobian[:, :n_x] @ np.linalg.inv(to_scaled)
        B = to_scaled @ jacobian[:, n_x:] * self._scaling.u.size
        following = scale.apply(H @ (value + remainder.centre + process.centre) + measurement.centre)
        noise = self._measurement_noise
        generators = np.hstack([A @ noise, noise, self._process_noise, to_scaled @ remainder.generators])
        return np.hstack([A, B]), following - A @ self.y, generators

    def typical_model(self) -> Array:
        return self._linearised()[0]

    @property
    def samples(self) -> int:
        return 0

    def excitation(self) -> Array:
        return np.ones(len(self.u))
