"""Which cells give the time of each channel: one column, a column for each, or a stamp in parts."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from nzpc import DataError
from nzpc_daemon.data.layout import Layout
from nzpc_daemon.data.names import fold, name_and_unit
from nzpc_daemon.data.numbers import Column, as_cells, read_numbers
from nzpc_daemon.data.stamps import are_dates
from nzpc_daemon.data.time_column import TimeColumns, stated_unit

# The names of each part of a stamp, and its range.
_PARTS = {
    "year": (r"y|yy|yyyy|yr|years?|jahr|année|año|anno|jaar", 0, 2100),
    "month": (r"m|mm|mo|mon|months?|monat|mois|mes|mese|maand", 1, 12),
    "day": (r"d|dd|days?|tag|jour|d[ií]a|giorno|dag", 1, 31),
    "hour": (r"h|hh|hrs?|hours?|std|stunden?|heures?|h?ora|uur", 0, 24),
    "minute": (r"m|mm|mi|mn|nn|mins?|minu+t\w*", 0, 59),
    "second": (r"s|ss|se[ck]s?|se[ckg][ou]nd\w*", 0, 60),
    "millisecond": (r"ms|msec|milli\w*", 0, 999),
}


@dataclass(frozen=True)
class Clock:
    """Places in a row."""

    time: int
    date: int | None = None
    parts: dict[str, int] = field(default_factory=dict)  # of a stamp; `time` is then its hour

    @property
    def places(self) -> list[int]:
        return [self.time, *self.parts.values(), *([] if self.date is None else [self.date])]


def find_clocks(
    others: Mapping[int, Column], channels: Mapping[int, str], layout: Layout, period: float, notes: list[str]
) -> list[Clock]:
    """One for all channels, or one for each. `others` hold the first few cells of the other columns."""
    times, parts = TimeColumns(others, layout, period), _parts(others)
    dates = [place for place, column in others.items() if are_dates(column)]
    if parts and times.yield_to(list(parts.values())):
        return [Clock(parts["hour"], next((p for p in dates if p not in parts.values()), None), parts)]
    own = _own_times(others, channels, times.like_the_first(), layout)
    if own and layout.time_column and not set(own) <= set(times.found):
        notes.append("took `time_column` for every channel, though each seems to have a time of its own")
    elif own:
        return [Clock(time, min(dates, key=lambda p: abs(p - time + 0.5), default=None)) for time in own]
    time = times.only()
    return [Clock(time, next((place for place in dates if place != time), None))]


def _own_times(
    others: Mapping[int, Column], channels: Mapping[int, str], times: Sequence[int], layout: Layout
) -> list[int]:
    """For each channel, the time that is named after it, or else the one beside it. Empty if they share."""
    if len({stated_unit(others[place], layout) for place in times}) > 1:
        return []
    patterns = (rf"(?<!\w){re.escape(name_and_unit(fold(name))[0])}(?!\w)" for name in channels.values())
    named = [[p for p in times if re.search(pattern, fold(others[p].name))] for pattern in patterns]
    if all(len(places) == 1 for places in named):
        own = [places[0] for places in named]
    elif times and min(times) < min(channels):
        own = [max(p for p in times if p < place) for place in channels]
    elif times and max(times) > max(channels):
        own = [min(p for p in times if p > place) for place in channels]
    else:
        own = []
    return own if len(set(own)) > 1 else []


def _parts(others: Mapping[int, Column]) -> dict[str, int]:
    """By their names; or all six, side by side from the year on, by their values."""
    words = {place: re.findall(r"[^\W\d]+", fold(column.name)) for place, column in others.items()}
    parts: dict[str, int] = {}
    for part in ("hour", "minute", "second", "millisecond", "year", "month", "day"):
        named = [p for p in others if any(re.fullmatch(_PARTS[part][0], word) for word in words[p])]
        # "mm" is the minute where it follows the hour, and elsewhere the month.
        for place in sorted(named, key=lambda p: abs(p - parts.get("hour", 0) - 0.5)):
            if place not in parts.values() and _is_part(part, others[place]):
                parts.setdefault(part, place)
    if {"hour", "minute"} <= parts.keys():
        date = {"year", "month", "day"}
        return {part: place for part, place in parts.items() if part not in date or date <= parts.keys()}
    for place, column in others.items():
        if re.match(r"(?:19[7-9]|20\d)\d\b|2\.0\d*[eE]\+?0*3$", column.cells[len(column.cells) // 2]):
            parts = dict(zip(_PARTS, range(place, place + 6), strict=False))
            if all(p in others and _is_part(part, others[p]) for part, p in parts.items()):
                return parts
    return {}


def _is_part(part: str, column: Column) -> bool:
    _, low, high = _PARTS[part]
    with suppress(DataError):
        values = read_numbers([column])[0].values
        whole = np.floor(values) if part == "second" else values
        return bool(np.isin(whole, np.arange(low, high + 1)).mean() > 0.9)
    return False


def joined(parts: Mapping[str, Column]) -> Column:
    """The stamps that these parts make up."""
    read = {
        part: numbers.values for part, numbers in zip(parts, read_numbers([*parts.values()]), strict=True)
    }
    hours = read["hour"]
    seconds = read.get("second", 0 * hours) + read.get("millisecond", 0) / 1000
    date = [read[part] for part in ("year", "month", "day") if part in read]
    form = "{:04.0f}-{:.0f}-{:.0f} " * bool(date) + "{:.0f}:{:02.0f}:{:09.6f}"
    table = np.column_stack([*date, hours, read["minute"], seconds])
    cells = as_cells([form.format(*row.tolist()) for row in table])
    cells[np.isnan(table).any(axis=1)] = ""
    return Column(f"{parts['hour'].name}:{parts['minute'].name}", cells, parts["hour"].lines)
