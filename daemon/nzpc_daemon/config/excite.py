"""`[excite]`: the test signal."""

import math
from collections.abc import Iterator

from pydantic import Field

from nzpc import Settings
from nzpc_daemon.config.problems import suggest
from nzpc_daemon.config.table import Table

DEFAULT_TICKS = 600


class ExciteTable(Table):
    ticks: int | None = Field(default=None, ge=1)
    duration: float | None = Field(default=None, gt=0, le=1e9)
    hold: int | None = Field(default=None, ge=1, le=10**6)
    seed: int | None = Field(default=None, ge=0)
    centre: dict[str, float] = Field(default_factory=dict)
    amplitude: dict[str, float] = Field(default_factory=dict)

    def length(self, period: float) -> int:
        """In ticks."""
        return (
            math.ceil(self.duration / period * (1 - 1e-12)) if self.duration else self.ticks or DEFAULT_TICKS
        )

    def problems(self, settings: Settings) -> Iterator[tuple[str, str]]:
        """Each is a key within this table, and what is wrong with it."""
        if self.ticks and self.duration:
            yield "duration", "give a duration or a number of ticks, not both"
        inputs = {i.name: i for i in settings.inputs}
        for key, values in (("centre", self.centre), ("amplitude", self.amplitude)):
            for name, value in values.items():
                if (limits := inputs.get(name)) is None:
                    yield f"{key}.{name}", f"there is no such actuator; {suggest(name, inputs)}"
                elif key == "centre" and not limits.min <= value <= limits.max:
                    yield f"{key}.{name}", f"must be within {limits.min:g} to {limits.max:g}, not {value:g}"
                elif key == "amplitude" and value < 0:
                    yield f"{key}.{name}", "must not be negative"
