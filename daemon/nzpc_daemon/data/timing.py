"""From the cells of a clock to seconds, and from a clock for each channel to one for the table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array
from nzpc_daemon.data.clocks import Clock, joined
from nzpc_daemon.data.layout import Layout, Table, each_line
from nzpc_daemon.data.numbers import Column, Numbers, read_numbers
from nzpc_daemon.data.rows import Rows
from nzpc_daemon.data.stamps import are_stamps, clock_form, read_stamps
from nzpc_daemon.data.time_column import DIFFER, NAME_IT, stated_unit, to_seconds
from nzpc_daemon.data.units import seconds_in

_SAME_SCAN = 0.5  # of the time between rows


class Timing:
    """Reads `clock`, and any other in its unit and from its origin."""

    def __init__(self, rows: Rows, clock: Clock, layout: Layout, period: float) -> None:
        self.rows, self.clock, self._period = rows, clock, period
        self.column, self._dates = self._columns(clock)
        self._stamped, self._unit = are_stamps(self.column), stated_unit(self.column, layout)
        self.assumed_unit = clock_form(self.column, self._unit, period, bool(self._dates))

    def read(self, channels: Sequence[Column], notes: list[str]) -> tuple[Array, list[Numbers]]:
        """Also the numbers of the channels, since each column may show the decimal mark of the others."""
        if self.assumed_unit:
            other = "hh:mm" if self.assumed_unit == "mm:ss" else "mm:ss"
            notes.append(
                f'took "{self.column.name}" for {self.assumed_unit}; if it is {other}, '
                f'set `time_unit = "{other}"` in the config\'s [data] table'
            )
            self._unit = self.assumed_unit
        seconds, numbers, unit = self._seconds(self.column, self._dates, channels, notes)
        if not self._stamped and not unit and np.nanmax(np.abs(np.r_[seconds, 0])) < 1e9:
            self.assumed_unit = "s"
        return seconds, numbers

    def read_other(self, clock: Clock, own: Array, channels: Sequence[Column]) -> Array:
        """`own` is what `read` gave. A reading counts from its first cell, so one of those is put first."""
        first = int(np.isfinite(own).argmax())

        def led(column: Column, by: Column) -> Column:
            cells, lines = np.r_[by.cells[[first]], column.cells], np.r_[by.lines[first], column.lines]
            return replace(column, cells=cells, lines=lines)

        time, dates = self._columns(clock)
        dates = led(dates, self._dates) if dates and self._dates else None
        seconds = self._seconds(led(time, self.column), dates, channels[: not self._stamped], [])[0]
        return np.asarray(seconds[1:] - seconds[0] + own[first])

    def _columns(self, clock: Clock) -> tuple[Column, Column | None]:
        parts = {part: self.rows.column(place) for part, place in clock.parts.items()}
        dates = None if clock.date is None else self.rows.column(clock.date)
        return joined(parts) if parts else self.rows.column(clock.time), dates

    def _seconds(
        self, time: Column, dates: Column | None, channels: Sequence[Column], notes: list[str]
    ) -> tuple[Array, list[Numbers], str]:
        if self._stamped:
            return read_stamps(time, dates, self._unit), read_numbers(channels), self._unit
        *numbers, read = read_numbers([*channels, time])
        values, unit = _in_one_unit(read, time, self._unit, notes)
        return to_seconds(values, unit, time.name, self._period, notes), numbers, unit


def by_own_times(
    table: Table, timing: Timing, clocks: Sequence[Clock], channels: Sequence[Column], notes: list[str]
) -> tuple[Table, bool]:
    """A row for each clock's values, unless the stamps in a row are those of one scan. Says which it is."""
    owners = np.array([clock.time for clock in clocks])
    times = {timing.clock.time: table.time}
    for clock in clocks:
        if clock.time not in times:
            times[clock.time] = timing.read_other(clock, table.time, channels)
    steps = np.abs(np.diff(table.time))
    reach = _SAME_SCAN * (np.median(steps[steps > 0]) if (steps > 0).any() else 0)
    if all(_is_one_time(time - table.time, reach) for time in times.values()):
        return table.take(np.isfinite(table.time)), False
    names = " and ".join(f'"{timing.rows.column(p).name}" (column {p + 1})' for p in list(times)[:4])
    starts, ends = np.array([(np.fmin.reduce(time), np.fmax.reduce(time)) for time in times.values()]).T
    if not ends.min() - starts.max() >= (ends.max() - starts.min()) / 2:
        raise DataError(
            f"{DIFFER}: {names} share less than half of their span; export the same span for each, "
            f"or if one is right for every channel, {NAME_IT}"
        )
    notes.append(f"gave each channel the time in its own column: {names}")
    parts = [
        replace(
            table,
            time=time,
            values=np.where(owners == place, table.values, np.nan),
            bad=table.bad & (owners == place),
        ).take(np.isfinite(time))
        for place, time in times.items()
    ]
    return Table(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(table)}), True


def _is_one_time(offsets: Array, reach: float) -> bool:
    """Whether two clocks differ by less than `reach`, but for the whole hours between two zones."""
    known = offsets[np.isfinite(offsets)]
    return bool((np.abs(known - 3600 * np.round(known[:1] / 3600)) < reach).all())


def _in_one_unit(time: Numbers, column: Column, unit: str, notes: list[str]) -> tuple[Array, str]:
    """A time whose cells carry units, as in "10 sec", is turned into seconds."""
    if time.words.any():
        notes.append(f"left out {each_line(column.lines[time.words])}, for want of a time")
    if not time.units:
        return time.values, unit
    sizes = np.full(len(time.values), seconds_in(unit) or 1.0)
    for written, cells in time.units.items():
        if (size := seconds_in(written)) is None:
            raise column.error(int(cells.argmax()), "is not a time; write seconds, or a stamp")
        sizes[cells] = size
    return time.values * sizes, "s"
