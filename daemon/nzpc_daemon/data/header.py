"""Finds the header row, its delimiter, and the wanted columns in it."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

from nzpc import DataError

SEARCHED_LINES = 200

_DELIMITERS = (",", ";", "\t", "|", " ")
_TIME_NAMES = ("time", "timestamp", "time stamp", "datetime", "date time", "date/time", "elapsed time", "t")
_UNIT = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\]| / (.+))")
_TIME_SUFFIX = re.compile(r"(.+?)(?: in |[ /])([mun]?s|secs?|seconds|millis|min|minutes|h|hours|utc)")
_COMMENT_MARK = re.compile(r"^\s*(?:#+|//|%) *")


@dataclass(frozen=True)
class Header:
    """The indices are places in a row."""

    line: int  # the number of lines up to the header's end
    delimiter: str
    cells: list[str]
    time: int
    time_unit: str
    channels: list[int]
    date: int | None
    episode: int | None


def fold(name: str) -> str:
    """A name without what people vary: case, spacing, underscores, and a spreadsheet's guarding quote."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()).strip("'\" ")


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_header(lines: Sequence[str], columns: Sequence[str]) -> Header:
    """The row of `lines` that names the most of `columns` and the time."""
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    delimiters = _DELIMITERS if not declared or declared[1] == '"' else (declared[1], *_DELIMITERS)

    def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, bool, bool, int]:
        end, delimiter, cells = candidate
        names = [fold(cell) for cell in cells]
        found = sum(bool(_matches(column, names)) for column in columns) + bool(_time_matches(names))
        numbers_follow = bool(re.match(r"""[\s"'+-]*\d""", "".join(lines[end : end + 1])))
        # A title may name the columns too, but as words among others, and further from the numbers.
        return found, delimiter != " " and len(cells) > 1, numbers_follow, -end

    line, delimiter, cells = max(_candidates(lines, delimiters), key=merit, default=(0, ",", []))
    names = [fold(cell) for cell in cells]
    channels = [_only(column, _matches(column, names), cells) for column in columns]
    for column, place in zip(columns, channels, strict=True):
        if channels.count(place) > 1:
            raise DataError(f'its column "{cells[place]}" fits "{column}" and another channel; set `column`')
    others = ["" if place in channels else name for place, name in enumerate(names)]
    dates = _matches("date", others)
    time = _only("time", _time_matches(others) or dates, cells)
    return Header(
        line=line,
        delimiter=delimiter,
        cells=cells,
        time=time,
        time_unit=_time_and_unit(names[time])[1],
        channels=channels,
        date=next((place for place in dates if place != time), None),
        episode=others.index("episode") if "episode" in others else None,
    )


def _candidates(lines: Sequence[str], delimiters: Sequence[str]) -> Iterator[tuple[int, str, list[str]]]:
    for start, line in enumerate(lines):
        for delimiter in delimiters:
            with suppress(csv.Error):  # then this is not the header
                following = iter(lines[start + 1 : start + 40])  # a quoted name may hold line breaks
                rows = split(chain([_COMMENT_MARK.sub("", line)], following), delimiter)
                cells = [" ".join(cell.split()) for cell in next(rows)]
                if any(cells):
                    yield min(start + 40, len(lines)) - len(list(following)), delimiter, cells


def _name_and_unit(name: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(name[:200])
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (name, "")


def _time_and_unit(name: str) -> tuple[str, str]:
    match = _TIME_SUFFIX.fullmatch(name) if " / " not in name else None
    return (match[1], match[2]) if match else _name_and_unit(name)


def _matches(column: str, names: Sequence[str]) -> list[int]:
    """Where `column` is written in full, or failing that, with a unit after it."""
    wanted = fold(column)
    exact = [place for place, name in enumerate(names) if name == wanted]
    return exact or [
        place
        for place, name in enumerate(names)
        if name.startswith(wanted) and _name_and_unit(name)[0] == wanted
    ]


def _time_matches(names: Sequence[str]) -> list[int]:
    if "time" in names:
        return _matches("time", names)
    bare = [_time_and_unit(name)[0] if name[:1].isalpha() else "" for name in names]
    wanted = next((name for name in _TIME_NAMES if name in bare), None)
    return [place for place, name in enumerate(bare) if name == wanted]


def _only(column: str, places: Sequence[int], cells: Sequence[str]) -> int:
    if len(places) == 1:
        return places[0]
    if places:
        rivals = " and ".join(f'"{cells[place]}" (column {place + 1})' for place in places[:4])
        advice = "rename all but one" if column == "time" else "give `column` the full name, or rename one"
        raise DataError(f'has more than one column "{column}": {rivals}; {advice}')
    if not any(re.search(r"[^\W\deE]", cell) for cell in cells):
        raise DataError(
            f"has no header in its first {SEARCHED_LINES} lines; add a row that names the columns"
        )
    found = ", ".join(repr(cell) for cell in cells)[:300]
    advice = (
        'name the time column "time"' if column == "time" else "set the channel's `column` to one of them"
    )
    raise DataError(f'has no column "{column}"; its header holds {found}; {advice}')
