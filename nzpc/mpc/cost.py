"""The weights of the cost, in scaled units."""

import numpy as np

from nzpc.arrays import Array
from nzpc.model.scaling import Scaling
from nzpc.settings import Settings

# A move costs this share of the squared tracking error that it would undo over the horizon.
_MOVE_SUPPRESSION = 0.05
# Where an input's effect is not this many standard deviations of the noise, it is moved more gently.
_CLEAR_OF_NOISE = 30.0
# An input that seems to do little must not be free to move: the least effect that it is charged for.
_LEAST_OF_ITS_OWN = 0.1  # of its effect over all the data
_LEAST_OF_THE_STRONGEST = 1e-3  # of the strongest input's


class Cost:
    """Σ ‖y − r‖²_Q + ‖e‖²_R, where an input's e is its distance from its reference, or else its move.

    Unless Q and R are given, R follows the gain of the present model, so that the loop responds alike on
    every rig and at every operating point.
    """

    def __init__(self, settings: Settings, scaling: Scaling, typical_gain: Array, noise: Array) -> None:
        horizon, n_u = settings.horizon, len(settings.inputs)
        self._follows_gain = settings.Q is None
        self._step = np.tile(np.eye(n_u), (horizon, 1))
        self._each_input = np.tile(np.arange(n_u), horizon)
        effect = np.square(typical_gain @ self._step).sum(axis=0)
        self._least = np.maximum(_LEAST_OF_ITS_OWN * effect, _LEAST_OF_THE_STRONGEST * (effect.max() or 1.0))
        self._for_noise = np.tile(np.square(_CLEAR_OF_NOISE * noise), horizon)[:, None]
        if self._follows_gain:
            Q = np.diag([output.weight for output in settings.outputs])
            R = np.diag([_MOVE_SUPPRESSION * i.weight for i in settings.inputs])
        else:
            Q = np.asarray(settings.Q, dtype=float) * np.outer(scaling.y.size, scaling.y.size)
            R = np.asarray(settings.R, dtype=float) * np.outer(scaling.u.size, scaling.u.size)
        self.Q = np.kron(np.eye(horizon), Q / Q.max())  # (N·n_y, N·n_y), with a largest entry of 1

        moves = np.array([float(i.reference is None) for i in settings.inputs])
        reference = (1 - moves) * scaling.u.apply(np.array([i.reference or 0.0 for i in settings.inputs]))
        effort = np.eye(horizon * n_u) - np.kron(np.eye(horizon, k=-1), np.diag(moves))
        weighted = effort.T @ np.kron(np.eye(horizon), R / Q.max())
        self._hessian = weighted @ effort
        self._gradient = -weighted @ np.tile(reference, horizon)
        self._from_last = -weighted[:, :n_u] * moves

    def of_inputs(self, gain: Array, tracked: Array, last_u: Array) -> tuple[Array, Array]:
        """The Hessian and the gradient of the input part, over the stacked plan."""
        gradient = self._from_last.dot(last_u) + self._gradient
        if not self._follows_gain:
            return self._hessian, gradient
        response = gain.dot(self._step)
        effect = np.maximum(tracked.dot(response * response + self._for_noise), self._least).take(
            self._each_input
        )
        return self._hessian * effect, gradient * effect
