"""`[programs.NAME]`: its keys, and what makes one impossible."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from nzpc import Output
from nzpc_daemon.config.file import RIG_NAME
from nzpc_daemon.config.problems import suggest
from nzpc_daemon.config.table import Table
from nzpc_daemon.text import limits_in_words

MOST_STEPS = 1000
LONGEST = 1e9  # seconds

Positive = Annotated[float, Field(gt=0)]


class StepTable(Table):
    """A move to new set-points, a hold, or the one and then the other."""

    setpoint: dict[str, float] = Field(default_factory=dict)
    rate: float | None = Field(default=None, ge=1 / LONGEST)
    ramp: float | None = Field(default=None, ge=0, le=LONGEST)
    hold: float | None = Field(default=None, ge=0, le=LONGEST)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.setpoint and (self.rate is not None or self.ramp is not None):
            raise ValueError("a ramp needs somewhere to go; add a setpoint")
        if not self.setpoint and self.hold is None:
            raise ValueError("needs a setpoint or a hold")
        if self.rate is not None and self.ramp is not None:
            raise ValueError("give rate (units a second) or ramp (seconds), not both")
        return self


class ProgramTable(Table):
    steps: list[StepTable] = Field(min_length=1, max_length=MOST_STEPS)
    holdback: dict[str, Positive] = Field(default_factory=dict)  # by sensor
    repeat: int = Field(default=1, ge=1, le=10**6)  # how often the steps run in all
    resume_within: float = Field(default=600.0, ge=0, le=LONGEST)
    end: Literal["standby", "hold"] = "standby"

    @field_validator("holdback", mode="before")
    @classmethod
    def _for_every_sensor(cls, given: object, info: ValidationInfo) -> object:
        """One number stands for each sensor that the steps name."""
        if isinstance(given, dict):
            return given
        if isinstance(given, bool) or not isinstance(given, int | float) or not 0 < given < float("inf"):
            raise ValueError(f"must be a number above 0, or a table of them by sensor, not {given!r:.60}")
        return {name: given for step in info.data.get("steps", ()) for name in step.setpoint}

    @property
    def sensors(self) -> list[str]:
        """Those whose set-points it moves."""
        return list(dict.fromkeys(name for step in self.steps for name in step.setpoint))

    def problems(self, outputs: Mapping[str, Output]) -> Iterator[tuple[str, str]]:
        """Each is a key within this table, and what is wrong with it."""
        if not self.sensors:
            yield "steps", "none has a setpoint; begin with one"
        for index, step in enumerate(self.steps):
            for name, value in step.setpoint.items():
                key = f"steps[{index}].setpoint.{name}"
                if (output := outputs.get(name)) is None:
                    yield key, f"there is no such sensor; {suggest(name, outputs)}"
                elif not output.min <= value <= output.max:
                    limits = limits_in_words(output.min, output.max)
                    yield key, f"{value:g} is outside the sensor's limits, {limits}"
        for name in self.holdback:
            if name not in self.sensors:
                yield f"holdback.{name}", f"no step gives it a set-point; {suggest(name, self.sensors)}"


def program_problems(
    programs: Mapping[str, ProgramTable], outputs: Mapping[str, Output]
) -> Iterator[tuple[str, str]]:
    for name, program in programs.items():
        if not RIG_NAME.fullmatch(name):
            yield f"programs.{name}", "must be named with 1 to 64 letters, digits, '_', '-' or '.'"
        for key, problem in program.problems(outputs):
            yield f"programs.{name}.{key}", problem
