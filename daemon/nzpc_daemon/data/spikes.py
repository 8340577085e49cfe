"""Finds the cells that hold a glitch or an error code in place of a value.

A spike is a reading that jumps away and comes back, by far more than the signal otherwise moves, and that the
other channels don't account for. In doubt, a cell is kept.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nzpc.arrays import Array
from nzpc_daemon.data.layout import Channel, Indices, Layout, Mask, Table, each_line
from nzpc_daemon.data.pulses import false_pulses

Span = tuple[int, int]  # the start and stop of a slice

_CODES = (
    -99999,
    -9999.9,
    -9999,
    -999.9,
    -999.25,
    -999,
    -127,
    9999,
    9999.9,
    99999,
    -3276.8,
    3276.7,
    -32768,
    32767,
    65535,
)
_LEAST_MOVES = 15  # from which to tell how a signal moves
_JUMP = 6.0  # times the move that nine in ten stay under
_ALONE = 4.0  # times the moves around it
_AROUND = 8  # rows on either side
_WIDEST = 3  # rows, unless the value is stuck
_LONGEST_DELAY = 32  # rows
_UNDRIVEN = 2.5  # times what the other channels explain of it
_TRIFLE = 0.01  # of the range: a jump under this is kept, however clean the signal
_FAILED_PROBE = (0, 85)  # readings that may also be true
_REFITS = 8
_MOST_FITTED = 5_000  # rows


def without_spikes(table: Table, layout: Layout, notes: list[str]) -> Table:
    values, sensors = table.values.copy(), len(layout.sensors)
    for i, channel in enumerate(layout.channels):
        wrong = _codes(values[:, i]) if i < layout.readings else _beyond_limits(values[:, i], channel)
        values[wrong, i] = np.nan
    run = np.r_[0, np.cumsum(~_follows(table))]
    for i in range(layout.readings):
        known = np.flatnonzero(np.isfinite(values[:, i]))
        for first, last in _spikes(values, known, i, sensors, np.diff(run[known]) == 0):
            values[known[first:last], i] = np.nan
    # A device that does not answer may be logged as a whole row of zeros.
    values[np.isnan(values[:, :sensors]).any(axis=1) & (table.values == 0).all(axis=1)] = np.nan
    for i in range(layout.readings, len(layout.channels)):
        values[false_pulses(values[:, :sensors], values[:, sensors:], i - sensors, np.diff(run) == 0), i] = (
            np.nan
        )
    found = np.isnan(values) & ~np.isnan(table.values)
    for i in np.flatnonzero(found.any(axis=0)).tolist():
        cells = found[:, i]
        first, count = table.values[cells, i][0], int(cells.sum())
        what = f"a spike of {first:g}" if count == 1 else f"{count:,} spikes (the first is {first:g})"
        notes.append(f"left out {what} in {layout.columns[i]}, on {each_line(table.lines[cells, i])}")
    return replace(table, values=values, bad=table.bad | found)


def _follows(table: Table) -> Mask:
    """Whether each row is followed by the next, with no long pause."""
    steps, together = np.diff(table.time), table.together
    return together & (steps <= 10 * np.median(steps[together])) if together.any() else together


def _codes(values: Array) -> Mask:
    """What probes and loggers write for no value, where that lies far from all else."""
    coded = np.isin(values, _CODES) | (np.abs(values) >= 1e30)
    rest = values[~coded & np.isfinite(values)]
    if not coded.any() or len(np.unique(rest)) < 3:
        return np.zeros_like(coded)
    low, high = np.quantile(rest, [0.01, 0.99])
    return coded & (np.abs(values - values.clip(low, high)) > high - low)


def _beyond_limits(values: Array, actuator: Channel) -> Mask:
    """An actuator may jump as it likes, but not, once in a while, to far beyond its limits."""
    low, high = np.nanquantile(values, [0.05, 0.95], method="nearest")
    low, high = min(low, actuator.min), max(high, actuator.max)
    return np.abs(values - values.clip(low, high)) > (high - low) / 2


def _spikes(values: Array, known: Indices, column: int, sensors: int, joined: Mask) -> list[Span]:
    """Slices of `known`, the rows in which the column has a value."""
    signal = values[known, column]
    moves = np.diff(signal) * joined
    if np.count_nonzero(moves) < _LEAST_MOVES:
        return []
    # A sensor follows the drives, and the sensors follow a disturbance.
    others, direction = (values[:, sensors:], -1) if column < sensors else (values[:, :sensors], 1)
    driven = _driven(moves, known[1:], others, direction) * joined
    low, high = np.quantile(signal, [0.02, 0.98])
    found = set[Span]()
    harmless = _UNDRIVEN * np.abs(driven - _running_median(driven)) + _TRIFLE * max(
        high - low, np.ptp(driven)
    )
    # On a quick rig only the second shows a spike. It also holds the fit's errors, so it has to be larger.
    for rest, least in ((moves, _JUMP), (moves - driven, 2 * _JUMP)):
        surprise = (rest - _running_median(rest)) * joined
        # A coarse or slow sensor often stands still, which says nothing of how far it goes when it moves.
        usual = max(np.quantile(np.abs(surprise[moves != 0]), 0.9), np.abs(moves[moves != 0]).min())
        size = np.abs(surprise)
        jumps = np.flatnonzero((size > least * usual) & (size > harmless) & (np.abs(moves) > size / 2))
        found.update(_excursions(signal, surprise, jumps, joined))
        found.update(_ends(signal, moves, jumps, joined, high - low))
    if column >= sensors:  # a disturbance may well come in pulses, though hardly far beyond its range
        return [(a, b) for a, b in found if abs(signal[a] - signal[a].clip(low, high)) > high - low]
    return list(found)


def _running_median(moves: Array) -> Array:
    return np.median(sliding_window_view(np.pad(moves, 3, mode="reflect"), 7), axis=1)


def _excursions(signal: Array, surprise: Array, jumps: Indices, joined: Mask) -> Iterator[Span]:
    """A jump away, and a later one that undoes it. Move k leads from value k to the next."""
    sizes, done = np.abs(surprise), -1
    rests = np.mean(np.diff(signal) == 0) > 0.3  # so a value that stands still need not be stuck
    for n, away in enumerate(jumps):
        for back in jumps[n + 1 : n + 1 + _WIDEST] if away > done else ():
            inside, height = signal[away + 1 : back + 1], min(sizes[away], sizes[back])
            if len(inside) <= _WIDEST:
                undone = abs(surprise[away : back + 1].sum()) < height / 3
            else:
                stuck = (
                    len(inside) < len(signal) / 4
                    and not np.ptp(inside)
                    and (inside[0] in _FAILED_PROBE or not rests)
                )
                undone = stuck and abs(signal[back + 1] - signal[away]) < height
            around = np.r_[sizes[max(away - _AROUND, 0) : away], sizes[back + 1 : back + 1 + _AROUND], 0]
            if undone and joined[away:back].all() and height > _ALONE * np.quantile(around, 0.7):
                done = back
                yield away + 1, back + 1
                break


def _ends(signal: Array, moves: Array, jumps: Indices, joined: Mask, span: float) -> Iterator[Span]:
    """The first or last value of a run has one neighbour. Its jump counts only in a signal that is slow."""
    largest = np.quantile(np.abs(moves[moves != 0]), 0.95)
    if largest > span / 3:
        return
    bounds = np.r_[0, np.flatnonzero(~joined) + 1, len(signal)]
    large = set(jumps[np.abs(moves[jumps]) > _JUMP * largest].tolist())
    for start, stop in pairwise(bounds.tolist()) if large else ():
        for edge, inner, value in ((start, start + 1, start), (stop - 2, stop - 3, stop - 1)):
            if stop - start > 3 and edge in large and abs(moves[inner]) < abs(moves[edge]) / (2 * _ALONE):
                yield value, value + 1


def _driven(moves: Array, rows: Indices, others: Array, direction: int) -> Array:
    """The part of each move that those of the other channels explain, by a robust finite impulse response.

    Move k ends in `rows[k]`. The others' moves are taken from there backwards (−1) or onwards (1).
    """
    lags = direction * np.arange(min(_LONGEST_DELAY, max(len(moves) // (5 * others.shape[1]), 2)) + 1)
    theirs = np.pad(
        np.nan_to_num(np.diff(others, axis=0, prepend=others[:1])), ((_LONGEST_DELAY,) * 2, (0, 0))
    )
    theirs /= np.abs(theirs).max(axis=0).clip(min=1e-300)
    # Of a long file, an even sample and the largest moves.
    at = np.union1d(
        np.arange(0, len(moves), 1 + len(moves) // _MOST_FITTED), np.argsort(-np.abs(moves))[:_MOST_FITTED]
    )
    regressors = theirs[rows[at, None] + _LONGEST_DELAY + lags].reshape(len(at), -1)
    trust = np.ones(len(at))
    for _ in range(_REFITS):  # Huber's weights
        gram = regressors.T @ (trust[:, None] * regressors)
        weights = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), regressors.T @ (trust * moves[at]))
        errors = np.abs(moves[at] - regressors @ weights)
        trust = 1 / np.maximum(errors / max(np.quantile(errors, 0.8), 1e-9 * errors.max(), 1e-300), 1)
    response = weights.reshape(len(lags), -1)
    driven = np.zeros(len(moves))
    for lag, gains in zip(lags, response, strict=True):
        driven += (theirs @ gains)[rows + _LONGEST_DELAY + lag]
    return driven
