"""`[sensors.NAME.schedule]`: its keys, and what makes one impossible."""

from collections.abc import Iterator
from typing import Literal, get_args

from pydantic import Field

from nzpc import Output
from nzpc_daemon.config.schedule import Change, Schedule
from nzpc_daemon.config.table import Table

Target = Literal["setpoint", "min", "max"]
TARGETS: tuple[Target, ...] = get_args(Target)


class ChangeTable(Table):
    time: float = Field(ge=0)
    value: float
    ramp: float = Field(0.0, ge=0)


class ScheduleTable(Table):
    setpoint: list[ChangeTable] = Field(default_factory=list)
    min: list[ChangeTable] = Field(default_factory=list)
    max: list[ChangeTable] = Field(default_factory=list)
    repeat: float | None = Field(default=None, gt=0)

    def schedule(self, output: Output, target: Target) -> Schedule:
        first = getattr(output, target)
        changes = [Change(**change.model_dump()) for change in getattr(self, target)]
        return Schedule(float("nan") if first is None else first, changes, self.repeat)

    def problems(self, output: Output) -> Iterator[tuple[str, str]]:
        """Each is a key within this table, and what is wrong with it."""
        for target in TARGETS:
            schedule, free_from = self.schedule(output, target), 0.0
            for index, (time, value, ramp) in enumerate(schedule.changes):
                key = f"{target}[{index}]"
                if time < free_from:
                    yield f"{key}.time", f"must not be before {free_from:g} s, when the change before it ends"
                if ramp and not abs(schedule.values[index]) < float("inf"):
                    yield f"{key}.ramp", f"has no value to start from; give the sensor a `{target}`"
                if target != "setpoint" and not output.min <= value <= output.max:
                    yield (
                        f"{key}.value",
                        f"must be within the sensor's limits, {output.min:g} to {output.max:g}",
                    )
                free_from = time + ramp
                if self.repeat and (free_from > self.repeat or time == self.repeat):
                    yield "repeat", f"must leave time for {key}, which ends at {free_from:g} s"
        low, high = self.schedule(output, "min"), self.schedule(output, "max")
        corners = {t for time, _, ramp in low.changes + high.changes for t in (time, time + ramp)}
        for corner in sorted(corners):
            if any(low.at(time) >= high.at(time) for time in (max(corner - 1e-6, 0), corner)):
                yield "min", f"must stay below max, and does not at {corner:g} s"
                return
