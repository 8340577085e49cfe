"""Fewer rows for the same time: they are merged in bins whose width grows with their age."""

import numpy as np

from nzpc.arrays import Array


def thinned(
    given: Array | list[list[float | None]],
    most: int,
    max_age: float,
    lowest: slice,
    highest: slice,
    mean: slice,
) -> Array:
    """Column 0 is the time, and a row with nothing else marks a gap.

    A bin has the values of its first row, except in the columns that take its `lowest`, `highest` or `mean`.
    """
    rows = np.asarray(given, float)
    rows = rows[rows[:, 0] >= rows[-1, 0] - max_age]
    gap = np.isnan(rows[:, 1:]).all(axis=1)
    octave = np.floor(np.log2(np.maximum(rows[-1, 0] - rows[:, 0], 1e-6)))
    for finer in range(12, -1, -1):  # an octave of age has about 2 ** finer bins
        bins = np.floor(rows[:, 0] / 2 ** (octave - finer))
        first = np.r_[True, (np.diff(bins) != 0) | (np.diff(octave) != 0)]
        if first.sum() <= most:
            break
    kept = ~gap | (first & np.r_[first[1:], True])  # a gap that is narrower than its bin is closed
    rows, starts = rows[kept], np.flatnonzero(np.diff(np.cumsum(first)[kept], prepend=0))
    merged: Array = rows[starts]
    merged[:, lowest] = np.fmin.reduceat(rows[:, lowest], starts)
    merged[:, highest] = np.fmax.reduceat(rows[:, highest], starts)
    counts = np.add.reduceat(1.0 * ~np.isnan(rows[:, mean]), starts)
    merged[:, mean] = np.add.reduceat(np.nan_to_num(rows[:, mean]), starts) / np.where(counts, counts, np.nan)
    return merged
