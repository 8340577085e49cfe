"""A Kalman filter for the outputs without their noise, and for the load that makes control offset-free."""

from collections.abc import Container

import numpy as np

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.arx import ArxModel


class Observer:
    """At rest it takes the load to drift slowly, so that noise hardly reaches the inputs. Once the errors
    lean one way, `correct` is told to be alert, and the load may move as fast as the loop can safely follow.

    Only the ratios of the variances matter, so they are in units of each sensor's noise.
    """

    def __init__(self, model: ArxModel, stretch: float) -> None:
        n_y, n = model.n_y, model.n_states
        self.known = np.zeros(model.transition.shape[1])
        self.states, self.z, self.load = self.known[:n], self.known[:n_y], self.known[n - n_y : n]
        self.drives = self.known[n:].reshape(model.B.shape[1:])
        self.load[:] = model.load
        self._adopt(model)
        self._stretch, self.covariance = stretch, np.zeros((n, n))
        aged = np.linalg.matrix_power(self._dynamics, round(tuning.LOAD_AGE * stretch))
        self._load_step = aged[:, -n_y:].copy()
        self.retune(tuning.ALERT_BANDWIDTH)

    def retune(self, bandwidth: float, *, detuned: bool = False) -> Array:
        """Set the bandwidth when alert, in rad per tick at a stretch of 1. Returns the steady gain then.

        If `detuned`, the bandwidth also bounds how closely it follows the data's process noise.
        """
        model, n_y, n = self.model, self.model.n_y, self.model.n_states
        process, load = tuning.DRIFT_SHARE * model.noise[1:] / model.noise[0]

        def answer(frequency: float) -> Array:
            return np.linalg.inv(np.exp(1j * frequency / self._stretch) * np.eye(n) - self._dynamics)[:n_y]

        if detuned:
            process = np.minimum(process, np.abs(tuning.PROCESS_EXCESS / answer(bandwidth).diagonal()) ** 2)

        def variance_for(frequency: float, directions: Array) -> Array:
            """Of the steps that outweigh the noise below this frequency, for each output."""
            found = answer(frequency)
            noise = 1 + process * np.abs(found.diagonal()) ** 2
            return noise / np.abs((found @ directions).diagonal()) ** 2

        drifting = np.eye(n)[:, -n_y:]
        self._alert = variance_for(bandwidth, self._load_step)
        quiet = np.clip(
            load, variance_for(tuning.QUIET_BANDWIDTH, drifting), variance_for(bandwidth, drifting)
        )
        self._process = np.diag(np.r_[process, np.zeros(n - 2 * n_y), quiet])

        # The Riccati equation, by doubling.
        dynamics, seen = self._dynamics.T, np.diag(np.arange(n) < n_y).astype(float)
        alert = self._process + self._load_step * self._alert @ self._load_step.T
        for _ in range(8):
            inverse = np.linalg.inv(np.eye(n) + seen @ alert)
            seen, alert = (
                seen + dynamics @ inverse @ seen @ dynamics.T,
                alert + dynamics.T @ alert @ inverse @ dynamics,
            )
            dynamics = dynamics @ inverse @ dynamics
        self._lost = (alert + alert.T) * 2
        return np.linalg.solve(alert[:n_y, :n_y] + np.eye(n_y), alert[:n_y]).T

    def adopt(self, model: ArxModel) -> None:
        """Take another model of the same shape, with the load at which it predicts the same next step."""
        self.load += (self.model.transition - model.transition)[: model.n_y] @ self.known
        self._adopt(model)

    def _adopt(self, model: ArxModel) -> None:
        self.model, self._transition = model, model.transition
        self._dynamics = np.ascontiguousarray(model.transition[:, : model.n_states])
        self._half_back = self._dynamics.T / 2

    def restart(self, z: Array) -> None:
        """With no past, take the outputs and the drives to have stood still."""
        self.states[: -len(z)] = np.tile(z, self.model.order)
        self.drives[1:] = self.drives[0]
        self.covariance[:] = self._lost

    def was_moving(self, output: int, error: float) -> None:
        """An output did not stand still at the start. Its own motion must not be taken for a load."""
        lags = np.arange(output, len(self.states) - self.model.n_y, self.model.n_y)
        self.covariance[lags, lags] += error**2 / self.model.noise[0, output]

    def advance(self) -> None:
        """Go on by one tick, and hold the drives."""
        self.states[:] = self._transition.dot(self.known)
        self.drives[1:] = self.drives[:-1]
        # The transposed copy cancels any asymmetry, which rounding would otherwise let grow.
        half = self._dynamics.dot(self.covariance).dot(self._half_back)
        half += half.T.copy()
        self.covariance = half + self._process

    def correct(self, z: Array, alertness: list[float], unmeasured: Container[int] = ()) -> None:
        """Take in the measured `z`. The sensors' noises are independent, so they can go one at a time."""
        covariance, states = self.covariance, self.states
        if any(alertness):
            covariance += (self._load_step * (self._alert * alertness)).dot(self._load_step.T)
        for i, value in enumerate(z.tolist()):
            if i not in unmeasured:
                across = covariance[i : i + 1]
                gain = across * (1 / (across.item(i) + 1))
                states += gain[0] * (value - states.item(i))
                covariance -= gain.T.dot(across)

    def jump(self, output: int, size: float) -> None:
        """An output has stepped, in a way that no input explains."""
        model, step = self.model, size * np.eye(self.model.n_y)[output]
        self.states += np.r_[np.tile(step, model.order), step - model.A.sum(axis=1) @ step]
        self.covariance[:] = self._lost
