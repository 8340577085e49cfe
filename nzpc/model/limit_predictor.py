"""A rough model, learned while a rig is first excited, that tells which way is away from a limit."""

import numpy as np

from nzpc.arrays import Array

_BLOCKS = 8  # the inputs of the last horizon enter as this many means, which covers any dead time within it
_SLOPE_TICKS = 2
_OWN_SAMPLES = 3  # per regressor
_RIDGE = 1e-3


class LimitPredictor:
    """Regresses each rise of the outputs on their level, their slope and the recent inputs.

    Until it has enough samples of its own, it takes the rig to have been at rest before the first.
    """

    def __init__(self, horizon: int, y: Array, u: Array) -> None:
        self._origin = y, u
        self.ahead = max(horizon // 2, 3)  # ticks
        self._block = -(-horizon // _BLOCKS)
        self._outputs = np.zeros((_SLOPE_TICKS + 1, len(y)))  # the newest first
        self._inputs = np.zeros((-(-horizon // self._block) * self._block, len(u)))
        self._n = len(self._regressor(self._outputs, self._inputs))
        self._gram = np.zeros((self._n, self._n + len(y)))
        self._presumed = self._gram  # the part of it that rests on the time before the first sample
        self._model = np.zeros((self._n, len(y)))
        self._count = 0

    def _regressor(self, outputs: Array, inputs: Array) -> Array:
        means = inputs.reshape(-1, self._block, inputs.shape[1]).mean(axis=1)
        return np.concatenate([means.ravel(), outputs[0], outputs[0] - outputs[-1], [1.0]])

    def add(self, y: Array, u: Array) -> None:
        """Take in the outputs that followed the inputs `u`."""
        self._inputs = _pushed(self._inputs, u - self._origin[1])
        regressor = self._regressor(self._outputs, self._inputs)
        self._outputs = _pushed(self._outputs, y - self._origin[0])
        self._gram += np.outer(regressor, np.r_[regressor, self._outputs[0] - self._outputs[1]])
        self._count += 1
        if self._count == len(self._inputs):
            self._presumed = self._gram.copy()
        if self._count == len(self._inputs) + _OWN_SAMPLES * self._n:
            self._gram -= self._presumed
        size = np.sqrt(np.where(self._gram.diagonal() > 0, self._gram.diagonal(), 1.0))[:, None]
        scaled = self._gram[:, : self._n] / size / size.T + _RIDGE * np.eye(self._n)
        self._model = np.linalg.solve(scaled, self._gram[:, self._n :] / size) / size

    @property
    def effects(self) -> Array:
        """(n_u, n_y): how fast each output comes to rise for a unit more of each input."""
        n_u, n_y = self._inputs.shape[1], self._outputs.shape[1]
        return self._model[: self._n - 2 * n_y - 1].reshape(-1, n_u, n_y).sum(axis=0)

    def heading(self, u: Array) -> Array:
        """The outputs after `ahead` ticks of `u`: a row by their slope, and later one by the model too."""
        outputs, inputs = self._outputs, self._inputs
        guesses = [outputs[0] + (outputs[0] - outputs[-1]) * self.ahead / _SLOPE_TICKS]
        if self._count > 2 * self._n:
            for _ in range(self.ahead):
                inputs = _pushed(inputs, u - self._origin[1])
                outputs = _pushed(outputs, outputs[0] + self._regressor(outputs, inputs) @ self._model)
            guesses.append(outputs[0])
        return self._origin[0] + np.array(guesses)


def _pushed(rows: Array, newest: Array) -> Array:
    return np.vstack([newest, rows[:-1]])
