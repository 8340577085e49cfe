"""The config keys of the `mqtt` driver."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from nzpc_drivers.base import Options
from nzpc_drivers.line.options import NumberPattern, Pattern, with_value
from nzpc_drivers.mqtt.broker import BrokerOptions
from nzpc_drivers.rounding import Scaled


def _one_topic(topic: str) -> str:
    if not 0 < len(topic.encode()) < 65536 or any(sign in topic for sign in "+#\0"):
        raise ValueError("must be one topic, without the wildcards + and #")
    return topic


def _as_keys(path: Any) -> Any:
    return path.split(".") if isinstance(path, str) else path


Topic = Annotated[str, AfterValidator(_one_topic)]
Word = Annotated[str, Field(min_length=1)]
JsonField = Annotated[tuple[Word, ...], BeforeValidator(_as_keys)]  # the keys that lead to it


class MqttOptions(BrokerOptions):
    timeout: float | None = Field(None, gt=0, le=60)  # for one reply; by default it follows the period
    max_age: float | None = Field(None, gt=0)  # of a reading; by default one period


class SensorOptions(Scaled):
    topic: Topic
    field: JsonField = ()
    pattern: NumberPattern | None = None  # for the payload, or for the text in `field`
    invalid: tuple[float, ...] = ()


class Question(Options):
    send: str
    topic: Topic | None = None  # by default the actuator's


class ActuatorOptions(Scaled):
    topic: Topic
    command: Annotated[str, AfterValidator(with_value)] = "{value}"
    decimals: int = Field(2, ge=0, le=12)
    words: tuple[Word, ...] = ()  # stand for the raw values 0, 1, ...
    reply_topic: Topic | None = None
    reply_field: JsonField = ()
    reply: Pattern | None = None  # for the payload, or for the text in `reply_field`
    reply_on_change: bool = False  # the device does not answer a command that changes nothing
    read_back: Question | None = None  # makes the device report on `reply_topic`
    tolerance: float | None = Field(None, ge=0)  # in the device's units; by default half the last decimal
    write_on_change: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("reply", "reply_field", "reply_on_change", "read_back", "write_on_change"):
            if getattr(self, key) and not self.reply_topic:
                raise ValueError(f"{key} needs reply_topic, on which the device reports")
        if self.words and not 1 < len(self.words) == len({word.casefold() for word in self.words}):
            raise ValueError('words needs two or more that differ, as in ["OFF", "ON"]')
        return self
