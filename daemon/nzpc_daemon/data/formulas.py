"""Channels that are computed from others, so that a log needs no column for them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nzpc_daemon.data.layout import Channel, Layout, MissingColumnError, Table
from nzpc_daemon.data.table import Source, read_table


def read_logged(path: Path, layout: Layout, period: float, notes: list[str]) -> tuple[Table, Source, Layout]:
    """The table of those columns that the file has to have, or happens to. Also their layout."""
    absent: dict[str, MissingColumnError] = {}
    needed = {channel.column for channel in layout.channels if not channel.formula}
    while True:
        sensors, disturbances = (_logged(side, absent) for side in (layout.sensors, layout.disturbances))
        logged, said = replace(layout, sensors=sensors, disturbances=disturbances), list[str]()
        try:
            table, source = read_table(path, logged, period, said)
        except MissingColumnError as error:
            absent[error.column] = error
            if error.column in needed:
                raise
            for channel in layout.channels:
                if channel.formula and all(c.column in absent for c in (channel, *channel.sources)):
                    raise absent[channel.column] from None
        else:
            notes += said
            return table, source, logged


def _logged(channels: Sequence[Channel], absent: Collection[str]) -> list[Channel]:
    """A formula's own column may be stale. It counts only if a log need not have all that it comes from."""
    found: dict[str, Channel] = {}
    for channel in channels:
        optional = [source for source in channel.sources if source.optional]
        is_read = not channel.formula or (optional and channel.column not in absent)
        found |= {c.column: c for c in ([channel] if is_read else optional) if c.column not in absent}
    return list(found.values())


def computed(table: Table, logged: Layout, layout: Layout) -> Table:
    """From the columns of `logged` to those of `layout`."""
    if logged.columns == layout.columns:
        return table
    columns, nothing = (
        dict(zip(logged.columns, table.values.T, strict=True)),
        np.full(len(table.time), np.nan),
    )
    places = [logged.columns.index(column) if column in columns else 0 for column in layout.columns]
    values = table.values[:, places]
    for i, channel in enumerate(layout.channels):
        if channel.formula and channel.column not in columns:
            values[:, i] = channel.formula(
                {s.column: columns.get(s.column, nothing) for s in channel.sources}
            )
    values[np.isinf(values)] = np.nan
    return replace(table, values=values, bad=table.bad[:, places], lines=table.lines[:, places])
