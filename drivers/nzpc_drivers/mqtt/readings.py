"""The newest reading of each sensor, and why there is none."""

import math
from collections.abc import Sequence
from time import monotonic

from nzpc_drivers.base import Sensor
from nzpc_drivers.mqtt.payloads import reading_in, text_of
from nzpc_drivers.mqtt.session import Message


class Readings:
    def __init__(self, sensors: Sequence[Sensor], max_age: float) -> None:
        self.max_age, self._sensors = max_age, sensors
        self._newest = {sensor.name: (math.nan, -math.inf) for sensor in sensors}
        self._last: dict[str, Message] = {}  # that gave a sensor no reading

    def take(self, message: Message) -> None:
        for sensor in self._sensors:
            o = sensor.options
            if o.topic != message.topic:
                continue
            text = None if message.retained else text_of(message.payload, o.field)
            if text is None or (raw := reading_in(text, o.pattern)) is None:
                self._last[sensor.name] = message
                continue
            value = raw * o.scale + o.offset
            usable = math.isfinite(value) and raw not in o.invalid
            self._newest[sensor.name] = value if usable else math.nan, message.time

    def age(self, sensor: Sensor) -> float:
        return monotonic() - self._newest[sensor.name][1]

    def stale(self) -> list[Sensor]:
        return [sensor for sensor in self._sensors if self.age(sensor) > self.max_age]

    def values(self) -> dict[str, float]:
        newest = {name: value for name, (value, _) in self._newest.items()}
        return newest | {sensor.name: math.nan for sensor in self.stale()}

    def why_stale(self, sensor: Sensor) -> str:
        last, topic = self._last.get(sensor.name), sensor.options.topic
        if last and not last.retained and last.time > self._newest[sensor.name][1]:
            why = f"The last message on {topic} was {last.payload!r:.120}; check `field` or `pattern`"
        elif last and self.age(sensor) == math.inf:
            why = f"{topic} has only a retained message, which may be of any age"
        else:
            why = f"Nothing came on {topic}; max_age must be longer than the time between messages"
        return f"no reading of {sensor.name} in the last {self.max_age:g} s (max_age). {why}"
