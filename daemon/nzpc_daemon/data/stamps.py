"""From dates and times of day to seconds."""

import math
import re
from datetime import date
from functools import lru_cache

import numpy as np

from nzpc.arrays import Array
from nzpc_daemon.data.numbers import MISSING, Column
from nzpc_daemon.data.units import DAY

# In English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    *("jan|jän|ene|gen", "feb|f[eé]v", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ck]t|ott|out", "nov", "d[eé][cz]|dic"),
)
_MONTH = re.compile("|".join(rf"(?<![^\W\d])({names})" for names in _MONTHS))
_STAMP = re.compile(
    r"(?P<day>.*?)[t\s,_:]*?(?P<early>[上下]午|오[전후]|午[前後])? ?"
    r"(?<!\d)(?P<first>\d+):(?P<second>[0-5]?\d)"
    r"(?::(?P<third>[0-5]?\d))?(?:[.,](?P<fraction>\d+)|:(?P<millis>\d{3}))?(?!\d)"
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?\s*(?P<zone>[^\W\d][a-z/_ ]*)?\s*"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: ?[a-z]+| ?[(\[].*[)\]])?(?P<year> \d{4})?"
)
# Stamps without colons: 20240301T140509, 2024-03-01_14-05-09, 1.3.2024 14.05.09.
_NO_COLONS = re.compile(
    r"(20\d\d[01]\d[0-3]\d[t_ -]?(?=\d{6})|\d+[-./_]\w+[-./_]\d+[t_ -](?=\d\d?[-._h]))"
    r"([0-2]?\d)[-._h]?([0-5]\d)[-._m]?([0-5]\d)s?((?:[.,]\d+)?(?: ?[a-z]+)?)"
)
_AFTERNOON = ("p", "下午", "오후", "午後")
# Only a change of zone within a file matters, and that is to or from summer time.
_SUMMER = re.compile(r"[a-z]{1,3}dt|[cewm]est|bst|ist|mesz|.*(?:daylight|summer).*")
_DURATION = re.compile(r"(\d+)(?: ?d(?:ays?)?|\.)?")
_MINUTES_FIRST = re.compile(r"m\w*:s.*")
_TWO_PARTS = re.compile(r"'?(\d{1,5}):([0-5]?\d)")
_UNREADABLE = "is not a time; write seconds, or a stamp such as 2024-03-01 14:05:09"


def are_stamps(column: Column) -> bool:
    cells = [_tidy(cell) for cell in column.cells[:10]]
    return any(re.search(r"\d:\d", cell) for cell in cells) and (
        2 * sum(":" in cell for cell in cells) >= sum(cell not in MISSING for cell in cells) - 2
    )


def are_dates(column: Column) -> bool:
    """Without a time of day, or with one that is always midnight."""
    cells = [_date(cell) for cell in column.cells[:20]]
    named = "dat" in column.name.casefold()
    dated = [":" not in c and (named or not c.isdigit()) and not np.isnan(_days(c)).all() for c in cells]
    return 2 * sum(dated) > len(cells)


def clock_form(column: Column, unit: str, period: float, dated: bool) -> str | None:
    """What 12:30 is taken for where nothing says: "mm:ss" or "hh:mm". None if there is no such doubt."""
    if ":" in unit or not any(map(_TWO_PARTS.fullmatch, column.cells[:10])):
        return None
    counts = np.array([60 * int(m[1]) + int(m[2]) for m in map(_TWO_PARTS.fullmatch, column.cells) if m])
    steps = np.diff(counts)
    if not steps.any() or any(re.fullmatch(r"\d+:\d\d[.,]\d+", cell) for cell in column.cells[:10]):
        return None
    step = np.median(np.abs(steps[steps != 0]))
    if (steps == step - 24 * 60).any():  # midnight
        return "hh:mm"
    if (steps == step - 3600).any():  # the full hour
        return "mm:ss"
    # As hours and minutes the rows may be too far apart to use. That alone doesn't make them seconds.
    is_stopwatch = (counts.min() <= step and not dated) or counts.max() > 24 * 60
    fits = abs(step / period - 1) < 0.1 or (is_stopwatch and step < period < 0.9 * 60 * step)
    return "mm:ss" if fits else "hh:mm"


def read_stamps(column: Column, dates: Column | None, unit: str) -> Array:
    """Seconds, from stamps or times of day, whose dates may be in a column of their own."""
    clock, days = np.full(len(column.cells), np.nan), np.zeros((len(column.cells), 2))
    minutes_first = bool(_MINUTES_FIRST.fullmatch(unit)) or any(
        re.fullmatch(r"\d+:\d\d[.,]\d+", cell) for cell in column.cells[:10]
    )
    for row, cell in enumerate(column.cells):
        if (text := _tidy(cell)) in MISSING:
            continue
        match = _STAMP.fullmatch(text)
        # A spreadsheet writes midnight as the date alone.
        day = match["day"] + (match["year"] or "") if match else text
        clock[row] = _clock(match, minutes_first) if match else 0.0
        if match and (duration := _DURATION.fullmatch(day.strip(" ,"))) and len(duration[1]) < 5:
            clock[row] += DAY * int(duration[1])
            continue
        source = column if day or dates is None else dates
        if day := day or (_date(dates.cells[row]) if dates else ""):
            days[row] = reading = _days(day)
            if all(map(math.isnan, reading)):
                raise source.error(row, _UNREADABLE)
    known = np.isfinite(clock)
    if not days.any():
        steps = np.diff(clock[known])
        # A clock of minutes and seconds starts again each hour, and any other each day.
        turn = 3600 if minutes_first and (clock[known] < 3600).all() and (steps < -3000).any() else DAY
        clock[known] = unwrapped(clock[known], turn)
        return clock
    readings = [clock + DAY * (day - day[known][0]) for day in days.T if np.isfinite(day).all()]
    if not readings:
        raise column.error(
            int(np.isnan(days).any(axis=1).argmax()), "is not in the day order of the other dates"
        )
    return max(readings, key=_continuity)


def _tidy(cell: str) -> str:
    text = " ".join(cell[:100].casefold().strip("'#[").split())
    text = text.removesuffix("]") if "[" not in text else text
    match = None if ":" in text else _NO_COLONS.fullmatch(text)
    return f"{match[1].rstrip('t_ -')} {match[2]}:{match[3]}:{match[4]}{match[5]}" if match else text


def _date(cell: str) -> str:
    return re.sub(r"[ t]0?0:00(:00)?$", "", _tidy(cell))


def unwrapped(clock: Array, turn: float = DAY) -> Array:
    """Seconds that go on rising where a clock starts again, after each `turn`."""
    return clock + turn * np.cumsum(np.diff(clock, prepend=clock[:1]) < -turn / 2)


def _continuity(time: Array) -> tuple[int, int]:
    """Chooses day first or month first. Where neither joins two rows, both leave the same gap."""
    steps = np.diff(time)
    return int((np.abs(steps) < DAY).sum()), int((steps > 0).sum())


def _clock(match: re.Match[str], minutes_first: bool) -> float:
    first, second = int(match["first"]), int(match["second"])
    fraction = float(f"0.{match['fraction'] or match['millis'] or 0}")
    if minutes_first and not match["third"]:
        return 60 * first + second + fraction
    if half := match["half"] or match["early"]:
        first = first % 12 + 12 * (half in _AFTERNOON)
    if match["sign"]:
        zone = (3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)) * (-1) ** (match["sign"] == "-")
    else:
        zone = 3600 if match["zone"] and _SUMMER.fullmatch(match["zone"].strip()) else 0
    return 3600 * first + 60 * second + int(match["third"] or 0) + fraction - zone


@lru_cache(maxsize=64)
def _days(text: str) -> tuple[float, float]:
    """The number of a date read day first, and month first. NaN where it cannot be read so."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    parts = re.findall(r"\d{1,5}", text)
    # The last, because a day of the week comes first, and "mar" is also a Tuesday.
    month = [found.lastindex for found in _MONTH.finditer(text)][-1:]
    if month and len(parts) == 1:
        parts.append("2000")  # a system log has no year, and this one has every day
    if month and len(parts) == 2:
        year, day = parts if len(parts[0]) == 4 else parts[::-1]
        parts = [year.zfill(4), str(month[0]), day]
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
