"""Chooses the model from the offline data: orders, dead times, coupling, slew rates and curves.

The likelihood finds the dead times for each order. Among those candidates the choice is by the error of
predictions from one to many steps ahead, with a price on each parameter.
"""

from collections.abc import Sequence

import numpy as np

from nzpc.arrays import Array, Index
from nzpc.episode import DataError, Episode
from nzpc.model import tuning
from nzpc.model.curve import Curve, Curves
from nzpc.model.curve_fit import Fit, fit_curves
from nzpc.model.equation_search import best_equation, coupled
from nzpc.model.fit import Equation, Samples
from nzpc.model.progress import report
from nzpc.model.scoring import multi_step_score
from nzpc.model.slew import Slew
from nzpc.model.slew_fit import fit_slew
from nzpc.settings import Settings


def identify(settings: Settings, episodes: Sequence[Episode]) -> Fit:
    """From scaled episodes. Raises DataError if they are too short, or give a model that no loop can hold."""
    search = _Search(settings, [_after_its_arrival(episode) for episode in episodes])
    prompt = search.linear(Slew(), {})
    # A slew rate can stand in for a curve, so each is judged with its curves.
    candidates = dict.fromkeys([prompt, search.with_slew(prompt)])
    fit = _best(*map(search.with_curves, candidates)).on_all_samples()
    if not fit.model.radius <= tuning.MOST_GROWTH:
        raise DataError(
            "the model of this data more than doubles in each tick. Shorten the period, or leave `order` out"
        )
    return fit


class _Search:
    def __init__(self, settings: Settings, episodes: Sequence[Episode]) -> None:
        self._settings, self._episodes, self._n_y = settings, episodes, len(settings.outputs)
        self._recorded, self._ages = (
            _signals(episodes),
            np.concatenate([np.arange(len(e) + 1) for e in episodes]),
        )
        self._lags = _lags_to_try(settings, self._ages, self._recorded[:, self._n_y :])
        values = [len(np.unique(column)) for column in self._recorded.T[: self._n_y + len(settings.inputs)]]
        varied = [i for i, count in enumerate(values) if count >= 2 * tuning.CURVE_KNOTS]
        self._outputs, self._inputs = (
            [i for i in varied if i < self._n_y],
            [i for i in varied if i >= self._n_y],
        )

    def linear(self, slew: Slew, curves: dict[int, Curve]) -> Fit:
        """The orders, dead times and coupling between the given curves."""
        signals, order = _signals([slew.as_felt(e) for e in self._episodes]), self._settings.order
        samples = Samples(Curves(curves).apply(signals), self._ages, self._lags)
        each = []
        for i, output in enumerate(self._settings.outputs):
            report(f"the order and dead times of {output.name}")
            apart = best_equation(samples, self._n_y, i, order)
            each.append(coupled(apart, self._n_y, order) if self._n_y > 1 else [apart])
        plain, *by_order = (
            Fit(signals, [equations[: n + 1][-1] for equations in each], curves, slew)
            for n in range(max(map(len, each)))
        )
        joined = _best(plain, *by_order)
        return joined if joined.score < plain.score - tuning.CURVE_WORTH / 2 else plain

    def rough(self) -> list[Equation]:
        samples = Samples(self._recorded, self._ages, self._lags)
        return [best_equation(samples, self._n_y, i, None, tuning.ROUGH_ORDER) for i in range(self._n_y)]

    def with_slew(self, fit: Fit) -> Fit:
        for _ in range(2):  # the first fit took a slow actuator for lags and dead time, which blurs its rate
            report("slow actuators")
            if not (slew := fit_slew(fit, [i - self._n_y for i in self._inputs], self._recorded)).of:
                break
            before, fit = fit, _best(fit, self.linear(slew, {}))
            if fit is before:
                break
        return fit

    def with_curves(self, straight: Fit) -> Fit:
        report("curves")
        choices = dict.fromkeys(map(tuple, (self._inputs, self._outputs, self._outputs + self._inputs)))
        fits = [fit_curves(straight, channels) for channels in choices if channels]
        if not (fits := [fit for fit in fits if fit.curves]):
            return straight
        # The straight fit's order and dead times stand in for a curve, and may hide all that it is worth.
        curved = _best(*fits)
        again = fit_curves(self.linear(straight.slew, curved.curves), list(curved.curves))
        curved = again if _curves_win(again, curved, again) else curved
        return curved if _curves_win(curved, straight, straight) else straight


def _curves_win(fit: Fit, rival: Fit, control: Fit) -> bool:
    """A new search, or a curve's own fit, also improves the rest. The curves must not get that credit, so
    they have to beat `control` too, fitted in the same way without any.
    """
    return fit.score < rival.score and fit.score < fit_curves(control, []).score


def first_fit(n_y: int, episode: Episode) -> Fit:
    """A quick fit with no curves, for a scaled episode before which the drives stood still.

    That past lets it look for a dead time of most of the episode. Raises DataError if it is too short.
    """
    if len(episode) < tuning.LEAST_SAMPLES:
        raise DataError("the data is too short")
    lags, order = min(int(tuning.FIRST_DELAYS * len(episode)), tuning.LONGEST_DELAY), tuning.ROUGH_ORDER
    signals = np.pad(_signals([episode]), ((lags - order, 0), (0, 0)), "edge")
    samples = Samples(signals, np.arange(len(signals)), lags)
    return Fit(signals, [best_equation(samples, n_y, i, None, order) for i in range(n_y)], {}, Slew())


def rough_score(settings: Settings, episodes: Sequence[Episode]) -> float:
    """Of a quick fit with no curves or coupling. Raises DataError if the scaled episodes are too short."""
    return multi_step_score(_Search(settings, most_telling(episodes, 0)).rough())


def _signals(episodes: Sequence[Episode]) -> Array:
    return np.vstack(
        [np.hstack([e.y, np.pad(np.hstack([e.u, e.d]), ((0, 1), (0, 0)), "edge")]) for e in episodes]
    )


def _best(*fits: Fit) -> Fit:
    return min(fits, key=lambda fit: fit.score)


def _after_its_arrival(episode: Episode) -> Episode:
    """Without the first ticks of a rig that comes by itself from far outside the range that it then keeps to.

    It may behave quite otherwise out there, and a few such ticks would outweigh all the rest.
    """
    y = episode.y
    if len(episode) < tuning.ARRIVAL_SAMPLES or np.ptp(episode.u[: tuning.UNMOVED], axis=0).any():
        return episode
    later = y[int(tuning.ARRIVAL_SHARE * len(y)) :]
    outside, width = np.abs(y - y.clip(later.min(axis=0), later.max(axis=0))), np.ptp(later, axis=0)
    arrives = ((outside[0] > width) & (outside[tuning.UNMOVED] < tuning.ARRIVING * outside[0])).any()
    first, drives = int(outside.any(axis=1).argmin()), np.hstack([episode.u, episode.d])
    # A step test may have its one large move there.
    if arrives and (np.ptp(drives[: first + 1], axis=0) <= np.ptp(drives[first:], axis=0)).all():
        return Episode(y[first:], episode.u[first:], episode.d[first:])
    return episode


def most_telling(episodes: Sequence[Episode], values: int = tuning.MOST_VALUES) -> list[Episode]:
    """So much of the episodes that any length of data takes a bounded time to fit."""
    first, piece = episodes[0], tuning.PIECE
    most = max(
        values // (first.y.shape[1] + first.u.shape[1] + first.d.shape[1]), tuning.FEWEST_PIECES * piece
    )
    if sum(map(len, episodes)) <= most:
        return [episode for episode in episodes if len(episode)]
    pieces = [
        Episode(e.y[k : k + piece + 1], e.u[k : k + piece], e.d[k : k + piece])
        for e in episodes
        for k in range(0, len(e), piece)
    ]
    ranks = np.argsort([-np.hstack([e.u, e.d]).std(axis=0).sum() for e in pieces], kind="stable")
    room = np.cumsum([len(pieces[i]) for i in ranks]) <= most
    return [pieces[i] for i in np.sort(ranks[room])]


def _lags_to_try(settings: Settings, ages: Index, drives: Array) -> int:
    """As far back as can be looked while keeping most of the samples, and some of the drives' moves."""
    least = settings.order or 1
    count = int((ages >= least + settings.horizon - 1).sum())
    if min(count, (ages > least).sum()) < tuning.LEAST_SAMPLES:
        raise DataError(
            f"the data is too short: it has {count} unbroken stretches of "
            f"{least + settings.horizon} samples (order + horizon), and {tuning.LEAST_SAMPLES} are needed. "
            "Record more, or shorten the horizon"
        )
    enough = max(tuning.KEPT_SAMPLES * (ages > least).sum(), tuning.LEAST_SAMPLES)
    most = max(least, tuning.ORDERS[-1]) + tuning.LONGEST_DELAY
    moves = np.bincount(ages[1:], np.square(np.diff(drives, axis=0)).sum(axis=1) * (ages[1:] > 0)).cumsum()
    late = int(np.searchsorted(moves, (1 - tuning.KEPT_MOVES) * moves[-1], "right")) - 1
    most = min(most, max(late, least, tuning.ORDERS[-1]))
    return max(lags for lags in range(least, most + 1) if (ages > lags).sum() >= enough)
