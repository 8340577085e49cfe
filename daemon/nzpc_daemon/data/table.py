"""From a file to a table of numbers, in seconds and in the units of the config."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array
from nzpc_daemon.data import workbook
from nzpc_daemon.data.clocks import Clock, find_clocks
from nzpc_daemon.data.header import Header, find_header
from nzpc_daemon.data.layout import Channel, Indices, Layout, MissingColumnError, Table, each_line
from nzpc_daemon.data.loggers import as_table
from nzpc_daemon.data.names import fold, name_and_unit, tidy, unit_in
from nzpc_daemon.data.numbers import Column, Numbers
from nzpc_daemon.data.rigs import refuse_interleaved
from nzpc_daemon.data.rows import Rows, first_cells
from nzpc_daemon.data.text import SEARCHED_LINES, Text, decode, read_bytes
from nzpc_daemon.data.timing import Timing, by_own_times
from nzpc_daemon.data.units import conversion, is_unit

_OWN_ENDING = ["episode", "mode", "status"]  # of the header that `--out` writes, in the config's units
_OWN_HEADER = re.compile(r"time([,;\t])(.+)\1episode\1mode\1status\b")
_COLD = 150  # kelvins
_BAD_QUALITY = re.compile(r"bad|invalid|fail|err|fault|schlecht", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """How the file is laid out."""

    time_column: str
    assumed_unit: str | None  # of its time, where nothing gives one
    long: bool  # it has a row for each value
    actuators_late: bool


def read_table(path: Path, layout: Layout, period: float, notes: list[str]) -> tuple[Table, Source]:
    layout, header, others, clocks, rows = _read_rows(path, layout, period, notes)
    timing = Timing(rows, min(clocks, key=lambda clock: clock.time), layout, period)
    long = "tag" in header.roles
    if long:
        picked, columns = _by_tag(rows, header, layout)
    else:
        picked, columns = [], [rows.column(place) for place in header.channels]
    seconds, numbers = timing.read(columns, notes)

    shape = len(seconds), len(columns)
    values, bad = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
    for i, (channel, column, read) in enumerate(zip(layout.channels, columns, numbers, strict=True)):
        if read.words.any():
            word = column.cells[read.words.argmax()]
            notes.append(
                f"left out {word!r:.30} or other text in {channel.column}, "
                f"on {each_line(column.lines[read.words])}"
            )
        if np.isnan(read.values).all():
            problem = f'column "{channel.column}" holds no numbers; name another in `column`'
            raise MissingColumnError(channel.column, problem)
        at = picked[i] if long else slice(None)
        own = header.cells[-3:] == _OWN_ENDING and column.name.lstrip("'") == channel.column
        values[at, i], bad[at, i] = (
            read.values if own else _converted(read, column, channel, notes),
            read.words,
        )
    episode = np.zeros(len(seconds))
    if "episode" in header.roles:
        labels = dict[str, int]()
        episode[:] = [
            labels.setdefault(label, len(labels)) for label in rows.column(header.roles["episode"]).cells
        ]
    table = Table(seconds, episode, values, bad, np.broadcast_to(rows.lines[:, None], shape))
    refuse_interleaved(table, len(layout.sensors), others)
    if len(clocks) > 1:
        table, long = by_own_times(table, timing, clocks, columns, notes)
    return table, Source(timing.column.name, timing.assumed_unit, long, layout.actuators_late)


def _read_rows(
    path: Path, layout: Layout, period: float, notes: list[str]
) -> tuple[Layout, Header, dict[int, Column], list[Clock], Rows]:
    """Also the layout that applies, and the top of the columns that are not read."""
    text = _read_text(path, layout, notes)
    if own := _OWN_HEADER.match(text.head(1)[0]):
        layout = _for_own_file(layout, [fold(name) for name in own[2].split(own[1])], text.head(1)[0])
    header = find_header(text, layout)
    others = first_cells(text, header)
    top = {
        place: column.take(np.arange(len(column.cells))[:SEARCHED_LINES]) for place, column in others.items()
    }
    clocks = find_clocks(
        top, {place: header.cells[place] for place in header.channels}, layout, period, notes
    )
    for place in {place for clock in clocks for place in clock.places}:
        del others[place]
    return layout, header, others, clocks, Rows(text, header, clocks, notes)


def _for_own_file(layout: Layout, names: Sequence[str], header: str) -> Layout:
    """Positions and the [data] table describe another program's files, and may outlast them in a config."""
    if any(channel.position and fold(channel.column) in names for channel in layout.channels):
        sides = (layout.sensors, layout.actuators, layout.disturbances)
        sensors, actuators, disturbances = ([replace(c, position=None) for c in side] for side in sides)
        layout = replace(layout, sensors=sensors, actuators=actuators, disturbances=disturbances)
    key = layout.time_column
    is_there = isinstance(key, str) and fold(key) in map(fold, re.split(r"[,;\t]", header))
    return replace(layout, time_column=key if is_there else None, time_unit=None, actuators_late=False)


def _read_text(path: Path, layout: Layout, notes: list[str]) -> Text:
    raw = read_bytes(path)
    if raw.startswith(workbook.SIGNATURE):
        return workbook.read_workbook(raw, layout.names, notes)
    label = layout.time_column if isinstance(layout.time_column, str) else None
    return as_table(decode(raw, layout.columns), layout.names, label)


def _by_tag(rows: Rows, header: Header, layout: Layout) -> tuple[list[Indices], list[Column]]:
    """The rows of each channel in a file that has a row for each value, and its cells."""
    tags, values = rows.column(header.roles["tag"]), rows.column(header.channels[0])
    codes = dict[str, int]()
    coded = np.fromiter((codes.setdefault(tag, len(codes)) for tag in tags.cells), np.intp)
    picked, columns = [], []
    for channel in layout.channels:
        spellings = _spellings(channel, list(codes))
        picked.append(np.flatnonzero(np.isin(coded, [codes[tag] for tag in spellings])))
        column = replace(values.take(picked[-1]), name=spellings[0], unit=name_and_unit(tidy(values.name))[1])
        if "unit" in header.roles:
            units = {tidy(unit) for unit in rows.column(header.roles["unit"]).cells[picked[-1]]} - {"", "-"}
            if len(units) > 1:
                raise DataError(
                    f'"{channel.column}" changes its unit ({", ".join(sorted(units)[:4])}); use one'
                )
            column = replace(column, unit=next(iter(units), column.unit))
        if "quality" in header.roles:
            qualities = rows.column(header.roles["quality"]).cells[picked[-1]]
            column.cells[[bool(_BAD_QUALITY.search(quality)) for quality in qualities]] = "Bad"
        columns.append(column)
    return picked, columns


def _spellings(channel: Channel, tags: Sequence[str]) -> list[str]:
    wanted = fold(channel.column)
    near = [tag for tag in tags if wanted in fold(tag)]
    found = [tag for tag in near if fold(tag) == wanted] or [
        tag for tag in near if unit_in(tag, channel.column) is not None
    ]
    if len({fold(tag) for tag in found}) == 1:
        return found
    listed = ", ".join(map(repr, (found or tags)[:30]))[:300]
    problem = f'tag "{channel.column}"; it holds {listed}; set the channel\'s `column` to one of them'
    if found:
        raise DataError(f"has more than one {problem}")
    raise MissingColumnError(channel.column, f"has no {problem}")


def _converted(read: Numbers, column: Column, channel: Channel, notes: list[str]) -> Array:
    """A cell's own unit goes before that of its column."""
    in_name = unit_in(column.name, column.name if channel.position else channel.column) or ""
    stated = column.unit if not in_name or (is_unit(column.unit) and not is_unit(in_name)) else in_name
    bare = np.isfinite(read.values) & ~np.any([np.zeros_like(read.words), *read.units.values()], axis=0)
    parts = [*read.units.items(), *([(stated, bare)] if bare.any() else [])]
    if not channel.unit and len({unit for unit, _ in parts}) > 1:
        found = " and ".join(f'"{unit}"' if unit else "none" for unit, _ in parts[:4])
        raise DataError(
            f'column "{column.name}" mixes units ({found}); give the channel a `unit`, or use one'
        )
    values = read.values.copy()
    for unit, cells in parts:
        try:
            scale = conversion(unit, channel.unit)
        except DataError as error:
            raise DataError(f'column "{column.name}" {error}') from None
        if scale is None:
            notes.append(
                f'took {channel.column} to be in {channel.unit}, as "{unit}" is no unit that is known'
            )
        elif scale[1] < -200 and np.median(values[cells]) < _COLD and not -math.inf < channel.min < -100:
            raise DataError(
                f'column "{column.name}" is in kelvins by its header, but lies under {_COLD} K; '
                "if the K is a "
                "thermocouple's type, take it out, and if not, give the channel a `min` under -100"
            )
        elif scale != (1, 0):
            values[cells] = values[cells] * scale[0] + scale[1]
            notes.append(f"converted {channel.column} from {unit} to {channel.unit}")
    return values
