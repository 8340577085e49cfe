"""From rows to unbroken episodes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nzpc import DataError, Episode
from nzpc_daemon.data.table import read_table

PERIOD_TOLERANCE = 0.05  # of the typical sample time
JITTER = 0.5  # of one interval


def read_episodes(
    path: Path, sensors: Sequence[str], actuators: Sequence[str], period: float
) -> list[Episode]:
    """The episodes in the named columns of a CSV file. Raises DataError; the caller names the file.

    An episode ends where the `episode` column changes, at a gap in time, and at an empty cell.
    """
    values, labels = read_table(path, ["time", *sensors, *actuators])
    time, y, u = values[:, 0], values[:, 1 : 1 + len(sensors)], values[:, 1 + len(sensors) :]
    measured = np.isfinite(y).all(axis=1) & np.isfinite(time)
    paired = measured[:-1] & measured[1:] & np.isfinite(u[:-1]).all(axis=1) & (labels[:-1] == labels[1:])
    if not paired.any():
        raise DataError("has no two rows in a row with a time and a value for every sensor and actuator")
    intervals = np.diff(np.where(measured, time, 0.0))
    typical = float(np.median(intervals[paired]))
    paired &= np.abs(intervals - period) < JITTER * period
    if abs(typical - period) > PERIOD_TOLERANCE * period or not paired.any():
        raise DataError(f"has a row every {typical:g} s, but period is {period:g} s; make them equal")
    runs = np.split(np.arange(len(time)), np.flatnonzero(~paired) + 1)
    return [Episode(y[rows], u[rows[:-1]]) for rows in runs if len(rows) > 1]
