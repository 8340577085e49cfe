"""Estimates the outputs without their noise, and the load that makes control offset-free.

Nobody knows beforehand how the load will move. So a bank of steady-state Kalman filters runs side by side,
each for one guess. The observer corrects its own estimate with the mean of their gains, weighted by how well
each has lately predicted.

    x = [z(t), z(t − 1), … | load | slope]       x⁺ = F·x + drives' effect       load⁺ = load + slope

What the observer hands on as `known` is the model's own vector of that name, and then the slope.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.arx import ArxModel

Load = Literal["steps", "ramps", "drifts"]


class Filter(NamedTuple):
    gain: Array  # (size of x, n_y)
    price: Array  # (n_y,): the variance of ripple and travel that it makes of noise of unit variance


def dynamics(model: ArxModel) -> Array:
    """F."""
    n_y, n = model.n_y, model.n_states
    matrix = np.eye(n + n_y)
    matrix[:n, :n], matrix[n - n_y : n, n:] = model.transition[:, :n], np.eye(n_y)
    return matrix


def free_response(model: ArxModel, steps: int, lasting: ArrayLike) -> Array:
    """As the model's, with columns for the slope, which is taken to go on for `lasting` ticks."""
    ramp = np.minimum(np.arange(steps)[:, None], lasting)[:, None] * np.eye(model.n_y)
    return np.concatenate([model.free_response(steps), model.filtered(ramp)], axis=2)


def ending_response(model: ArxModel, steps: int) -> Array:
    """(steps, n_y, size of x): how the outputs' course changes if what a load has added to x ends now.

    The outputs keep what they have come to, but lose the speed and the load behind it.
    """
    n_y, n = model.n_y, model.n_states
    free = model.free_response(steps)[..., :n]
    kept = free[..., : n - n_y].reshape(steps, n_y, model.order, n_y).sum(axis=2)
    return np.pad(np.pad(kept, ((0, 0), (0, 0), (0, n - n_y))) - free, ((0, 0), (0, 0), (0, n_y)))


def kalman_gain(model: ArxModel, bandwidth: Array, load: Load) -> Array:
    """For a load whose steps outweigh the noise below `bandwidth`, in rad per tick. Raises LinAlgError.

    A step has already acted for a while when it shows. The data's process noise counts only as far as it
    stays within the bandwidth. A load that "ramps" has a slope that is a random walk too, and one that
    "drifts" moves no more than in the data. Variances are in units of each sensor's noise.
    """
    n_y, n, whole = model.n_y, model.n_states, dynamics(model)
    size = n + n_y * (load == "ramps")
    F = whole[:size, :size]
    turned = np.exp(1j * bandwidth)[:, None, None] * np.eye(size) - F.T
    answer = np.linalg.solve(turned, np.eye(n_y, size)[..., None])[..., 0]
    of_process = np.abs(answer.diagonal()) ** 2
    process = np.minimum(model.noise[1] / model.noise[0], 1 / of_process)
    ages = np.rint(tuning.LOAD_AGE / bandwidth * (load != "drifts")).astype(int)
    step = np.column_stack([np.linalg.matrix_power(F, age)[:, n - n_y + i] for i, age in enumerate(ages)])
    sizes = np.sqrt(1 + process * of_process) / np.abs((answer @ step).diagonal())
    step *= np.minimum(sizes, np.sqrt(model.noise[2] / model.noise[0])) if load == "drifts" else sizes
    covariance = step @ step.T + np.diag(np.pad(process, (0, size - n_y)))
    if load == "ramps":
        bend = tuning.SLOPE_SHARE * bandwidth * np.diag(step[n - n_y : n].diagonal())
        covariance[n:, n:] += bend**2
    P = solve_discrete_are(F.T, np.eye(size, n_y), (covariance + covariance.T) / 2, np.eye(n_y))
    return np.pad(np.linalg.solve(P[:n_y, :n_y] + np.eye(n_y), P[:n_y]).T, ((0, len(whole) - size), (0, 0)))


class Observer:
    """Each output weighs the `filters` for itself, by their errors e. They are in order, from the slowest.

        cost⁺ = fade·cost + (e² + price·variance) / the least variance + surcharge·price
        weight ∝ exp(−cost / 2)

    So a quick filter leads only while it predicts better by more than its price. A load may come at any
    time, so no filter's cost is more than `SWITCH_COST` above that of a slower one. Each is also drawn to
    the observer's own estimate, so that a slow one is not judged by an upset that is long over. The
    estimate in turn is drawn to those of the leading filters.
    """

    def __init__(self, model: ArxModel, filters: Sequence[Filter], stretch: Array, least: Array) -> None:
        """`least` is the smallest standard deviation that each output's errors are taken to have."""
        n_y, n = model.n_y, model.n_states
        self.known = np.zeros(model.transition.shape[1] + n_y)
        self.z, self.load, self.slope = self.known[:n_y], self.known[n - n_y : n], self.known[-n_y:]
        self.drives = self.known[n:-n_y].reshape(model.B.shape[1:])
        self.gains, self.prices = map(np.array, zip(*filters, strict=True))
        ramps = self.gains[:, -n_y:].any(axis=1)
        each = np.ones_like(self.prices)  # numpy is slow to broadcast small arrays
        self._fade, self._least = 1 - each / (tuning.COST_MEMORY * stretch), each * least**2
        self._share = each / (tuning.NOISE_MEMORY * stretch)
        self._side_by_side = np.hstack(list(self.gains))
        # x: each filter's, then one that is never corrected, and then the observer's own.
        self.estimates = np.zeros((len(filters) + 2, model.order + 2, n_y))
        self._flat, self._own = self.estimates.reshape(len(self.estimates), -1), self.estimates[-1]
        self._filters, self._expected = self.estimates[:-2], self.estimates[:, 0]
        self.estimates[:, -2] = self.load[:] = model.load
        self.costs = np.zeros_like(self.prices)
        self.variances = np.maximum(model.noise.sum(axis=0), self._least)
        self._mixing = np.ones_like(self.estimates) * self._share[0]
        self._mixing[:-2, -1] *= ramps
        self._mixing[-2] = 1 / (tuning.LOAD_LIFE * stretch.min()) + 1 - 1 / max(model.radius, 1)
        self._following = np.ones_like(self._own) / (tuning.FOLLOWING * stretch)
        self._adopt(model)

    @property
    def weights(self) -> Array:
        """(filters, n_y)."""
        likelihoods = np.exp(self.costs * -0.5)
        return likelihoods / np.add.reduce(likelihoods)

    @property
    def recent(self) -> Array:
        """What the corrections of the last `LOAD_LIFE` ticks or so have added to x."""
        return self._flat[-1] - self._flat[-2]

    def adopt(self, model: ArxModel) -> None:
        """Take another model of the same shape, with the load at which it predicts the same next step."""
        n_y = model.n_y
        self.estimates[:, -2] += (self.model.transition - model.transition)[:n_y] @ self.known[:-n_y]
        self._adopt(model)
        self._publish()

    def _adopt(self, model: ArxModel) -> None:
        self.model, self._back, self._n = model, dynamics(model).T.copy(), model.n_states
        self._of_drives = model.B.reshape(model.n_y, -1)

    def restart(self, z: Array) -> None:
        """With no past, take the outputs and the drives to have stood still, and the load for a guess."""
        self.estimates[:, :-2], self.estimates[:, -2], self.estimates[:, -1] = z, self.load, 0.0
        self.drives[1:] = self.drives[0]
        self.costs[:-1], self.costs[-1] = tuning.SWITCH_COST, 0.0
        self._publish()

    def advance(self) -> None:
        """Go on by one tick, and hold the drives."""
        self._flat[:] = self._flat.dot(self._back)
        self._expected += self._of_drives.dot(self.drives.ravel())
        self.drives[1:] = self.drives[:-1]
        self._publish()

    def correct(self, z: Array, surcharges: Sequence[float] = (), unmeasured: Sequence[int] = ()) -> None:
        errors = z - self._expected
        if unmeasured:
            errors[:, unmeasured] = 0.0
        squares, variances = np.square(errors[:-2]), self.variances
        costs = (squares + self.prices * variances) / np.minimum.reduce(variances)
        costs += self._fade * self.costs
        if any(surcharges):
            costs += self.prices * surcharges
        costs = np.minimum(costs, np.minimum.accumulate(costs) + tuning.SWITCH_COST)
        np.subtract(costs, np.minimum.reduce(costs), out=self.costs)
        variances += (np.minimum(squares + self._least, tuning.OUTLIER * variances) - variances) * self._share

        weights = self.weights
        self._flat[:-2] += (self.gains @ errors[:-2, :, None])[..., 0]
        self._flat[-1] += self._side_by_side.dot((weights * errors[-1]).ravel())
        self._own += (np.add.reduce(weights[:, None] * self._filters) - self._own) * self._following
        self.estimates += (self._own - self.estimates) * self._mixing
        self._publish()

    def settle(self) -> None:
        """The errors of a deliberate move are the model's own, and no load that may end."""
        self._flat[-2] += tuning.SETTLING * self.recent

    def _publish(self) -> None:
        self.known[: self._n], self.slope[:] = self._flat[-1, : self._n], self._own[-1]

    def place(self, output: int, z: float) -> None:
        """An output did not stand still at the start. Its own motion must not be taken for a load."""
        self.estimates[:, 0, output] = z

    def jump(self, output: int, size: float) -> None:
        """An output has stepped, in a way that no input explains."""
        step = size * np.eye(self.model.n_y)[output]
        self.estimates[:, :-2] += step
        self.estimates[:, -2] += step - self.model.A.sum(axis=1) @ step
        self.costs[:-1, output], self.costs[-1, output] = tuning.SWITCH_COST, 0.0
