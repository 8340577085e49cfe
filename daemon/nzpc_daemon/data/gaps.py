"""Fills the cells that were not logged for want of a change, and short gaps."""

from dataclasses import replace

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array
from nzpc_daemon.data.layout import Indices, Layout, Mask, Table
from nzpc_daemon.data.text import MAX_ROWS, SHORTEN

BRIDGED = 1.1  # periods between two values, at most
_NEIGHBOURS, _LONGEST_DELAY, _MOST_FITTED = 2, 32, 5_000  # rows
_LONGEST_SILENCE = 30  # periods, or usual intervals, without any row: the logger was off


def with_held_values(table: Table, layout: Layout, period: float, notes: list[str]) -> tuple[Table, bool]:
    """Repeats the values of channels that are logged only on change. Also says whether rows were added."""
    together, steps = table.together, np.diff(table.time)
    if not together.any():
        return table, False
    interval = float(np.quantile(steps[together], 0.1, method="lower"))
    alive = together & (steps <= _LONGEST_SILENCE * max(period, float(np.median(steps[together]))))
    run, values = np.r_[0, np.cumsum(~alive)], table.values.copy()
    held = np.zeros(len(layout.channels), dtype=bool)
    for i in range(len(held)):
        logged = np.flatnonzero(table.filled[:, i])
        if len(logged) < len(values):
            skips = (np.diff(logged) > 1) & (np.diff(run[logged]) == 0)
            changes = np.diff(values[logged, i])
            if i < len(layout.sensors):
                held[i] = _rests(changes[:, None], skips)
            elif i >= layout.readings or not _is_sampled(table.time[logged], period):
                held[i] = _is_set(changes, np.r_[skips, logged[-1] < len(values) - 1])
        if held[i]:
            latest = _latest(logged, len(values))
            values[:, i] = np.where((latest >= 0) & (run[latest] == run), values[latest, i], np.nan)
    if held.any():
        names = ", ".join(column for column, on in zip(layout.columns, held, strict=True) if on)
        notes.append(f"held the values of {names}, which are logged only when they change")
    table = replace(table, values=values)
    silent = alive & (steps > 1.5 * min(interval, period))
    at_a_fixed_rate = interval > BRIDGED * period and np.mean(steps[alive] < 1.5 * interval) > 0.5
    if at_a_fixed_rate or not silent.any():
        return table, False
    sensors = len(layout.sensors)
    if not (held[:sensors].all() or _rests(np.diff(values, axis=0)[alive], silent[alive], sensors)):
        return table, False
    if not held.any():
        notes.append("held the values between rows, which are logged only when something changes")
    return _with_rows(table, np.where(silent, steps, 0), min(max(interval, period / 10), period)), True


def _rests(changes: Array, skips: Mask, sensors: int = 1) -> bool:
    """Whether sensors skip only while they rest. Few entries then repeat, and a skip ends with a small step.

    Where readings were lost instead, the step over a gap is larger than most.
    """
    known = np.isfinite(changes).all(axis=1)
    sizes, skips = np.abs(changes[known]), skips[known]
    if skips.sum() < 3 or np.mean(~sizes.any(axis=1)) > 0.1:
        return False
    sizes = sizes[:, :sensors]
    least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    return bool(np.mean((sizes[skips] <= 2.2 * least).all(axis=1)) > 0.6)


def _is_set(changes: Array, skips: Mask) -> bool:
    """Whether a drive is logged when it is set. A few repeats are a logger's sign of life."""
    return bool(skips.mean() > 0.6 or (skips.mean() > 0.2 and (changes == 0).sum() <= 0.1 * len(changes)))


def _is_sampled(time: Array, period: float) -> bool:
    return len(time) > 2 and bool(np.median(np.diff(time)) <= BRIDGED * period)


def _latest(marked: Indices, rows: int) -> Indices:
    """For each row, the last marked one up to it, or −1."""
    return np.r_[-1, marked][np.searchsorted(marked, np.arange(rows), side="right")]


def _with_rows(table: Table, silences: Array, interval: float) -> Table:
    """Repeats each row through the silence after it, about every `interval`."""
    copies = np.maximum(np.round(np.r_[silences, 0] / interval), 1)
    if copies.sum() > 2 * MAX_ROWS:
        raise DataError(
            f"spans more than the limit of {MAX_ROWS:,} rows, once its values are held; {SHORTEN}"
        )
    rows = np.repeat(np.arange(len(copies)), copies.astype(int))
    within = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
    longer = table.take(rows)
    return replace(longer, time=longer.time + within * (np.r_[silences, 0] / copies)[rows])


def bridged(table: Table, layout: Layout, period: float, notes: list[str]) -> Table:
    """Readings are interpolated over a gap of up to a period, and actuators are held.

    A lone bad cell is estimated too, because a split would cost all the predictions that span it.
    """
    run, time, values = np.r_[0, np.cumsum(~table.together)], table.time, table.values.copy()
    for i in reversed(range(len(layout.channels))):  # the drives first
        column = values[:, i]
        known, holes = np.flatnonzero(np.isfinite(column)), np.flatnonzero(np.isnan(column))
        place = np.searchsorted(known, holes)
        inner = (place > 0) & (place < len(known))
        holes, before, after = holes[inner], known[place[inner] - 1], known[place[inner]]
        span, rise = time[after] - time[before], column[after] - column[before]
        short = (run[before] == run[after]) & (span <= BRIDGED * period)
        lone = (
            (run[before] == run[after])
            & ~short
            & table.bad[holes, i]
            & (after - before == 2)
            & (span < 2.5 * period)
        )
        if lone.any() and i >= len(layout.sensors):
            lone &= np.abs(rise) <= 3 * np.median(np.abs(np.diff(column[known])))  # not at a step
        fill = short | lone
        share = (time[holes] - time[before])[fill] / span[fill] if i < layout.readings else 0.0
        column[holes[fill]] = column[before[fill]] + share * rise[fill]
        if lone.any() and i < len(layout.sensors):
            steady = table.together & (np.diff(time) < 1.5 * period)
            column[holes[lone]] = _estimates(column, values[:, len(layout.sensors) :], holes[lone], steady)
    if count := int((np.isnan(table.values) & ~np.isnan(values)).sum()):
        notes.append(f"filled {count:,} cell{'s' * (count > 1)} from the values around")
    return replace(table, values=values)


def _estimates(signal: Array, drives: Array, holes: Indices, joined: Mask) -> Array:
    """Least squares on the readings to both sides and on the drives, or NaN where those are not there.

    It sees more than a prediction does, so its error is smaller than those that the tube has to hold anyway.
    """
    lags = min(_LONGEST_DELAY, len(signal) // (10 * drives.shape[1]))
    near = np.r_[-_NEIGHBOURS:0, 1 : _NEIGHBOURS + 1]
    run = np.r_[0, np.cumsum(~joined)]

    def regressors(rows: Indices) -> Array:
        around, past = (
            (rows[:, None] + k).clip(0, len(signal) - 1) for k in (near, np.arange(-lags, _NEIGHBOURS))
        )
        whole = (run[around[:, 0]] == run[around[:, -1]]) & (around == rows[:, None] + near).all(axis=1)
        return np.column_stack(
            [np.where(whole, 1, np.nan), signal[around], drives[past].reshape(len(rows), -1)]
        )

    rows = np.setdiff1d(np.arange(0, len(signal), 1 + len(signal) // _MOST_FITTED), holes)
    samples = np.column_stack([regressors(rows), signal[rows]])
    samples = samples[np.isfinite(samples).all(axis=1)]
    if len(samples) < 4 * samples.shape[1]:
        return np.full(len(holes), np.nan)
    weights = np.linalg.lstsq(samples[:, :-1], samples[:, -1])[0]
    estimates = np.concatenate(
        [regressors(part) @ weights for part in np.array_split(holes, 1 + len(holes) // _MOST_FITTED)]
    )
    return np.where((np.nanmin(signal) <= estimates) & (estimates <= np.nanmax(signal)), estimates, np.nan)
