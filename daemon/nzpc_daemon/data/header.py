"""Finds the header row, its delimiter, and the wanted columns in it."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain

from nzpc import DataError
from nzpc_daemon.data.layout import Channel, Layout, MissingColumnError
from nzpc_daemon.data.names import fold, name_and_unit, places_of, unit_in
from nzpc_daemon.data.positions import COMMENT_MARK, above_the_numbers, split, with_unnamed
from nzpc_daemon.data.text import SEARCHED_LINES, Text
from nzpc_daemon.data.time_column import named_times
from nzpc_daemon.data.units import conversion

_DELIMITERS = (",", ";", "\t", "|", " ")
_STARTS_AS_NUMBER = re.compile(r"""[\s"'+-]*\d""")
# The columns of a file that has a row for each value, other than its time and its tag.
_ROLES = {
    "value": re.compile(
        r"(?:var|tag|item|numeric|real|float)? ?val(?:ue|eur|ore?)?|(?:mess)?wert|reading|state"
    ),
    "unit": re.compile(r"(?:eng\w*)? ?units?(?: of measure\w*)?|uom|einheit"),
    "quality": re.compile(r"\w* ?(?:quality|status)(?: ?code)?|qualität"),
}


@dataclass(frozen=True)
class Header:
    """The indices are places in a row."""

    line: int  # the number of lines up to the header's end
    delimiter: str
    cells: list[str]
    channels: list[int]  # a column for each channel; or, with a "tag", the one that holds every value
    roles: dict[str, int] = field(default_factory=dict)  # "episode", "tag", "unit", "quality"


def find_header(text: Text, layout: Layout) -> Header:
    """The row that names the most channels and the time, or else the header above rows of tags and values."""
    lines = text.head()
    declared = re.findall(r'^"?sep=([^"\n])', lines[0], re.IGNORECASE)
    delimiters = (*declared, *_DELIMITERS)

    def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, bool, bool, int]:
        end, delimiter, cells = candidate
        names = [fold(cell) for cell in cells]
        found = sum(bool(places_of(column, cells, names)) for column in layout.names)
        numbers_follow = bool(_STARTS_AS_NUMBER.match("".join(lines[end : end + 1])))
        # A title may name the columns too, but as words among others, and further from the numbers.
        return found + bool(named_times(names)), delimiter != " " and len(cells) > 1, numbers_follow, -end

    if layout.names:
        line, delimiter, cells = max(_candidates(lines, delimiters), key=merit, default=(0, ",", []))
    else:
        line, delimiter, cells = above_the_numbers(
            lines, declared, [c.position or 0 for c in layout.channels]
        )
    cells = with_unnamed(cells, lines[line:], delimiter)
    names = [fold(cell) for cell in cells]
    places = [[c.position - 1] if c.position else places_of(c.column, cells, names) for c in layout.channels]
    may_be_long = layout.names == layout.columns and not all(places) and sum(map(bool, places)) < 2
    if may_be_long and (long := _long_header(text, layout, delimiters)):
        return long
    channels = [_only(channel, found, cells) for channel, found in zip(layout.channels, places, strict=True)]
    for column, place in zip(layout.columns, channels, strict=True):
        if channels.count(place) > 1:
            raise DataError(f'its column "{cells[place]}" fits "{column}" and another channel; set `column`')
    return Header(line, delimiter, cells, channels, _episode(names, channels))


def _episode(names: Sequence[str], taken: Sequence[int]) -> dict[str, int]:
    return {name: place for place, name in enumerate(names) if name == "episode" and place not in taken}


def _candidates(lines: Sequence[str], delimiters: Sequence[str]) -> Iterator[tuple[int, str, list[str]]]:
    for start, line in enumerate(lines):
        for delimiter in delimiters:
            with suppress(csv.Error):  # then this is not the header
                following = iter(lines[start + 1 : start + 40])  # a quoted name may hold line breaks
                rows = split(chain([COMMENT_MARK.sub("", line)], following), delimiter)
                cells = [" ".join(cell.split()) for cell in next(rows)]
                if any(cells) and not (delimiter == " " and sum(map(_joins_names, cells)) > 1):
                    yield min(start + 40, len(lines)) - len(list(following)), delimiter, cells


def _joins_names(cell: str) -> bool:
    return bool(re.search(r"\w[,;][^\W\d]", cell))


def _long_header(text: Text, layout: Layout, delimiters: Sequence[str]) -> Header | None:
    """The tag column is the one in which a channel is named, on a row of data."""
    wanted = re.compile("|".join(re.escape(fold(c)).replace(r"\ ", "[ _]+") for c in layout.columns), re.I)
    headers = [
        (end, delimiter, cells)
        for end, delimiter, cells in _candidates(text.head(), delimiters)
        if len(cells) > 2 and not any(_STARTS_AS_NUMBER.match(cell) for cell in cells)
    ]
    mentions = ((number, line) for number, line in enumerate(text) if wanted.search(line))
    for _, (number, line) in zip(range(SEARCHED_LINES), mentions, strict=False):
        for end, delimiter, cells in sorted(headers, key=lambda header: (header[1] == " ", -header[0])):
            with suppress(csv.Error):
                row = next(split([line], delimiter))
                tags = [
                    p
                    for p, cell in enumerate(row)
                    if any(unit_in(cell, c) is not None for c in layout.columns)
                ]
                if (
                    end <= number
                    and len(row) == len(cells)
                    and len(tags) == 1
                    and (found := _roles(cells, row, tags[0]))
                ):
                    return Header(end, delimiter, cells, [found.pop("value")], found)
    return None


def _roles(cells: Sequence[str], row: Sequence[str], tag: int) -> dict[str, int] | None:
    names = [name_and_unit(fold(cell))[0] for cell in cells]
    roles = {
        role: place
        for role, pattern in _ROLES.items()
        for place, name in reversed(list(enumerate(names)))
        if place != tag and pattern.fullmatch(name)
    }
    if len(cells) == 3 and tag < 2:
        roles.setdefault("value", 2)
    if "value" not in roles or not any(_STARTS_AS_NUMBER.match(cell) for cell in row):
        return None
    return roles | {"tag": tag} | _episode(names, [tag])


def _only(channel: Channel, places: Sequence[int], cells: Sequence[str]) -> int:
    column = channel.column
    if channel.position and channel.position > len(cells):
        problem = f'has {len(cells)} columns, but "{column}" is to be column {channel.position}'
        raise MissingColumnError(column, f"{problem}; count them from 1")
    if len(places) > 1 and channel.unit:
        alike = [place for place in places if _is_in(unit_in(cells[place], column) or "", channel.unit)]
        places = alike or places
    if len(places) == 1:
        return places[0]
    if places:
        rivals = " and ".join(f'"{cells[place]}" (column {place + 1})' for place in places[:4])
        raise DataError(
            f'has more than one column "{column}": {rivals}; give `column` the full name, or the position'
        )
    if not any(re.search(r"[^\W\deE]", cell) for cell in cells):
        raise MissingColumnError(
            column,
            f"has no header in its first {SEARCHED_LINES} lines; add a row that names the columns, "
            "or give every channel's `column` as a position, such as `column = 2`",
        )
    found = ", ".join(repr(cell) for cell in cells)[:300]
    problem = f'has no column "{column}"; its header holds {found}'
    raise MissingColumnError(column, f"{problem}; set the channel's `column` to one of them")


def _is_in(written: str, wanted: str) -> bool:
    try:
        return conversion(written, wanted) == (1, 0)
    except DataError:
        return False
