"""`[data]`: what a file of offline data does not say itself."""

from typing import Literal

from pydantic import Field

from nzpc_daemon.config.table import Table


class DataTable(Table):
    time_column: str | None = Field(default=None, min_length=1)
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    actuators_late: bool = False
    keep_spikes: bool = False
