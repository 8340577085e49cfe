"""Puts the rows of a table in order, with one row for each time."""

from dataclasses import replace

import numpy as np

from nzpc import DataError
from nzpc_daemon.data.layout import Layout, Table, some_lines

_MOST_DISORDER = 0.1  # the share of rows whose time may stand still or go back
_MOST_RESTARTS = 10
_STANDSTILL = 5  # times the rows that usually share a stamp
_SCAN = 0.2  # of the time between a channel's values: what follows sooner belongs to the same scan


def while_the_clock_runs(table: Table, notes: list[str]) -> Table:
    """Without the rows of a clock that starts late or is paused. The first and last of them still count."""
    standing = np.zeros(len(table.time), dtype=bool)
    for cells in map(np.flatnonzero, table.filled.T):
        moves = np.diff(table.time[cells], prepend=np.nan, append=np.nan) != 0
        lengths = np.diff(np.flatnonzero(moves))
        if len(lengths) > 2:
            long = np.repeat(lengths > _STANDSTILL * np.median(lengths), lengths)
            standing[cells[long & ~moves[:-1] & ~moves[1:]]] = True
    if not standing.any():
        return table
    notes.append(f"left out {some_lines(table.lines[standing, 0])}, where the clock stands still")
    return table.take(~standing)


def in_order(table: Table, notes: list[str]) -> Table:
    """Oldest first, and without copies."""
    whole = np.nan_to_num(np.column_stack([table.time, table.episode, table.values]), nan=np.inf)
    repeated = np.r_[False, (whole[1:] == whole[:-1]).all(axis=1)]
    if repeated.any():
        notes.append(f"left out {some_lines(table.lines[repeated, 0])}, as a copy of the row above")
        table = table.take(~repeated)
    steps, together = np.diff(table.time), np.diff(table.episode) == 0
    if (steps[together] < 0).sum() > (1 - _MOST_DISORDER) * together.sum():
        notes.append("read from the bottom up, as its newest row comes first")
        table, steps, together = table.take(np.arange(len(table.time))[::-1]), -steps[::-1], together[::-1]
    for wrong, problem in (
        (steps == 0, "repeats, on {}; its stamps are too coarse, so save them with seconds and fractions"),
        (steps < 0, "goes backwards, on {}; sort the rows by time, or add an `episode` column"),
    ):
        found = table.lines[1:, 0][together & wrong]
        if len(found) > _MOST_DISORDER * together.sum() + 1 or 0 < len(found) == together.sum():
            raise DataError(f"its time {problem.format(some_lines(found))}")
    return table


def is_scattered(table: Table) -> bool:
    """Whether the channels are logged on separate rows."""
    filled = np.isfinite(table.values)
    return bool(filled.mean(axis=0).max() < 0.9 and filled.all(axis=1).mean() < 0.01)


def gathered(table: Table, layout: Layout, period: float) -> Table:
    """Values that were logged one to a row, with those of each scan of the channels on one."""
    table = _with_restarts(table.take(table.filled.any(axis=1) & np.isfinite(table.time)))
    table = table.take(np.lexsort((table.time, table.episode)))
    filled = table.filled
    intervals = [np.diff(table.time[cells]) for cells in filled.T]
    interval = min([period, *(np.median(steps[steps > 0]) for steps in intervals if (steps > 0).any())])
    for reach in (_SCAN * interval, 0.0):
        first = np.r_[True, (np.diff(table.time) > reach) | (np.diff(table.episode) != 0)]
        if np.max(table.time[np.r_[first[1:], True]] - table.time[first]) <= 0.7 * interval:
            break
    scan, result = np.cumsum(first) - 1, table.take(first)
    for i, (column, cells) in enumerate(zip(layout.columns, filled.T, strict=True)):
        rivals = (
            (np.diff(table.time[cells]) == 0)
            & (np.diff(table.values[cells, i]) != 0)
            & (np.diff(scan[cells]) == 0)
        )
        if rivals.sum() > _MOST_DISORDER * cells.sum() + 1:
            raise DataError(
                f'has several values of "{column}" for one time, '
                f"on {some_lines(table.lines[cells, i][1:][rivals])}; "
                "export one series for each tag, with stamps that have seconds and fractions"
            )
        for name in ("values", "bad", "lines"):
            getattr(result, name)[scan[cells], i] = getattr(table, name)[cells, i]
    return result


def _with_restarts(table: Table) -> Table:
    """Where each channel's clock goes back, as when summer time ends, sorting would mix two runs."""
    filled = table.filled
    back = [np.diff(table.time[cells]) < 0 for cells in filled.T]
    counts = {int(steps.sum()) for steps in back}
    if len(counts) > 1 or not 0 < min(counts) <= min(_MOST_RESTARTS, _MOST_DISORDER * min(map(len, back))):
        return table
    episode = table.episode * (_MOST_RESTARTS + 1)
    runs = np.zeros(len(episode))
    for cells, steps in zip(filled.T, back, strict=True):
        runs[cells] = np.r_[0, np.cumsum(steps)]
    # The same stretch of time twice over is two series under one tag.
    stamps = table.time[filled[:, 0]]
    return table if len(np.unique(stamps)) <= 0.55 * len(stamps) else replace(table, episode=episode + runs)
