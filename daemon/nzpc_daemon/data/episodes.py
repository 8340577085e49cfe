"""From rows to unbroken episodes, one period apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog
from numpy.typing import NDArray

from nzpc import DataError, Episode
from nzpc.arrays import Array
from nzpc_daemon.data.table import Table, read_table, some_lines

PERIOD_TOLERANCE = 0.02  # of the mean sample time
JITTER = 0.5  # of one interval
_MOST_DISORDER = 0.1  # the share of rows whose time may stand still or go back
_UNIT_ADVICE = (
    'If its time is not in seconds, say so in the header: "time (ms)", "time (min)", '
    'or "time (d)" for the day numbers of a spreadsheet'
)

log = structlog.get_logger()


@dataclass(frozen=True)
class Recording:
    """What one file held. Each of `notes` says what was left out or changed."""

    episodes: list[Episode]
    notes: list[str]


def read_episodes(
    path: Path,
    sensors: Sequence[str],
    actuators: Sequence[str],
    period: float,
    disturbances: Sequence[str] = (),
) -> list[Episode]:
    """The episodes of `read_recording`. Its notes are logged."""
    recording = read_recording(path, sensors, actuators, period, disturbances)
    for note in recording.notes:
        log.warning(note, file=str(path))
    return recording.episodes


def read_recording(
    path: Path,
    sensors: Sequence[str],
    actuators: Sequence[str],
    period: float,
    disturbances: Sequence[str] = (),
) -> Recording:
    """The episodes in the named columns of a CSV file. Raises DataError; the caller names the file.

    An episode ends where the `episode` column changes, at a gap in time, and at an empty cell.
    """
    columns = [*sensors, *disturbances, *actuators]
    table = read_table(path, columns)
    for column, values in zip(columns, table.values.T, strict=True):
        if np.isnan(values).all():
            raise DataError(f'column "{column}" holds no numbers')
    notes = table.notes
    rows = _in_order(table, notes)
    time, lines = table.time[rows], np.array(table.lines)[rows]
    readings, u = np.split(table.values[rows], [len(columns) - len(actuators)], axis=1)

    steps, together = np.diff(time), np.diff(table.episode[rows]) == 0
    measured = np.isfinite(readings.sum(axis=1))
    complete = measured[:-1] & measured[1:] & np.isfinite(u[:-1]).all(axis=1) & np.isfinite(steps)
    if not (together & complete & (steps > 0)).any():
        raise DataError("has no two rows in a row with a time and a value for every channel")
    interval = _sample_time(steps[together & (steps > 0)], period)
    regular = np.abs(steps - interval) < JITTER * interval
    for breaks, cause in ((~complete, "an empty cell"), (complete & ~regular, "a gap or jump in time")):
        if found := lines[1:][together & breaks].tolist():
            notes.append(f"split at {cause}, before {some_lines(found)}")

    stride = _stride(interval, period)
    if stride != 1:
        notes.append(
            f"resampled from a row every {interval:.4g} s to the period of {period:g} s: "
            "actuators are averaged over each period, and sensors are sampled"
        )
    episodes = []
    for run in np.split(np.arange(len(time)), np.flatnonzero(~(together & complete & regular)) + 1):
        if len(run) - 1 >= stride:
            sampled, held = _resample(time[run], readings[run], u[run[:-1]], stride)
            episodes.append(Episode(sampled[:, : len(sensors)], held, sampled[:, len(sensors) :]))
    if not episodes:
        raise DataError(
            f"has a row every {interval:.4g} s, and no unbroken stretch of one period ({period:g} s). "
            f"{_UNIT_ADVICE}"
        )
    return Recording(episodes, notes)


def _in_order(table: Table, notes: list[str]) -> NDArray[np.intp]:
    """The rows to use, oldest first."""
    whole = np.nan_to_num(np.column_stack([table.time, table.episode, table.values]), nan=np.inf)
    repeated = np.r_[False, (whole[1:] == whole[:-1]).all(axis=1)]
    rows, lines = np.flatnonzero(~repeated), np.array(table.lines)
    if repeated.any():
        notes.append(f"left out {some_lines(lines[repeated].tolist())}, as a copy of the row above")
    steps, together = np.diff(table.time[rows]), np.diff(table.episode[rows]) == 0
    if (steps[together] < 0).sum() > (1 - _MOST_DISORDER) * together.sum():
        notes.append("read from the bottom up, as its newest row comes first")
        rows, steps, together = rows[::-1], -steps[::-1], together[::-1]
    for wrong, problem in (
        (steps == 0, "repeats, on {}; its stamps are too coarse, so save them with seconds and fractions"),
        (steps < 0, "goes backwards, on {}; sort the rows by time, or add an `episode` column"),
    ):
        found = lines[rows[1:]][together & wrong].tolist()
        if len(found) > _MOST_DISORDER * together.sum() + 1 or 0 < len(found) == together.sum():
            raise DataError(f"its time {problem.format(some_lines(found))}")
    return rows


def _sample_time(steps: Array, period: float) -> float:
    """The mean of the usual intervals. Coarse stamps can put their median well off the period."""
    usual = steps[np.abs(steps - period) < JITTER * period]
    if len(usual) > len(steps) / 2 and abs(usual.mean() - period) <= PERIOD_TOLERANCE * period:
        return float(usual.mean())
    median = np.sort(steps)[(len(steps) - 1) // 2]
    return float(steps[np.abs(steps - median) < JITTER * median].mean())


def _stride(interval: float, period: float) -> float:
    """Rows to a period: a whole number where the tolerance allows it."""
    stride = min(period / interval, 1e12)
    if abs(stride - round(stride)) <= PERIOD_TOLERANCE * round(stride):
        return round(stride)
    if stride < 2:
        raise DataError(
            f"has a row every {interval:.4g} s, but period is {period:g} s; set period to {interval:.4g} "
            f"or a multiple, or record again. {_UNIT_ADVICE}"
        )
    return stride


def _resample(time: Array, readings: Array, u: Array, stride: float) -> tuple[Array, Array]:
    """The readings at every `stride`-th row, and the mean of the inputs in between."""
    if stride == 1:
        return readings, u
    rows = np.arange(len(time))
    places = stride * np.arange(int(len(u) / stride) + 1)

    def at_places(table: Array) -> Array:
        return np.column_stack([np.interp(places, rows, column) for column in table.T])

    time = time[:, None] - time[0]
    area = np.vstack([0 * u[0], np.cumsum((u - u[0]) * np.diff(time, axis=0), axis=0)])
    mean = u[0] + np.diff(at_places(area), axis=0) / np.diff(at_places(time), axis=0)
    return at_places(readings), mean.clip(u.min(axis=0), u.max(axis=0))
