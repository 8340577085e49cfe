"""Fits one output's ARX equation by generalised least squares, so that sensor noise does not bias it.

Differenced, the equation's error is ΔA(q)·sensor noise + Δ·process noise + the load's step. That is a moving
average with a banded covariance, whose Cholesky factor whitens the data exactly, even across the gaps between
episodes. The covariance depends on A, so the fit is repeated (Steiglitz and McBride's iteration).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpbtrf, dtbtrs

from nzpc.arrays import Array

Index = NDArray[np.intp]
Term = tuple[int, int]  # a channel, among the outputs and then the drives, and its lag
Shape = tuple[
    float, float
]  # the frequencies, in rad per tick, below which process noise and load outweigh the sensor's

SENSOR_NOISE: Shape = (0.0, 0.02)
SHAPES = list(product((0.0, 0.15, 0.5, 2.0), (0.002, 0.02, 0.07, 0.25)))
_TINY = 1e-13  # relative to a matrix's diagonal: keeps it positive definite in floating point


class Samples:
    """The changes of every channel, and the `rows` at which an equation with `lags` lags can be written."""

    def __init__(self, signals: Array, ages: Index, lags: int) -> None:
        self.signals, self.ages, self.lags = signals, ages, lags
        self.changes = np.diff(signals, axis=0, prepend=signals[:1])
        self.rows = np.flatnonzero(ages > lags) - 1
        self.run_left = _ticks_to_a_gap(self.rows)

    def columns(self, terms: Sequence[Term]) -> Array:
        channels, lags = np.array(terms).T
        return self.changes[self.rows - lags[:, None], channels[:, None]].T


def _ticks_to_a_gap(rows: Index) -> Index:
    ends = np.flatnonzero(np.diff(rows, append=-1) != 1)
    places = np.arange(len(rows))
    return ends[np.searchsorted(ends, places)] - places


def variances(a: Array, shape: Shape) -> Array:
    """Of the sensor noise, the process noise and the load's steps, in proportion, for A's polynomial `a`."""
    process, load = np.square(np.abs(np.exp(np.multiply.outer(shape, -1j * np.arange(len(a)))) @ a))
    process *= shape[0] > 0
    return np.array([1.0, process, (load + process) * (2 * np.sin(shape[1] / 2)) ** 2])


def covariance(a: Array, noise: Array) -> Array:
    """The autocovariance of the differenced equation's error, from lag 0 on."""
    differenced = np.convolve(a, [1.0, -1.0])
    found = noise[0] * np.correlate(differenced, differenced, "full")[len(a) :]
    found[:2] += 2 * noise[1] + noise[2] + _TINY * found[0], -noise[1]
    return found


def cholesky(autocovariance: Array, run_left: Index) -> Array:
    band = autocovariance[:, None] * (run_left >= np.arange(len(autocovariance))[:, None])
    return dpbtrf(band, lower=1)[0]


def whiten(factor: Array, columns: Array) -> Array:
    return dtbtrs(factor, columns, uplo="L")[0]


def solve(gram: Array, right: Array) -> Array:
    """Least squares from normal equations, which may be stacked. A regressor that is all zero gets zero."""
    diagonal = np.einsum("...ii->...i", gram)
    return np.linalg.solve(
        gram + (10 * _TINY * diagonal + _TINY**2)[..., None] * np.eye(gram.shape[-1]), right
    )


@dataclass(frozen=True, eq=False)
class Equation:
    """z(t + 1) of `output`, as the sum of `theta` times its `terms`. Its own lags are the first terms."""

    samples: Samples
    output: int
    terms: tuple[Term, ...]
    theta: Array
    shape: Shape

    @property
    def order(self) -> int:
        return sum(channel == self.output for channel, _ in self.terms)

    @cached_property
    def a(self) -> Array:
        return np.concatenate([[1.0], -self.theta[: self.order]])

    @cached_property
    def poles(self) -> NDArray[np.number]:
        return np.roots(self.a)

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
    return float(np.log(spread + _TINY) + 2 * np.log(factor[0]).mean()) if factor[0].min() > 0 else np.inf
