"""Finds the time column, by its name or its content, and reads it as seconds."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array
from nzpc_daemon.data.layout import Layout
from nzpc_daemon.data.names import fold, name_and_unit, places_of
from nzpc_daemon.data.numbers import Column, read_numbers
from nzpc_daemon.data.stamps import are_dates, are_stamps, read_stamps, unwrapped
from nzpc_daemon.data.units import DAY, seconds_in

NAME_IT = "name it with `time_column` in the config's [data] table, or give its position there"
DIFFER = "has more than one time column, and they differ"

_NAMES = ("time", "timestamp", "time stamp", "datetime", "date time", "date/time", "elapsed time", "t")
_HINT = re.compile(
    r"time|elapsed|epoch|unix|zeit|tiempo|tijd|czas|время|时间|時間|時刻"
    r"|\b(?:temps|tempo|tid|aika|dauer|durée|duration|clock|ts|tout|x value|datenum)\b"
)
_ON_THE_CLOCK = ("", "utc", "unix", "epoch", "posix", "local")  # in place of a unit
_EPOCHS = {1e-3: (1e12, 4e12), 1e-6: (1e15, 4e15), 1e-9: (1e18, 4e18), 1.0: (1e9, 4e9)}  # 2001 to 2096
_DAY_NUMBERS = ((36_526, 73_051), (730_486, 767_011))  # 2000 to 2100, in a spreadsheet and in MATLAB


def named_times(names: Sequence[str]) -> list[int]:
    """The places of the most usual name for the time among these folded ones."""
    for exact in ("time", "timestring"):  # beside the second, WinCC writes a "Time_ms" that is not in ms
        if exact in names:
            return [place for place, name in enumerate(names) if name == exact]
    bare = [_name_and_unit(name)[0] if name[:1].isalpha() else "" for name in names]
    wanted = next((name for name in _NAMES if name in bare), None)
    return [place for place, name in enumerate(bare) if name == wanted]


class TimeColumns:
    """Those of `others` that may hold the time. Each of `others` holds its first few cells."""

    def __init__(self, others: Mapping[int, Column], layout: Layout, period: float) -> None:
        self._others, self._key = others, layout.time_column
        self._moving = {p: time for p, column in others.items() if (time := _advancing(column)) is not None}
        names = {place: fold(column.name) for place, column in others.items()}
        named = [list(names)[i] for i in named_times(list(names.values()))]
        hinted = [p for p, name in names.items() if _HINT.search(name) or seconds_in(_name_and_unit(name)[1])]
        self._stamps = [place for place in self._moving if are_stamps(others[place])]
        self._plain = [place for place in named if place in self._moving] or self._stamps
        timely = [
            place
            for place, time in self._moving.items()
            if _epoch_unit(time) or _are_day_numbers(time, period) or _keeps_time(time, period)
        ]
        self._likely = {*named, *self._stamps, *hinted, *timely} & self._moving.keys()
        if isinstance(self._key, int):
            self.found = [place for place in others if place == self._key - 1]
        elif self._key:
            cells = [column.name for column in others.values()]
            self.found = [list(names)[i] for i in places_of(self._key, cells, list(names.values()))]
        else:
            self.found = (
                self._plain
                or [place for place in hinted if place in self._moving]
                or timely
                or named
                or [place for place, name in names.items() if name == "date"]
                or hinted[:1]  # a clock that has not started yet
            )

    def yield_to(self, parts: Collection[int]) -> bool:
        """Whether a stamp in these parts goes before any one column."""
        among = any(place in parts for place in self.found)
        return among if self._key else not self._plain and (among or not self._moving.keys() & self.found)

    def like_the_first(self) -> list[int]:
        """The times in the same form. Beside a plain "time", or as numbers, their names must share a word."""
        if self.found and self._plain is self._stamps and self.found[0] in self._stamps:
            return self._stamps

        def traits(place: int) -> set[tuple[bool, str]]:
            name = _name_and_unit(fold(self._others[place].name))[0]
            return {(place in self._stamps, word) for word in re.findall(r"[^\W\d]+", name)}

        return sorted(place for place in self._likely if self.found and traits(place) & traits(self.found[0]))

    def only(self) -> int:
        """The place of the time of every channel."""
        others, moving = self._others, self._moving
        cells = [column.name for column in others.values()]
        if not self.found and self._key:
            key = f"{self._key} beside the channels" if isinstance(self._key, int) else f'"{self._key}"'
            raise DataError(f"has no column {key}, the `time_column`; it has {_listed(cells)}")
        if not self.found:
            rest = (
                f"among {_listed(cells)}; if one is, {NAME_IT}" if cells else "beside the channels; add one"
            )
            raise DataError(f'has no column "time", and nothing that reads as a time {rest}')
        # A logger may give the time in several forms. Those must tell the same story.
        first, *rivals = self.found
        for rival in () if self._key else rivals:
            if not (first in moving and rival in moving and _agree(moving[first], moving[rival])):
                both = " and ".join(
                    f'"{others[place].name}" (column {place + 1})' for place in (first, rival)
                )
                raise DataError(f"{DIFFER}: {both}; keep one, or {NAME_IT}")
        return first


def _advancing(column: Column) -> Array | None:
    """Its values, if they run in one direction. Rows that are no data don't count."""
    timely = column.take(np.array([bool(re.search(r"\d", cell)) for cell in column.cells], dtype=bool))
    for part in (timely, timely.take(np.arange(len(timely.cells) // 4, len(timely.cells) * 3 // 4))):
        with suppress(DataError):
            time = read_stamps(part, None, "") if are_stamps(part) else read_numbers([part])[0].values
            time = time[np.isfinite(time)]
            signs = np.sign(np.diff(time))
            return time if abs(signs.sum()) > 0.6 * np.abs(signs).sum() and not are_dates(part) else None
    return None


def _keeps_time(values: Array, period: float) -> bool:
    """Whether a column of any name goes up by the period, as a count of the rows may do by chance."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    return bool(np.mean(np.abs(steps / period - 1) < 0.1) > 0.8 and not (steps == 1).all())


def _agree(one: Array, other: Array) -> bool:
    """To within a row or a hundredth of the whole, in whatever units."""
    count = min(len(one), len(other))
    one, other = one[:count] - one[0], other[:count] - other[0]
    if not (one[-1] and other[-1]):
        return False
    ratio = max(other[-1] / one[-1], one[-1] / other[-1])
    in_units = any(abs(ratio / size - 1) < 0.05 for size in (1, 60, 3600, DAY, 1e3, 6e4, 1e6, 1e9))
    return in_units and bool(np.abs(one / one[-1] - other / other[-1]).max() <= max(1 / count, 0.01))


def stated_unit(column: Column, layout: Layout) -> str:
    """In the file, or else in the config."""
    name, unit = _name_and_unit(fold(column.name))
    unit = unit or fold(column.unit)
    if unit in _ON_THE_CLOCK or (layout.time_unit and not seconds_in(unit)):
        return layout.time_unit or ("s" if name == "x value" else "")
    return unit


def to_seconds(time: Array, unit: str, column: str, period: float, notes: list[str]) -> Array:
    """From numbers. Without a unit they are seconds, unless their size shows them to be a date."""
    known = time[np.isfinite(time)]
    if unit:
        if (size := seconds_in(unit)) is None:
            raise DataError(
                f'column "{column}": "{unit}" is not a unit of time; use s, ms, us, min, h or d, '
                "there or as `time_unit` in the config's [data] table"
            )
    elif not len(known):
        size = 1.0
    elif _are_day_numbers(known, period):
        size = DAY
        notes.append(f'took "{column}" for the day numbers of a spreadsheet or of MATLAB')
    elif (clock := _clock_digits(known)) is not None:
        notes.append(f'took "{column}" for hours, minutes and seconds')
        time, size = time.copy(), 1.0
        time[np.isfinite(time)] = clock
    else:
        size = _epoch_unit(known) or 1.0
    # Counting from the start keeps the fractions of a large number.
    return time if size == 1 or not len(known) else (time - known[0]) * size


def _clock_digits(time: Array) -> Array | None:
    """The seconds, if these are times of day such as 140509, which run evenly only when read so."""
    hours, minutes, seconds = time // 10_000, time // 100 % 100, time % 100
    if len(time) < 10 or time.min() < 0 or hours.max() > 23 or max(minutes.max(), seconds.max()) >= 60:
        return None
    clock = unwrapped(3600 * hours + 60 * minutes + seconds)
    return clock if _uneven_steps(clock) < _uneven_steps(time) else None


def _uneven_steps(time: Array) -> int:
    steps = np.abs(np.diff(time))
    return int((np.abs(steps - np.median(steps)) > 0.3 * np.median(steps)).sum())


def _are_day_numbers(time: Array, period: float) -> bool:
    """As days they give a likely interval, and as seconds they would span next to nothing."""
    span = np.ptp(time)
    return bool(
        _within(time, _DAY_NUMBERS) and 0 < span < 5 * period and span * DAY / (len(time) - 1) < 10 * period
    )


def _epoch_unit(time: Array) -> float | None:
    return next((size for size, span in _EPOCHS.items() if _within(time, [span])), None)


def _within(time: Array, spans: Sequence[tuple[float, float]]) -> bool:
    usual = np.median(np.unique(time))  # a clock may rest at 0 until it is set
    return any(low <= usual <= high for low, high in spans)


def _name_and_unit(name: str) -> tuple[str, str]:
    """Also of `time_ms`, `time in s`, `millis` and `millis()`."""
    bare, unit = name_and_unit(name)
    if unit:
        return bare, next((word for word in unit.split() if seconds_in(word)), unit)
    match = re.fullmatch(r"(?:(.+?)(?: in |,? |/)|(time(?:stamp)?|elapsed|uptime))?(\w+)", bare)
    if (
        match
        and (seconds_in(match[3]) or match[3] == "utc")
        and (match[1] or len(match[3]) > 1 or bare == "s")
    ):
        return match[1] or match[2] or "", match[3]
    return bare, ""


def _listed(cells: Sequence[str]) -> str:
    return ", ".join(repr(cell) for cell in cells)[:300] or "only the channels"
