"""Chooses the model from the offline data: orders, dead times, coupling, slew rates and curves.

The likelihood finds the dead times for each order. Among those candidates the choice is by the error of
predictions from one to many steps ahead, with a price on each parameter.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import DataError, Episode
from nzpc.model import tuning
from nzpc.model.curve import Curve, Curves
from nzpc.model.curve_fit import Fit, fit_curves
from nzpc.model.equation_search import best_equation, coupled
from nzpc.model.fit import Index, Samples
from nzpc.model.slew import Slew
from nzpc.model.slew_fit import fit_slew
from nzpc.settings import Settings

LEAST_SAMPLES = 20
_MOST_VALUES = 24_000  # ticks times channels; of more, the stretches in which the drives move most are used
_STRETCH = 500


def identify(settings: Settings, episodes: Sequence[Episode]) -> Fit:
    """From scaled episodes. Raises DataError if they are too short."""
    n_y, episodes = len(settings.outputs), [_after_its_arrival(episode) for episode in episodes]
    ages = np.concatenate([np.arange(len(e) + 1) for e in episodes])

    def signals_with(slew: Slew) -> Array:
        felt = map(slew.as_felt, episodes)
        return np.vstack(
            [np.hstack([e.y, np.pad(np.hstack([e.u, e.d]), ((0, 1), (0, 0)), "edge")]) for e in felt]
        )

    recorded = signals_with(Slew())
    lags = _lags_to_try(settings, ages, recorded[:, n_y:])

    def searched(slew: Slew, curves: dict[int, Curve]) -> Fit:
        signals = signals_with(slew)
        samples = Samples(Curves(curves).apply(signals), ages, lags)
        equations = [best_equation(samples, n_y, i, settings.order) for i in range(n_y)]
        apart = Fit(signals, equations, curves, slew)
        if n_y == 1:
            return apart
        together = replace(apart, equations=[coupled(e, n_y, settings.order) for e in equations])
        return together if together.score < apart.score - tuning.CURVE_WORTH / 2 else apart

    varied = [
        i
        for i in range(n_y + len(settings.inputs))
        if len(np.unique(recorded[:, i])) >= 2 * tuning.CURVE_KNOTS
    ]
    outputs, inputs = [i for i in varied if i < n_y], [i for i in varied if i >= n_y]

    def with_curves(straight: Fit) -> Fit:
        options = [fit_curves(straight, channels) for channels in (inputs, outputs, varied) if channels]
        # Fitting a curve also improves the rest of a fit, for which the curve must not get the credit.
        curved = _best(straight, fit_curves(straight, []), *options)
        if not curved.curves:
            return straight
        return _best(curved, fit_curves(searched(straight.slew, curved.curves), list(curved.curves)))

    prompt = slow = searched(Slew(), {})
    for _ in range(2):  # the first fit took a slow actuator for lags and dead time, which blurs its rate
        if not (slew := fit_slew(slow, [i - n_y for i in inputs], signals_with)).of:
            break
        slow = _best(slow, searched(slew, {}))
    # A slew rate can stand in for a curve, so each is judged with its curves.
    return _best(*map(with_curves, dict.fromkeys([prompt, slow]))).on_all_samples()


def first_fit(n_y: int, episode: Episode) -> Fit:
    """A quick fit with no curves, for a scaled episode before which the drives stood still.

    That past lets it look for a dead time of most of the episode. Raises DataError if it is too short.
    """
    if len(episode) < LEAST_SAMPLES:
        raise DataError("the data is too short")
    signals = np.hstack([episode.y, np.pad(np.hstack([episode.u, episode.d]), ((0, 1), (0, 0)), "edge")])
    lags, order = min(len(episode) * 2 // 3, tuning.LONGEST_DELAY), 3
    signals = np.pad(signals, ((lags - order, 0), (0, 0)), "edge")
    samples = Samples(signals, np.arange(len(signals)), lags)
    return Fit(signals, [best_equation(samples, n_y, i, None, order) for i in range(n_y)], {}, Slew())


def _best(*fits: Fit) -> Fit:
    return min(fits, key=lambda fit: fit.score)


def _after_its_arrival(episode: Episode) -> Episode:
    """Without the first ticks of a rig that comes by itself from far outside the range that it then keeps to.

    It may behave quite otherwise out there, and a few such ticks would outweigh all the rest.
    """
    y, waited = episode.y, tuning.PROBE_WAIT // 2
    if len(episode) < 5 * LEAST_SAMPLES or np.ptp(episode.u[:waited], axis=0).any():
        return episode
    later = y[len(y) // 4 :]
    outside, width = np.abs(y - y.clip(later.min(axis=0), later.max(axis=0))), np.ptp(later, axis=0)
    arrives = ((outside[0] > width) & (outside[waited] < 0.9 * outside[0])).any()
    first, drives = int(outside.any(axis=1).argmin()), np.hstack([episode.u, episode.d])
    # A step test may have its one large move there.
    if arrives and (np.ptp(drives[: first + 1], axis=0) <= np.ptp(drives[first:], axis=0)).all():
        return Episode(y[first:], episode.u[first:], episode.d[first:])
    return episode


def most_telling(episodes: Sequence[Episode]) -> list[Episode]:
    """So much of the episodes that any length of data takes a bounded time to fit."""
    first = episodes[0]
    most = max(_MOST_VALUES // (first.y.shape[1] + first.u.shape[1] + first.d.shape[1]), 3 * _STRETCH)
    if sum(map(len, episodes)) <= most:
        return [episode for episode in episodes if len(episode)]
    pieces = [
        Episode(e.y[k : k + _STRETCH + 1], e.u[k : k + _STRETCH], e.d[k : k + _STRETCH])
        for e in episodes
        for k in range(0, len(e), _STRETCH)
    ]
    ranks = np.argsort([-np.hstack([piece.u, piece.d]).std(axis=0).sum() for piece in pieces], kind="stable")
    room = np.cumsum([len(pieces[i]) for i in ranks]) <= most
    return [pieces[i] for i in np.sort(ranks[room])]


def _lags_to_try(settings: Settings, ages: Index, drives: Array) -> int:
    """As far back as can be looked while keeping most of the samples, and some of the drives' moves."""
    least = settings.order or 1
    count = int((ages >= least + settings.horizon - 1).sum())
    if min(count, (ages > least).sum()) < LEAST_SAMPLES:
        raise DataError(
            f"the data is too short: it has {count} unbroken stretches of "
            f"{least + settings.horizon} samples (order + horizon), and {LEAST_SAMPLES} are needed. "
            "Record more, or shorten the horizon"
        )
    enough = max(0.75 * (ages > least).sum(), LEAST_SAMPLES)
    most = max(least, tuning.ORDERS[-1]) + tuning.LONGEST_DELAY
    moves = np.bincount(ages[1:], np.square(np.diff(drives, axis=0)).sum(axis=1) * (ages[1:] > 0)).cumsum()
    most = min(most, max(int(np.searchsorted(moves, 0.9 * moves[-1], "right")) - 1, least, tuning.ORDERS[-1]))
    return max(lags for lags in range(least, most + 1) if (ages > lags).sum() >= enough)
