"""A fitted model as a whole, and Gauss-Newton steps for its curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.arx import ArxModel
from nzpc.model.curve import Curve, Curves
from nzpc.model.equation_search import for_many_steps, polished, without_chance_tails
from nzpc.model.fit import Equation, Samples, coefficients, solve, variances, whiten
from nzpc.model.scoring import multi_step_score, price
from nzpc.model.slew import Slew

_ROUNDS, _LARGEST_STEP, _LAST_STEP = 8, 0.7, 0.03  # of Gauss-Newton, in log-slopes


@dataclass(frozen=True, eq=False)
class Fit:
    signals: Array  # (ticks, outputs and then drives), before the curves
    equations: Sequence[Equation]
    curves: dict[int, Curve]  # by channel
    slew: Slew  # which `signals` have passed through
    flow: int | None = (
        None  # the drive that paces the rig, which the data shows as well as it does the inputs
    )

    @cached_property
    def score(self) -> float:
        samples, n_y = self.equations[0].samples, len(self.equations)
        slopes = np.ones((len(samples.rows), n_y))
        for i in self.curves.keys() & range(n_y):
            slopes[:, i] = self.curves[i].slope(self.signals[samples.rows + 1, i])
        each = tuning.CURVE_WORTH + price(samples) * (tuning.CURVE_KNOTS - 1)
        return multi_step_score(self.equations, slopes) + each * (len(self.curves) + len(self.slew.of)) / n_y

    def on_all_samples(self) -> "Fit":
        """The search leaves out the rows that its longest dead time would need."""
        old = self.equations[0].samples
        lags = 1 + max(lag for equation in self.equations for _, lag in equation.terms)
        samples = Samples(old.signals, old.ages, lags)
        refitted = (polished(equation.refitted(2, samples=samples)) for equation in self.equations)
        found = replace(self, equations=[without_chance_tails(e, len(self.equations)) for e in refitted])
        return found if np.isfinite(found.score) else self

    def chords(self) -> Array:
        """(n_y, drives): the factor that turns a gain between the curves into the mean one over the data."""
        slopes, n_y = np.ones(self.signals.shape[1]), len(self.equations)
        for i, curve in self.curves.items():
            slopes[i] = np.ptp(curve(np.array([curve.low, curve.high]))) / (curve.high - curve.low)
        return slopes[n_y:] / slopes[:n_y, None]

    @cached_property
    def excitation(self) -> Array:
        """The effect of a step of each drive on the output that shows it best, in three standard errors.

        The error is the worst over the ticks in which the step arrives. Data that only ever moves slowly
        may show the size of an effect, but not when it comes.
        """
        found = np.zeros(self.signals.shape[1])
        for equation in self.equations:
            spread, channels = equation.spread, np.array(equation.terms)[:, 0]
            for channel in set(channels.tolist()):
                arrived = np.tri(len(channels))[channels == channel] * (channels == channel)
                error = np.sqrt(np.abs((arrived @ spread * arrived).sum(axis=1)).max())
                found[channel] = max(
                    found[channel], np.abs(arrived @ equation.theta).max() / (tuning.SURPRISE * error)
                )
        return self._with_flow(found[len(self.equations) :])

    @cached_property
    def evidence(self) -> Array:
        """(n_y, drives): Wald's statistic θᵀ·cov(θ)⁻¹·θ, that a drive takes part in an output's equation."""
        found = np.zeros((len(self.equations), self.signals.shape[1]))
        for row, equation in zip(found, self.equations, strict=True):
            channels = np.array(equation.terms)[:, 0]
            for channel in set(channels.tolist()):
                own = channels == channel
                row[channel] = equation.theta[own] @ solve(equation.spread[own][:, own], equation.theta[own])
        return self._with_flow(found[:, len(self.equations) :])

    def _with_flow(self, by_drive: Array) -> Array:
        if self.flow is not None:
            by_drive[..., self.flow] = by_drive.max(axis=-1)
        return by_drive

    @cached_property
    def model(self) -> ArxModel:
        n_y, samples = len(self.equations), self.equations[0].samples
        theta, load, noise = coefficients(self.equations, samples.lags), np.zeros(n_y), np.zeros((3, n_y))
        for i, equation in enumerate(self.equations):
            channels, lags = np.array(equation.terms).T
            explained = samples.signals[samples.rows[:, None] - lags, channels] @ equation.theta
            load[i] = (samples.signals[samples.rows + 1, i] - explained).mean()
            noise[:, i] = variances(equation.a, equation.shape) * (
                np.square(equation.innovations).mean() + 1e-14
            )
        order = max(equation.order for equation in self.equations)
        f = Curves({i - n_y: curve for i, curve in self.curves.items() if i >= n_y})
        # An output's curve often stands in for something else, so its trend says little beyond the data.
        outputs = {i: curve for i, curve in self.curves.items() if i < n_y}
        g = Curves({i: Curve(c.low, c.high, c.log_slopes, trend=False) for i, c in outputs.items()})
        spreads = np.transpose([equation.variation(n_y) for equation in self.equations])
        return ArxModel(theta[:, :order, :n_y], theta[:, :, n_y:], load, noise, f, g, self.slew, *spreads)


def fit_curves(fit: Fit, channels: Sequence[int]) -> Fit:
    """With a curve on each of `channels`, but for those that turn out nearly straight."""
    knots, old = tuning.CURVE_KNOTS, fit.equations[0].samples
    spans = {i: (float(fit.signals[:, i].min()), float(fit.signals[:, i].max())) for i in channels}
    curves = {i: fit.curves.get(i) or Curve(*spans[i], np.zeros(knots)) for i in channels}
    # A mean log-slope of zero fixes each curve's size. On an output it is also the likelihood's Jacobian.
    means = {i: curve.shares(fit.signals[old.rows, i]).mean(axis=0) for i, curve in curves.items()}
    equations = fit.equations
    # In clean data even a slight bend shows. Left out, it would be taken for a sharper one elsewhere.
    noise = min(np.square(equation.innovations * equation.factor[0]).mean() for equation in equations) ** 0.5
    straight = np.clip(tuning.NOISE_WIDTH * noise, *tuning.STRAIGHT)
    for round_ in range(_ROUNDS):
        steps = _gauss_newton(fit.signals, equations, curves, means) if curves else {}
        slopes = {
            i: (curves[i].log_slopes + step).clip(-tuning.CURVE_SLOPE, tuning.CURVE_SLOPE)
            for i, step in steps.items()
        }
        curves = {i: Curve(*spans[i], s - means[i] @ s) for i, s in slopes.items() if np.ptp(s) > straight}
        samples = Samples(Curves(curves).apply(fit.signals), old.ages, old.lags)
        equations = [equation.refitted(2, samples=samples) for equation in equations]
        done = not curves or max(np.abs(step).max() for step in steps.values()) < _LAST_STEP
        if round_ % 2 or done:
            equations = [equation.with_likeliest_noise().refitted(1) for equation in equations]
        if done:
            break
    return replace(fit, equations=[for_many_steps(equation) for equation in equations], curves=curves)


def _gauss_newton(
    signals: Array, equations: Sequence[Equation], curves: dict[int, Curve], means: dict[int, Array]
) -> dict[int, Array]:
    """A step of each curve's log-slopes, with the linear parameters projected out."""
    knots, rows = tuning.CURVE_KNOTS, equations[0].samples.rows
    centred = {i: np.eye(knots) - means[i] for i in curves}
    moved = {
        i: np.diff(curve.sensitivity(signals[:, i]) @ centred[i], axis=0, prepend=0)
        for i, curve in curves.items()
    }
    # A prior of slopes that change evenly, and not by much, decides what the data leaves open.
    bends = np.diff(np.eye(knots), 2, axis=0)
    normal = np.kron(
        np.eye(len(curves)), tuning.CURVE_PRIOR[0] * np.eye(knots) + tuning.CURVE_PRIOR[1] * bends.T @ bends
    )
    gradient = normal @ np.concatenate([curve.log_slopes for curve in curves.values()])
    for equation in equations:
        terms = [*zip(equation.terms, -equation.theta, strict=True), ((equation.output, -1), 1.0)]
        jacobian = [
            sum(
                (weight * moved[i][rows - lag] for (channel, lag), weight in terms if channel == i),
                np.zeros((len(rows), knots)),
            )
            for i in curves
        ]
        white = whiten(
            equation.factor,
            np.column_stack([equation.samples.columns(equation.terms), *jacobian, equation.errors]),
        )
        gram, n = white.T @ white, len(equation.terms)
        gram = (gram[n:, n:] - gram[n:, :n] @ solve(gram[:n, :n], gram[:n, n:])) * (
            len(rows) / (gram[-1, -1] + 1e-14)
        )
        normal, gradient = normal + gram[:-1, :-1], gradient + gram[:-1, -1]
    steps = -np.linalg.solve(normal, gradient).reshape(-1, knots)
    steps /= max(np.abs(steps).max() / _LARGEST_STEP, 1.0)
    return {i: centred[i] @ step for i, step in zip(curves, steps, strict=True)}
