"""Finds the actuators that are slower than their commands."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.curve_fit import Fit
from nzpc.model.fit import Samples
from nzpc.model.scoring import multi_step_score
from nzpc.model.slew import Slew, followed

_RATIO = 2.0  # between the rates that are tried at first


def fit_slew(fit: Fit, inputs: Sequence[int], recorded: Array) -> Slew:
    """A rate for each of `inputs` that earns one. `fit` has no curves, and its terms are kept."""
    old, n_y, rates = fit.equations[0].samples, len(fit.equations), dict(fit.slew.of)
    signals, starts = fit.signals.copy(), np.flatnonzero(old.ages == 0)

    def follow(i: int, rate: float) -> None:
        runs = np.split(recorded[:, n_y + i], starts[1:])
        signals[:, n_y + i] = np.concatenate([followed(run.tolist(), run[0], rate) for run in runs])

    def score(i: int, rate: float) -> float:
        follow(i, rate)
        samples = Samples(signals, old.ages, old.lags)
        equations = [e.refitted(3, samples=samples).with_likeliest_noise().refitted(1) for e in fit.equations]
        return min(n_y * multi_step_score(equations), 1e6)

    for i in inputs:
        rates.pop(i, None)
        largest = float(np.abs(np.diff(recorded[:, n_y + i]) * (old.ages[1:] > 0)).max())
        if found := _best_rate(partial(score, i), largest):
            rates[i] = found
        follow(i, found or largest)
    return Slew(rates)


def _best_rate(score: Callable[[float], float], largest_move: float) -> float | None:
    """Down from the `largest_move`, which changes nothing. Rates above the true one fit worse than none."""
    rate, worth, without = largest_move, tuning.CURVE_WORTH, score(largest_move)
    scores = {rate: without}
    while rate > tuning.SLOWEST_SLEW:
        rate /= _RATIO
        scores[rate] = score(rate)
    rate = min(scores, key=scores.__getitem__)
    if scores[rate] > without - worth / 2:
        return None
    found = minimize_scalar(score, bounds=(rate / _RATIO, rate * _RATIO), options={"xatol": rate / 100})
    return float(found.x) if found.fun < without - 2 * worth else None
