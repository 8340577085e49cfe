"""What the monitor accepts from a broker, where anyone may have published anything."""

import math
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, computed_field

from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.text import duration_in_words, is_relay

MAX_BYTES = 262_144
MAX_CHANNELS = 64  # of each kind

Value = TypeVar("Value")


def _plain(text: str) -> str:
    """Short, and without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in text[:500])


Text = Annotated[str, AfterValidator(_plain)]
Words = Annotated[str, AfterValidator(reworded), AfterValidator(_plain)]
Moment = Annotated[float, Field(ge=0, le=1e11)]  # Unix time
Number = Annotated[float, Field(ge=-1e30, le=1e30)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Seconds = Annotated[float, Field(ge=1e-4, le=1e6)]
ByName = Annotated[dict[Text, Value], Field(max_length=MAX_CHANNELS)]
Names = Annotated[tuple[Text, ...], Field(max_length=MAX_CHANNELS)]
Numbers = ByName[Number | None]
Series = ByName[Annotated[list[Number | None], Field(max_length=1000)]]


class Message(BaseModel):
    """Unknown keys are ignored, so that a newer daemon can add some."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class Status(Message):
    online: bool
    mode: Text | None = None
    reason: Words = ""
    owed: Names = ()
    only_sent: Names = ()


class Channel(Message):
    unit: Text = ""
    min: Number | None = None
    max: Number | None = None
    trip_min: Number | None = None
    trip_max: Number | None = None
    seen: tuple[Number, Number] | None = None
    levels: Annotated[tuple[Number, ...], Field(max_length=1000)] | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def relay(self) -> bool:
        return is_relay(self.levels)


class Outline(Message):
    """Of a program that the rig could run."""

    steps: Count


class Meta(Message):
    format: Literal[1] = Field(alias="schema")
    period: Seconds
    telemetry_interval: Seconds
    method: Text
    horizon: Count
    commands: bool
    sensors: ByName[Channel]
    actuators: ByName[Channel]
    disturbances: ByName[Channel] = Field(default_factory=dict)
    programs: Annotated[dict[Text, Outline], Field(max_length=1000)] = Field(default_factory=dict)

    @property
    def channels(self) -> list[list[tuple[str, str]]]:
        """The name and the unit of each sensor, actuator and disturbance."""
        sides = self.sensors, self.actuators, self.disturbances
        return [[(name, channel.unit) for name, channel in side.items()] for side in sides]


class Tube(Message):
    lower: Series
    upper: Series


class Limits(Message):
    min: Numbers
    max: Numbers


class Quality(Message):
    samples: Count
    excitation: float | None
    widening: float | None
    warning: Text | None = None


class Span(Message):
    y_min: Numbers
    y_max: Numbers


class Program(Message):
    name: Text
    state: Text
    reason: Words | None = None  # why its clock stands, or why it ended
    step: Count
    steps: Count
    round: Count = 1
    rounds: Count = 1
    doing: Text | None = None
    step_left: Number | None = None
    left: Number | None = None
    curve: ByName[Annotated[list[tuple[Number, Number | None]], Field(max_length=1000)]] = Field(
        default_factory=dict
    )

    @computed_field  # type: ignore[prop-decorator]
    @property
    def under_way(self) -> bool:
        return self.state in ("running", "waiting", "paused")

    @computed_field  # type: ignore[prop-decorator]
    @property
    def why(self) -> str | None:
        """The reason, unless the state says it all."""
        return None if self.state in ("paused", "finished") else self.reason

    @computed_field  # type: ignore[prop-decorator]
    @property
    def place(self) -> str:
        """Such as "step 2 of 5: hold for 30 min"."""
        rounds = f"round {self.round} of {self.rounds}, " * (self.rounds > 1)
        return f"{rounds}step {self.step} of {self.steps}" + (f": {self.doing}" if self.doing else "")

    @computed_field  # type: ignore[prop-decorator]
    @property
    def time_left(self) -> str | None:
        if not self.under_way or self.left is None or self.step_left is None:
            return None
        step, whole = (duration_in_words(math.ceil(left)) for left in (self.step_left, self.left))
        return f"{step} left in this step, {whole} in all"


class Telemetry(Message):
    tick: Count
    time: Moment = 0.0
    elapsed: Annotated[float, Field(ge=0, le=1e10)]
    mode: Text
    y: Numbers
    u: Numbers
    d: Numbers = Field(default_factory=dict)
    probes: Numbers = Field(default_factory=dict)  # the optional sensors
    setpoint: Numbers
    limits: Limits
    limited_by: ByName[Text] = Field(default_factory=dict)
    stable: ByName[bool | None] = Field(default_factory=dict)
    stable_within: Numbers = Field(default_factory=dict)
    manual: Numbers = Field(
        default_factory=dict
    )  # the actuators that are in manual while the rest are in auto
    program: Program | None = None
    tube: Tube | None = None
    plan: Series | None = None
    status: Text | None = None
    owed: Names = ()
    only_sent: Names = ()
    failure: Text | None = None
    fault: Text | None = None
    quality: Quality | None = None
    timing_us: ByName[Number]
    totals: ByName[Count]
    span: Span | None = None

    def beyond_limits(self) -> list[str]:
        """In words, each sensor that is beyond a limit, or was on a tick that this message stands for."""
        lowest, highest = (self.span.y_min, self.span.y_max) if self.span else (self.y, self.y)
        found = []
        for name in self.y:
            low, high = self.limits.min.get(name), self.limits.max.get(name)
            if high is not None and (y := highest.get(name)) is not None and y > high:
                found.append(f"{name} reached {y:.6g}, above its max of {high:g}")
            elif low is not None and (y := lowest.get(name)) is not None and y < low:
                found.append(f"{name} reached {y:.6g}, below its min of {low:g}")
        return found


class Event(Message):
    time: Moment
    kind: Text
    level: Literal["info", "warning", "error"]
    message: Words
    mode: Text | None = None

    @property
    def text(self) -> str:
        return f"{self.mode}: {self.message}" if self.kind == "mode" else self.message


class Reply(Message):
    id: Text | int | None
    ok: bool
    error: Text | None = None
