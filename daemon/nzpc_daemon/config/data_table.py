"""`[data]`: what a file of offline data does not say itself."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from nzpc import Settings
from nzpc_daemon.config.table import Table
from nzpc_daemon.data import Channel, Layout

if TYPE_CHECKING:
    from nzpc_daemon.config.wiring import Wiring


class DataTable(Table):
    time_column: str | None = Field(default=None, min_length=1)
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    actuators_late: bool = False
    keep_spikes: bool = False

    def layout(self, wiring: "Wiring", settings: Settings) -> Layout:
        limits = {o.name: (o.min, o.max) for o in settings.outputs} | {
            i.name: (i.min, i.max) for i in settings.inputs
        }
        sensors, actuators, disturbances = (
            [
                Channel(entry.common.column or name, entry.common.unit, *limits.get(name, ()))
                for name, entry in side.items()
            ]
            for side in (wiring.sensors, wiring.actuators, wiring.disturbances)
        )
        return Layout(sensors, actuators, disturbances, **self.model_dump())
