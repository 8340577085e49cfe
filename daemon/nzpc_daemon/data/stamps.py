"""From a time column to seconds."""

import re
from datetime import date
from functools import lru_cache

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array
from nzpc_daemon.data.numbers import MISSING, Column

DAY = 86_400.0

_UNITS = {
    1e-9: ("ns", "nanosecond"),
    1e-6: ("us", "μs", "usec", "microsecond"),
    1e-3: ("ms", "msec", "milli", "millisecond"),
    1.0: ("", "s", "sec", "second", "utc", "unix", "epoch"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hour"),
    DAY: ("d", "day"),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?P<day>.*?)[t\s,_]*(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_UNREADABLE = "is not a time; write seconds, or a stamp such as 2024-03-01 14:05:09"


def seconds_per(unit: str, column: str) -> float:
    for seconds, spellings in _UNITS.items():
        if unit in spellings or (len(unit) > 2 and unit.removesuffix("s") in spellings):
            return seconds
    raise DataError(f'column "{column}": "{unit}" is not a unit of time; use s, ms, us, min, h or d')


def are_stamps(column: Column) -> bool:
    return any(":" in cell for cell in column.cells[:10])


def read_stamps(column: Column, dates: Column | None, unit: str) -> Array:
    """Seconds, from stamps or times of day, whose dates may be in a column of their own."""
    clock, days = np.full(len(column.cells), np.nan), np.zeros((len(column.cells), 2))
    # 12:30 is hours and minutes, unless the header says otherwise or some cell has a fraction.
    minutes_first = unit in ("mm:ss", "m:ss", "min:sec") or any(
        re.fullmatch(r"\d+:\d\d[.,]\d+", cell) for cell in column.cells[:10]
    )
    for row, cell in enumerate(column.cells):
        if (text := cell.casefold().lstrip("'")) in MISSING:
            continue
        match = _STAMP.fullmatch(text[:80])
        # A spreadsheet writes midnight as the date alone.
        day, clock[row] = (match["day"], _clock(match, minutes_first)) if match else (text, 0.0)
        source = column if day or dates is None else dates
        if day := day or (dates.cells[row].casefold() if dates else ""):
            days[row] = _days(day)
            if np.isnan(days[row]).all():
                raise source.error(row, _UNREADABLE)
    known = np.isfinite(clock)
    if not days.any():
        clock[known] += DAY * np.cumsum(np.diff(clock[known], prepend=0.0) < -DAY / 2)
        return clock
    readings = [clock + DAY * (day - day[known][0]) for day in days.T if np.isfinite(day).all()]
    if not readings:
        raise column.error(
            int(np.isnan(days).any(axis=1).argmax()), "is not in the day order of the other dates"
        )
    return max(readings, key=_continuity)


def _continuity(time: Array) -> tuple[int, int]:
    """Chooses day first or month first. Where neither joins two rows, both leave the same gap."""
    steps = np.diff(time)
    return int((np.abs(steps) < DAY).sum()), int((steps > 0).sum())


def _clock(match: re.Match[str], minutes_first: bool) -> float:
    first, second = int(match["first"]), int(match["second"])
    fraction = float((match["fraction"] or "0").replace(",", "."))
    if minutes_first and not match["third"]:
        return 60 * first + second + fraction
    if match["half"]:
        first = first % 12 + 12 * (match["half"] == "p")
    zone = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return (
        3600 * first
        + 60 * second
        + int(match["third"] or 0)
        + fraction
        - zone * (-1) ** (match["sign"] == "-")
    )


@lru_cache(maxsize=64)
def _days(text: str) -> tuple[float, float]:
    """The number of a date read day first, and month first. NaN where it cannot be read so."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    parts = re.findall(r"\d{1,5}", text)
    month = next((number for number, name in enumerate(_MONTHS, 1) if name in text), None)
    if month and len(parts) == 2:
        year, day = parts if len(parts[0]) == 4 else parts[::-1]
        parts = [year.zfill(4), str(month), day]
    if len(parts) != 3:
        return np.nan, np.nan
    a, b, c = map(int, parts)
    if len(parts[0]) == 4:
        return _ordinal(a, b, c), _ordinal(a, b, c)
    return _ordinal(c, b, a), _ordinal(c, a, b)


def _ordinal(year: int, month: int, day: int) -> float:
    try:
        return date(year if year > 99 else 2000 + year, month, day).toordinal()
    except ValueError:
        return np.nan
