"""Finds the order of one output's equation, and the dead time of each drive in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nzpc.arrays import Array, Index
from nzpc.model import tuning
from nzpc.model.fit import SENSOR_NOISE, SHAPES, Equation, Samples, Term, roots, solve, whiten
from nzpc.model.scoring import has_slow_root, multi_step_score, price

Windows = dict[int, range]  # by drive: the lags at which it acts

# Where the searches start from.
_FIRST_POLE, _FIRST_NOISE, _COUPLED_NOISE = 0.8, (0.0, 0.06), (0.5, 0.06)


def best_equation(
    samples: Samples, n_y: int, output: int, order: int | None, highest: int = tuning.ORDERS[-1]
) -> Equation:
    """Tries higher orders until two in a row bring nothing."""
    drives = [i for i in range(n_y, samples.changes.shape[1]) if samples.changes[:, i].any()]
    affordable = max(len(samples.rows) // (tuning.SAMPLES_PER_PARAMETER * (1 + len(drives))), 1)
    orders = [order] if order else [n for n in tuning.ORDERS if n <= min(samples.lags, affordable, highest)]
    found: list[tuple[float, Equation]] = []
    equation = Equation(samples, output, ((output, 0),), np.array([_FIRST_POLE]), _FIRST_NOISE)
    windows = dict.fromkeys(drives, range(0))
    for n in orders:
        equation, windows = _of_order(n, equation, windows)
        found.append(_for_many_steps(equation))
        if len(found) - 1 - min(range(len(found)), key=lambda i: found[i][0]) >= 2:
            break
    return min(found, key=lambda pair: pair[0])[1]


def for_many_steps(equation: Equation) -> Equation:
    """Refitted under the noise that predicts best. The likeliest may care for the next step alone."""
    return _for_many_steps(equation)[1]


def _for_many_steps(equation: Equation) -> tuple[float, Equation]:
    process, load = equation.shape
    shapes = [
        shape for shape in SHAPES if (shape[0] in (0, process) and shape[1] <= load) or shape[1] == load
    ]
    fits = [equation.with_noise(shape).refitted(3) for shape in shapes]
    return min(((multi_step_score([fit]), fit) for fit in fits), key=lambda pair: pair[0])


def polished(equation: Equation) -> Equation:
    """As `for_many_steps`, but the noise that the fit assumes need not be the observer's."""
    fits = [equation, *(equation.with_noise(shape).refitted(4) for shape in SHAPES[::2])]
    best = min(
        (*fits, *(fit.with_noise(equation.shape) for fit in fits)), key=lambda e: multi_step_score([e])
    )
    return min(map(best.with_noise, SHAPES), key=lambda e: multi_step_score([e]))


def without_chance_tails(equation: Equation, n_y: int) -> Equation:
    """A drive that does not act through another drive's slow pole p has a zero there: B(p) = cᵀθ = 0.

    Fitted freely, the zero falls to either side of p, and the steady gain may come out with either sign. So
    unless its place earns the price of a parameter, θ −= cov(θ)·c·cᵀθ / (cᵀ·cov(θ)·c) puts it on the pole.
    """
    channels, lags = np.array(equation.terms).T
    pole = equation.poles[np.abs(equation.poles - 1).argmin()]
    if pole.imag or abs(pole - 1) > tuning.SLOW_ROOT or (channels < n_y).sum() > equation.order:
        return equation
    theta, paths = (
        equation.theta.copy(),
        [channels == drive for drive in np.unique(channels[channels >= n_y])],
    )
    by_chance = 0
    for path in paths:
        c, spread = pole.real ** -lags[path], equation.spread[path][:, path]
        residue, variance = c @ theta[path], c @ spread @ c
        if has_slow_root(roots(theta[path])) and residue**2 < tuning.PARAMETER_PRICE * variance:
            theta[path] -= spread @ c * residue / variance
            by_chance += 1
    return replace(equation, theta=theta) if 0 < by_chance < len(paths) else equation


def coupled(equation: Equation, n_y: int, order: int | None) -> list[Equation]:
    """`equation`, and then ever likelier ones in which the other outputs take part, by order."""
    samples, output, likelier = equation.samples, equation.output, [equation]
    drives = [i for i in range(n_y, samples.changes.shape[1]) if samples.changes[:, i].any()]
    for n in [order] if order else tuning.ORDERS:
        if n > samples.lags or tuning.SAMPLES_PER_PARAMETER * n * (n_y + len(drives)) > len(samples.rows):
            break
        others = [(i, lag) for i in range(n_y) if i != output for lag in range(n)]
        start = Equation(samples, output, equation.terms, equation.theta, _COUPLED_NOISE)
        found, _ = _of_order(n, start, _windows_of(equation, drives), others)
        if _criterion(found) < _criterion(likelier[-1]):
            likelier.append(found)
        elif n > 1:
            break
        else:
            likelier.append(equation)
    return likelier


def _windows_of(equation: Equation, drives: Sequence[int]) -> Windows:
    lags = {drive: [lag for channel, lag in equation.terms if channel == drive] for drive in drives}
    return {drive: range(at[0], at[-1] + 1) if at else range(0) for drive, at in lags.items()}


def _criterion(equation: Equation) -> float:
    return equation.deviance + price(equation.samples) * len(equation.terms)


def _of_order(
    n: int, equation: Equation, windows: Windows, others: Sequence[Term] = ()
) -> tuple[Equation, Windows]:
    fixed = [*((equation.output, lag) for lag in range(n)), *others]

    def terms(windows: Windows) -> list[Term]:
        return [*fixed, *((drive, lag) for drive, window in windows.items() for lag in window)]

    tried = []
    # A low order leaves errors that look like process noise, and a fit that starts from there stays there.
    for shape in sorted({equation.shape, SENSOR_NOISE}):
        found, at = equation.with_noise(shape), windows
        for round_ in range(3):
            before, at = at, _scan(found, fixed, at, n)
            if round_ and at == before:
                break
            found = found.refitted(4, terms(at))
        tried.append((found.with_likeliest_noise().refitted(2), at))
    equation, windows = min(tried, key=lambda pair: _criterion(pair[0]))

    # The scan holds the whitening fixed, which favours the dead time that it has. So look to either side.
    for drive in windows if len(windows) <= tuning.FEW_DRIVES else ():
        seen = {windows[drive]}
        for _ in range(4):
            start, stop = windows[drive].start, windows[drive].stop
            moved = [
                range(start + a, stop + b) for a, b in ((-1, -1), (1, 1), (-1, 0), (0, 1), (1, 0), (0, -1))
            ]
            options = [
                (equation.refitted(2, terms(windows | {drive: window})), windows | {drive: window})
                for window in moved
                if stop and window and window.start >= 0 and window.stop <= equation.samples.lags
                if window not in seen
            ]
            seen.update(moved)
            best = min([(equation, windows), *options], key=lambda pair: _criterion(pair[0]))
            if best[0] is equation:
                break
            equation, windows = best
    return equation, windows


def _scan(equation: Equation, fixed: Sequence[Term], windows: Windows, n: int) -> Windows:
    """Each drive's best window in turn, under the whitening of `equation`. An empty one is no effect."""
    samples, lags, windows = equation.samples, equation.samples.lags, dict(windows)
    if len(windows) > tuning.FEW_DRIVES and any(windows.values()):
        lags = min(lags, max(window.stop for window in windows.values()) + 2 * n + 2)
    bank = [*fixed, *((drive, lag) for drive in windows for lag in range(lags)), (equation.output, -1)]
    white = whiten(equation.factor, samples.columns(bank))
    gram = white.T @ white
    first = {drive: len(fixed) + i * lags for i, drive in enumerate(windows)}

    def left(kept: Sequence[int], added: Index) -> Array:
        """The criterion with the columns `kept` and each row of `added`."""
        columns = np.hstack([np.tile(kept, (len(added), 1)), added]).astype(int)
        right = gram[columns, -1]
        explained = (
            solve(gram[columns[:, :, None], columns[:, None]], right[..., None])[..., 0] * right
        ).sum(axis=1)
        return (
            np.log(np.maximum(gram[-1, -1] - explained, 1e-12 * gram[-1, -1] + 1e-300))
            + price(samples) * added.shape[1]
        )

    width = min(n + 1, lags)
    starts = np.arange(lags - width + 1)
    for sweep in range(1 + (len(windows) > 1)):
        for drive in windows:
            kept = [
                *range(len(fixed)),
                *(first[d] + lag for d in windows if d != drive for lag in windows[d]),
            ]
            scores = left(kept, first[drive] + starts[:, None] + np.arange(width))
            start = int(scores.argmin())
            absent = left(kept, np.zeros((1, 0), dtype=int))[0] < scores[start] - price(samples) * (
                width - 1.5
            )
            windows[drive] = (
                range(0) if absent and (sweep or len(windows) == 1) else range(start, start + width)
            )
    return windows
