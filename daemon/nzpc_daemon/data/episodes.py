"""From rows to unbroken episodes, one period apart."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nzpc import DataError, Episode
from nzpc.arrays import Array
from nzpc_daemon.data.gaps import BRIDGED
from nzpc_daemon.data.layout import Layout, Mask, Table, some_lines
from nzpc_daemon.data.table import Source

PERIOD_TOLERANCE = 0.02  # of the mean sample time
MOST_STRETCH = 0.08  # of the period: an interval this far off is resampled
JITTER = 0.5  # of one interval
_AS_LOGGED = 20_000  # rows
_EVEN = 0.8  # the share of usual intervals in a file that is logged at a fixed rate
_OTHER_UNITS = {  # by the one that was assumed
    "s": {"ms": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0, "d": 86_400.0},
    "hh:mm": {"mm:ss": 1 / 60},
    "mm:ss": {"hh:mm": 60.0},
}


@dataclass(frozen=True)
class Cut:
    episodes: list[Episode]
    loss: str | None  # why they hold much less than the rows do
    as_logged: list[Episode]  # their first rows, not resampled


def cut(table: Table, source: Source, layout: Layout, period: float, jitter: float, notes: list[str]) -> Cut:
    """An episode ends where the `episode` column changes, at a gap in time, and at an empty cell."""
    time, (readings, u) = table.time, np.split(table.values, [layout.readings], axis=1)
    steps, together = np.diff(time), np.diff(table.episode) == 0
    measured = np.isfinite(readings.sum(axis=1))
    complete = measured[:-1] & measured[1:] & np.isfinite(u[:-1]).all(axis=1) & np.isfinite(steps)
    if not (together & complete & (steps > 0)).any():
        raise DataError(
            "has no two rows in a row with a time and a value for every channel: "
            f"{_emptiest(table, layout, period)}"
        )
    intervals = steps[together & (steps > 0)]
    interval = _sample_time(intervals, period)
    regular = np.abs(steps - interval) < jitter * interval
    even = np.mean(regular[together & (steps > 0)]) >= _EVEN
    stride = _stride(interval, period)
    if stride < 1 - MOST_STRETCH or (even and 1 + MOST_STRETCH < stride < 2):
        # Following the second advice where the first applies would give a model that is far too slow.
        unit = _unit_advice(source, interval, period)
        raise DataError(
            f"has a row every {_short(interval)} s, but period is {period:g} s"
            f"{f'{unit}. Otherwise' if unit else ';'} set period to {_short(interval)} or a multiple, "
            "or record again with `nzpc commission`"
        )
    reach = (1 + JITTER) * period if not even else BRIDGED * period if stride >= 2 else 0.0
    joined = regular | ((steps > 0) & (steps < reach))
    splits = [
        (found, cause)
        for breaks, cause in ((~complete, "an empty cell"), (complete & ~joined, "a gap or jump in time"))
        if len(found := table.lines[1:, 0][together & breaks])
    ]
    notes += [f"split at {cause}, before {some_lines(found)}" for found, cause in splits]
    unbroken = together & complete & joined
    if stride != 1 or (unbroken & ~regular).any():
        rate = f"a row every {_short(interval)} s" if even else "uneven rows"
        notes.append(
            f"resampled from {rate} to the period of {period:g} s: "
            "actuators are averaged over each period, and sensors are sampled"
        )
    episodes, as_logged, n_y = [], [], len(layout.sensors)
    for start, stop in pairwise([0, *(np.flatnonzero(~unbroken) + 1).tolist(), len(time)]):
        rows, moves = slice(start, stop), slice(start, stop - 1)
        if stop - start > 1 and len(places := _places(time[rows], regular[moves], stride, period)) > 1:
            sampled, held = _resample(time[rows], readings[rows], u[moves], places)
            episodes.append(Episode(sampled[:, :n_y], held, sampled[:, n_y:]))
            if start < _AS_LOGGED:
                top = readings[rows][:_AS_LOGGED]
                as_logged.append(Episode(top[:, :n_y], u[moves][: len(top) - 1], top[:, n_y:]))

    longest, ticks = max(map(len, episodes), default=0), intervals.clip(max=period).sum() / period
    pieces = f"its longest unbroken stretch is {longest:,} period{'s' * (longest != 1)}"
    loss = None
    if longest + 1 < ticks / 2 and splits:
        found, cause = max(splits, key=lambda split: len(split[0]))
        detail = (
            _emptiest(table, layout, period)
            if "empty" in cause
            else f"its time jumps before {some_lines(found)}; log without pauses, or lengthen the period"
        )
        loss = f"{pieces}, because {detail}"
    elif longest + 1 < ticks / 2 and not together.all():
        loss = (
            f"{pieces}, because its `episode` column changes {(~together).sum():,} times; "
            "rename that column if it marks no breaks"
        )
    elif stride >= 2:
        loss = (
            f"its time spans only {_short(ticks * period)} s, or {ticks:.3g} periods of {period:g} s, "
            f"with a row every {_short(interval)} s; "
            f"record for longer, or shorten the period{_unit_advice(source, interval, period)}"
        )
    if not episodes:
        raise DataError(f"has no unbroken stretch of one period ({period:g} s): {loss or pieces}")
    return Cut(episodes, loss, as_logged)


def _emptiest(table: Table, layout: Layout, period: float) -> str:
    empty = np.isnan(np.column_stack([table.values, table.time]))
    worst = int(empty.sum(axis=0).argmax())
    if not empty.any():
        return "it has too few rows"
    name, lines = (
        [*layout.columns, "the time"][worst],
        table.lines[empty[:, worst], min(worst, len(layout.columns) - 1)],
    )
    return (
        f"{name} has no value on {some_lines(lines)}; log it at least every {period:g} s, "
        "or lengthen the period"
    )


def _unit_advice(source: Source, interval: float, period: float) -> str:
    if not source.assumed_unit:
        return ""
    sizes = _OTHER_UNITS[source.assumed_unit]
    unit = min(sizes, key=lambda name: abs(np.log(interval * sizes[name] / period)))
    if (
        source.assumed_unit == "s"
        and not period / 100 <= interval * sizes[unit] <= (1 + MOST_STRETCH) * period
    ):
        return ""
    return (
        f'. If the time in "{source.time_column}" is not in '
        f"{'seconds' if source.assumed_unit == 's' else source.assumed_unit}, "
        "set `time_unit` in the config's [data] table: "
        f'with "{unit}", there is a row every {_short(interval * sizes[unit])} s'
    )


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
    return round(stride) if abs(stride - round(stride)) <= PERIOD_TOLERANCE * round(stride) else stride


def _places(time: Array, regular: Mask, stride: float, period: float) -> Array:
    """The row of each tick, which may lie between two. Regular rows are counted, which ignores jitter."""
    if regular.all():
        return stride * np.arange(int(len(regular) / stride) + 1, dtype=float)
    elapsed = time - time[0]
    return np.interp(period * np.arange(int(elapsed[-1] / period + 1e-6) + 1), elapsed, np.arange(len(time)))


def _resample(time: Array, readings: Array, u: Array, places: Array) -> tuple[Array, Array]:
    """The readings at `places`, and the mean of the inputs in between."""
    rows = np.arange(len(time))
    if np.array_equal(places, rows):
        return readings, u

    def at_places(table: Array) -> Array:
        return np.column_stack([np.interp(places, rows, column) for column in table.T])

    time = time[:, None] - time[0]
    area = np.vstack([0 * u[0], np.cumsum((u - u[0]) * np.diff(time, axis=0), axis=0)])
    mean = u[0] + np.diff(at_places(area), axis=0) / np.diff(at_places(time), axis=0)
    return at_places(readings), mean.clip(u.min(axis=0), u.max(axis=0))


def _short(seconds: float) -> str:
    return f"{float(f'{seconds:.4g}'):g}"
