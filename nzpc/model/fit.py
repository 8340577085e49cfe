"""Fits one output's ARX equation by generalised least squares, so that sensor noise does not bias it.

Differenced, the equation's error is ΔA(q)·sensor noise + Δ·process noise + the load's step. That is a moving
average with a banded covariance, whose Cholesky factor whitens the data exactly, even across the gaps between
episodes. The covariance depends on A, so the fit is repeated (Steiglitz and McBride's iteration).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgeev, dgesv, dpbtrf, dtbtrs

from nzpc.arrays import Array, Index
from nzpc.model import tuning

Term = tuple[int, int]  # a channel, among the outputs and then the drives, and its lag
# The frequencies, in rad per tick, below which process noise and load outweigh the sensor's noise.
Shape = tuple[float, float]

SHAPES = list(product(tuning.PROCESS_CORNERS, tuning.LOAD_CORNERS))
SENSOR_NOISE: Shape = (0.0, tuning.LOAD_CORNERS[1])
_TINY = 1e-13  # relative to a matrix's diagonal: keeps it positive definite in floating point
_BACKWARDS = np.array([-1.0, 1.0])


class Samples:
    """The changes of every channel, and the `rows` at which an equation with `lags` lags can be written."""

    def __init__(self, signals: Array, ages: Index, lags: int) -> None:
        self.signals, self.ages, self.lags = signals, ages, lags
        self.changes = np.diff(signals, axis=0, prepend=signals[:1])
        self.rows = np.flatnonzero(ages > lags) - 1
        self.run_left = _ticks_to_a_gap(self.rows)
        self._columns: dict[Term, Array] = {}

    def columns(self, terms: Sequence[Term]) -> Array:
        for channel, lag in set(terms) - self._columns.keys():
            self._columns[channel, lag] = self.changes[self.rows - lag, channel]
        return np.array([self._columns[term] for term in terms]).T


def _ticks_to_a_gap(rows: Index) -> Index:
    ends = np.flatnonzero(np.diff(rows, append=-1) != 1)
    places = np.arange(len(rows))
    return ends[np.searchsorted(ends, places)] - places


def variances(a: Array, shape: Shape) -> Array:
    """Of the sensor noise, the process noise and the load's steps, in proportion, for A's polynomial `a`."""
    process, load = (np.abs(_delays(shape, len(a)).dot(a)) ** 2).tolist()
    process *= shape[0] > 0
    return np.array([1.0, process, (load + process) * (2 * math.sin(shape[1] / 2)) ** 2])


@lru_cache(maxsize=256)
def _delays(frequencies: Shape, count: int) -> Array:
    return np.exp(np.multiply.outer(frequencies, -1j * np.arange(count)))


def covariance(a: Array, noise: Array) -> Array:
    """The autocovariance of the differenced equation's error, from lag 0 on."""
    differenced = np.correlate(a, _BACKWARDS, "full")
    found = noise[0] * np.correlate(differenced, differenced, "full")[len(a) :]
    found[0] += 2 * noise[1] + noise[2] + _TINY * found[0]
    found[1] -= noise[1]
    return found


def cholesky(autocovariance: Array, run_left: Index) -> Array:
    band = np.tile(autocovariance, (len(run_left), 1))
    if run_left[0] < len(run_left) - 1:  # nothing is correlated across a gap
        band *= run_left[:, None] >= np.arange(len(autocovariance))
    return dpbtrf(band.T, lower=1, overwrite_ab=1)[0]


def whiten(factor: Array, columns: Array) -> Array:
    return dtbtrs(factor, columns, uplo="L")[0]


def solve(gram: Array, right: Array) -> Array:
    """Least squares from normal equations, which may be stacked. A regressor that is all zero gets zero."""
    gram = gram.copy()
    diagonal = np.einsum("...ii->...i", gram)
    diagonal += 10 * _TINY * diagonal + _TINY**2
    if gram.ndim > 2:
        return np.linalg.solve(gram, right).astype(float, copy=False)
    return dgesv(gram, right)[2]


def roots(polynomial: Array) -> NDArray[np.number]:
    """As `numpy.roots`, in a third of the time."""
    if len(polynomial) < 2 or not polynomial[0]:
        return np.roots(polynomial)
    companion = np.eye(len(polynomial) - 1, k=-1)
    companion[0] = polynomial[1:] / -polynomial[0]
    real, imaginary, *_ = dgeev(companion, compute_vl=0, compute_vr=0)
    return real + 1j * imaginary


@dataclass(frozen=True, eq=False)
class Equation:
    """z(t + 1) of `output`, as the sum of `theta` times its `terms`. Its own lags are the first terms."""

    samples: Samples
    output: int
    terms: tuple[Term, ...]
    theta: Array
    shape: Shape

    @cached_property
    def order(self) -> int:
        return sum(channel == self.output for channel, _ in self.terms)

    @cached_property
    def a(self) -> Array:
        return np.concatenate([[1.0], -self.theta[: self.order]])

    @cached_property
    def poles(self) -> NDArray[np.number]:
        return roots(self.a)

    @cached_property
    def factor(self) -> Array:
        return cholesky(covariance(self.a, variances(self.a, self.shape)), self.samples.run_left)

    @cached_property
    def errors(self) -> Array:
        return self.samples.columns([*self.terms, (self.output, -1)]) @ np.append(-self.theta, 1.0)

    @cached_property
    def innovations(self) -> Array:
        """Whitened, so in units of the sensor noise."""
        return whiten(self.factor, self.errors)

    @cached_property
    def spread(self) -> Array:
        """The covariance of `theta`."""
        white = whiten(self.factor, self.samples.columns(self.terms))
        return solve(white.T @ white, np.eye(len(self.terms))) * (np.square(self.innovations).mean() + 1e-18)

    @cached_property
    def deviance(self) -> float:
        """−2 log-likelihood per sample, but for a constant."""
        return _deviance(self.innovations, self.factor)

    def variation(self, n_y: int) -> Array:
        """The largest |γ| and |δ| in any stretch of the data, less two standard errors.

        With 1 + γ times the fit's gain, and a dead time δ ticks longer: error = γ·effect − δ·effect′.
        Where other outputs drive this one too, both count only by the drives' share of all that does.
        """
        of_drives = [channel >= n_y for channel, _ in self.terms]
        effect, found = self.samples.columns(self.terms) @ (self.theta * of_drives), np.zeros(2)
        forcing = self.samples.columns(self.terms) @ (self.theta * [c != self.output for c, _ in self.terms])
        white = whiten(self.factor, np.column_stack([effect, -np.gradient(effect), self.errors, forcing]))
        for stretch in np.array_split(
            white, np.clip(len(white) // tuning.LEAST_STRETCH, 1, tuning.STRETCHES)
        ):
            regressors, errors = stretch[:, :2], stretch[:, 2]
            inverse = solve(regressors.T @ regressors, np.eye(2))
            estimates = inverse @ (regressors.T @ errors)
            variance = max(np.square(errors - regressors @ estimates).mean(), np.square(white[:, 2]).mean())
            found = np.maximum(found, np.abs(estimates) - 2 * np.sqrt(variance * np.abs(inverse.diagonal())))
        direct, _, _, whole = np.linalg.norm(white, axis=0)
        return found * direct / whole if direct < whole else found

    def refitted(
        self, rounds: int, terms: Sequence[Term] | None = None, samples: Samples | None = None
    ) -> "Equation":
        terms, samples = tuple(terms or self.terms), samples or self.samples
        found = (
            self
            if samples is self.samples
            else Equation(samples, self.output, self.terms, self.theta, self.shape)
        )
        columns = samples.columns([*terms, (self.output, -1)])
        for _ in range(rounds):
            white = whiten(found.factor, columns)
            gram = white.T @ white
            found = Equation(samples, self.output, terms, solve(gram[:-1, :-1], gram[:-1, -1]), self.shape)
        return found

    def with_noise(self, shape: Shape) -> "Equation":
        return Equation(self.samples, self.output, self.terms, self.theta, shape)

    def with_likeliest_noise(self) -> "Equation":
        def deviance(shape: Shape) -> float:
            factor = cholesky(covariance(self.a, variances(self.a, shape)), self.samples.run_left)
            return _deviance(whiten(factor, self.errors), factor)

        return self.with_noise(min(SHAPES, key=deviance))


def _deviance(innovations: Array, factor: Array) -> float:
    spread = innovations.dot(innovations) / len(innovations)
    diagonal = factor[0].copy()
    return (
        math.log(spread + _TINY) + 2 * np.log(diagonal).sum() / len(diagonal)
        if diagonal.min() > 0
        else np.inf
    )


def coefficients(equations: Sequence[Equation], lags: int) -> Array:
    """(equations, lags, channels): each θ at its term, and 0 where an equation has none."""
    theta = np.zeros((len(equations), lags, equations[0].samples.signals.shape[1]))
    for row, equation in zip(theta, equations, strict=True):
        channels, at = np.array(equation.terms).T
        row[at, channels] = equation.theta
    return theta
