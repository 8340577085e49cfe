"""`[data]`: what a file of offline data does not say itself."""

from typing import Annotated, Literal

from pydantic import PlainValidator

from nzpc_daemon.config.table import Table


def _name_or_position(value: object) -> str | int:
    if (type(value) is str and value) or (type(value) is int and value >= 1):
        return value
    raise ValueError("must be a column's name in quotes, or its position, counted from 1")


ColumnKey = Annotated[str | int, PlainValidator(_name_or_position)]


def column_name(key: str | int | None, channel: str) -> str:
    """What the daemon's own files call a channel that has this `column`."""
    return key if isinstance(key, str) else channel


def column_position(key: str | int | None) -> int | None:
    return key if isinstance(key, int) else None


class DataTable(Table):
    time_column: ColumnKey | None = None
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "mm:ss", "hh:mm"] | None = None
    actuators_late: bool = False
    keep_spikes: bool = False
