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

from nzpc.arrays import Array, Minima, spread
from nzpc.model import tuning
from nzpc.model.arx import ArxModel

Load = Literal["steps", "ramps", "drifts"]
_SWITCH_COST, _OUTLIER, _SETTLING, _MINUS_HALF = map(
    np.array, (tuning.SWITCH_COST, tuning.OUTLIER, tuning.SETTLING, -0.5)
)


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
        n_y, n, count = model.n_y, model.n_states, len(filters)
        self.known = np.zeros(model.transition.shape[1] + n_y)
        self.load = self.known[n - n_y : n]
        self.all_drives = self.known[n:-n_y]
        self.drives = self.all_drives.reshape(model.B.shape[1:])
        self.present_drives = self.drives[0]
        self._shift = np.r_[: model.B.shape[2], : len(self.all_drives) - model.B.shape[2]]
        self.gains, self.prices = map(np.array, zip(*filters, strict=True))
        ramps = self.gains[:, -n_y:].any(axis=1)
        self._fade, self._least = np.tile([1 - 1 / (tuning.COST_MEMORY * stretch), least**2], count)
        self._share = np.tile(1 / (tuning.NOISE_MEMORY * stretch), count)
        # x: each filter's, then one that is never corrected, and then the observer's own.
        self.estimates = np.zeros((count + 2, model.order + 2, n_y))
        self._flat = self.estimates.reshape(count + 2, -1)
        self._filters, self._uncorrected, self._own = self._flat[:-2], self._flat[-2], self._flat[-1]
        self.z, self._in_known = self._own[:n_y], np.r_[:n, len(self.known) - n_y : len(self.known)]
        self.estimates[:, -2] = self.load[:] = model.load
        self.costs = np.zeros_like(self.prices)
        self.variances = np.maximum(model.noise.sum(axis=0), self._least.reshape(count, n_y))
        mixing = np.ones_like(self.estimates) * self._share[:n_y]
        mixing[:-2, -1] *= ramps
        mixing[-2] = 1 / (tuning.LOAD_LIFE * stretch.min()) + 1 - 1 / max(model.radius, 1)
        self._mixing = mixing.reshape(self._flat.shape)
        self._following = np.tile(1 / (tuning.FOLLOWING * stretch), model.order + 2)
        self._adopt(model)

        # For `correct`, which keeps to the operations of `nzpc.arrays`, on flat arrays.
        self._each_x, self._each_z = spread(n + n_y, self._flat.shape), np.tile(np.arange(n_y), count)
        self._first_rows = self._each_z + (n + n_y) * np.repeat(np.arange(count), n_y)
        self._each_weight = spread((count, 1, n_y), self.estimates[:-2].shape).reshape(count, -1)
        self._same_output = np.equal.outer(self._each_z, self._each_z) * 1.0
        self._of_all, self._of_slower = Minima(self._same_output), Minima(np.tril(self._same_output))
        self._last, self._over_filters = self._each_z + (count - 1) * n_y, np.ones(count)
        self._prices, self._costs, self._variances = map(np.ravel, (self.prices, self.costs, self.variances))
        self._all = self._flat.ravel()
        # All corrections are one product, E·[L₁ᵀ; L₂ᵀ; …]. In E a filter's row has eₘ beside its own gain,
        # the next row is 0, and the observer's has wₘ·e beside each. E is picked from [0 | eₘ | wₘ·e].
        self._stacked_gains, each = np.vstack([gain.T for gain in self.gains]), 1 + np.arange(count * n_y)
        self._entries = np.zeros(1 + 2 * len(each))
        self._errors, self._weighted = np.split(self._entries[1:], 2)
        self._E = np.vstack(
            [np.repeat(np.eye(count + 1, count, dtype=int), n_y, axis=1) * each, each + len(each)]
        )

    def recent(self) -> Array:
        """What the corrections of the last `LOAD_LIFE` ticks or so have added to x."""
        return self._own - self._uncorrected

    def adopt(self, model: ArxModel) -> None:
        """Take another model of the same shape, with the load at which it predicts the same next step."""
        n_y = model.n_y
        self.estimates[:, -2] += (self.model.transition - model.transition)[:n_y] @ self.known[:-n_y]
        self._adopt(model)
        self._publish()

    def _adopt(self, model: ArxModel) -> None:
        self.model, self._back = model, dynamics(model).T.copy()
        self._of_drives = np.zeros((len(self._back), model.B[0].size))
        self._of_drives[: model.n_y] = model.B.reshape(model.n_y, -1)

    def restart(self, z: Array) -> None:
        """With no past, take the outputs and the drives to have stood still, and the load for a guess."""
        self.estimates[:, :-2], self.estimates[:, -2], self.estimates[:, -1] = z, self.load, 0.0
        self.drives[1:] = self.drives[0]
        self.costs[:-1], self.costs[-1] = tuning.SWITCH_COST, 0.0
        self._publish()

    def advance(self) -> None:
        """Go on by one tick, and hold the drives. `z` follows at once, and `known` with `correct`."""
        np.add(self._flat.dot(self._back), self._of_drives.dot(self.all_drives)[self._each_x], self._flat)
        self.all_drives[...] = self.all_drives[self._shift]

    def coast(self, ticks: int) -> None:
        """Through so many ticks without a reading."""
        for _ in range(ticks):
            self.advance()
        self._publish()

    def correct(self, z: Array, surcharges: Array | None = None, unmeasured: Sequence[int] = ()) -> None:
        """Equations (2) to (5) of docs/method.md."""
        x, own, readings = self._flat, self._own, z[self._each_z]
        errors = np.subtract(readings, self._all[self._first_rows], self._errors)
        own_errors = readings - own[self._each_z]
        if unmeasured:
            ignored = np.isin(self._each_z, unmeasured)
            errors[ignored] = own_errors[ignored] = 0.0
        weights = self._weigh(errors * errors, surcharges)
        # xₘ += Lₘ·eₘ        x += Σwₘ·Lₘ·e
        np.multiply(weights, own_errors, self._weighted)
        x += self._entries[self._E].dot(self._stacked_gains)
        # x += (Σwₘ·xₘ − x)·following        xₘ += (x − xₘ)·mixing
        own += (self._over_filters.dot(weights[self._each_weight] * self._filters) - own) * self._following
        x += (own[self._each_x] - x) * self._mixing
        self._publish()

    def _weigh(self, squares: Array, surcharges: Array | None) -> Array:
        """Each filter's weight for each output, after errors with these `squares`."""
        variances = self._variances
        costs = self._fade * self._costs + (squares + self._prices * variances) / self._of_all.of(variances)
        if surcharges is not None:
            costs += self._prices * surcharges[self._each_z]
        of_slower = self._of_slower.of(costs)
        np.subtract(np.minimum(costs, of_slower + _SWITCH_COST), of_slower[self._last], self._costs)
        variances += (np.minimum(squares + self._least, _OUTLIER * variances) - variances) * self._share
        likelihoods = np.exp(self._costs * _MINUS_HALF)
        return likelihoods / self._same_output.dot(likelihoods)

    def settle(self) -> None:
        """The errors of a deliberate move are the model's own, and no load that may end."""
        self._uncorrected += _SETTLING * self.recent()

    def _publish(self) -> None:
        self.known[self._in_known] = self._own

    def place(self, output: int, z: float) -> None:
        """An output did not stand still at the start. Its own motion must not be taken for a load."""
        self.estimates[:, 0, output] = z

    def jump(self, output: int, size: float) -> None:
        """An output has stepped, in a way that no input explains."""
        step = size * np.eye(self.model.n_y)[output]
        self.estimates[:, :-2] += step
        self.estimates[:, -2] += step - self.model.A.sum(axis=1) @ step
        self.costs[:-1, output], self.costs[-1, output] = tuning.SWITCH_COST, 0.0
