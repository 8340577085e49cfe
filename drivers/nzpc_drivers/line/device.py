"""Sensors and actuators behind text commands."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from time import monotonic

from nzpc_drivers.base import Actuator, Device, DeviceError, DeviceSpec, Sensor, SpecError
from nzpc_drivers.line.dialogue import Dialogue
from nzpc_drivers.line.options import ActuatorOptions, Command, SensorOptions, SerialOptions
from nzpc_drivers.line.patterns import extract, fits, has_number
from nzpc_drivers.line.stream import Stream
from nzpc_drivers.link import default_timeout
from nzpc_drivers.port import Port
from nzpc_drivers.rounding import Rounder, exact


class SerialDevice(Device):
    """Until the first write it sends only `sync`, `init` and the sensors' queries."""

    device_options = SerialOptions
    sensor_options = SensorOptions
    actuator_options = ActuatorOptions

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        self._options: SerialOptions = spec.options
        self._check_device()
        self._timeout = self._options.timeout or default_timeout(spec.period)
        self._port = Port(self._options, spec.folder)
        self._queries: dict[str, list[Sensor]] = {}
        for sensor in spec.sensors:
            self._add_sensor(sensor)
        self._rounders = {
            a.name: Rounder(a, exact(a.options.scale) / 10**a.options.decimals, exact(a.options.offset))
            for a in spec.actuators
        }
        self._dialogue: Dialogue | None = None
        self._drove = False  # since the last `close`
        self._greeted = self._started = False  # since the last `open`
        self._feed_at = 0.0

    @property
    def connected(self) -> bool:
        return self._dialogue is not None and self._dialogue.link.is_open

    @property
    def resources(self) -> tuple[str, ...]:
        return self._port.resources

    async def open(self) -> None:
        """If the device does not answer, this fails but leaves the port open for the safe values."""
        await self._hang_up()
        o = self._options
        link = await self._port.open()
        try:
            await asyncio.sleep(o.startup_delay)
        except BaseException:
            link.close()
            raise
        self._greeted = self._started = False
        if not o.stream:
            self._dialogue = Dialogue(link, o, self._timeout)
            await self._greet()
            return
        max_age = o.max_age or self.spec.period
        patterns = {sensor.name: sensor.options.pattern for sensor in self.spec.sensors}
        self._dialogue = stream = Stream(link, o, self._timeout, patterns, max_age)
        await self._greet()
        with suppress(DeviceError):  # `read` will say so. The first line is dropped, so allow for two
            await stream.readings(patience=self._timeout + min(2 * max_age, 10))

    async def read(self) -> dict[str, float]:
        dialogue = self._open_dialogue()
        await self._greet()
        raws = await (dialogue.readings(self._timeout) if isinstance(dialogue, Stream) else self._query())
        values = {}
        for sensor in self.spec.sensors:
            raw, o = raws[sensor.name], sensor.options
            value = raw * o.scale + o.offset
            values[sensor.name] = value if math.isfinite(value) and raw not in o.invalid else math.nan
        return values

    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        dialogue = self._open_dialogue()
        rounded = {name: rounder.round(values[name]) for name, rounder in self._rounders.items()}
        all_safe = all(values[a.name] == a.safe for a in self.spec.actuators)
        self._drove = True
        try:
            await self._greet()
        except DeviceError:
            if all_safe:
                await self._set_all(rounded)
            raise
        # There is no sense in switching on a device only to make it safe, if `stop` will switch it off.
        stays_off = all_safe and self._options.stop
        if self._options.start and not self._started and not stays_off:
            # Set before starting, or it starts at the value someone left in it; and after, as some forget.
            await self._set_all(rounded)
            for command in self._options.start:
                await dialogue.ask(command.send, command.expect)
            self._started = True
        await self._set_all(rounded)
        return {name: value for name, (_, value) in rounded.items()}

    async def feed(self) -> None:
        # Feeding arms a watchdog, which would later switch off a device that we only watched.
        if self._drove and monotonic() >= self._feed_at:
            for command in self._options.keep_alive:
                await self._open_dialogue().ask(command.send, command.expect)
            self._feed_at = monotonic() + self._options.keep_alive_every

    async def close(self) -> None:
        stop: Sequence[Command] = self._options.stop if self._drove else ()
        for command in stop:
            with suppress(DeviceError):
                await self._open_dialogue().ask(command.send, command.expect, urgent=True)
        self._drove = False
        await self._hang_up()

    async def _greet(self) -> None:
        if not self._greeted:
            dialogue = self._open_dialogue()
            await dialogue.begin()
            for command in self._options.init:
                await dialogue.ask(command.send, command.expect)
            self._greeted = True

    async def _query(self) -> dict[str, float]:
        raws = {}
        for query, sensors in self._queries.items():
            patterns = [".*"] * sensors[0].options.lines
            for sensor in sensors:
                patterns[sensor.options.line - 1] = sensor.options.pattern
            lines = await self._open_dialogue().ask(query, patterns)
            for sensor in sensors:
                raws[sensor.name] = _number(query, sensor.options.pattern, lines[sensor.options.line - 1])
        return raws

    async def _set_all(self, rounded: Mapping[str, tuple[float, float]]) -> None:
        failures = []
        for actuator in self.spec.actuators:  # one failure must not keep the others from their safe values
            steps, value = rounded[actuator.name]
            try:
                await self._set(actuator, f"{Decimal(steps).scaleb(-actuator.options.decimals):f}")
                self._rounders[actuator.name].last = value
            except DeviceError as error:
                failures.append(f"actuators.{actuator.name}: {error}")
        if failures:
            raise DeviceError(failures[0])

    async def _set(self, actuator: Actuator, text: str) -> None:
        o: ActuatorOptions = actuator.options
        tolerance = 0.5 * 10.0**-o.decimals if o.tolerance is None else o.tolerance
        command = o.command.replace("{value}", text)
        exchanges = [(command, o.reply), *([(o.read_back, o.read_back_pattern)] if o.read_back else [])]
        for line, pattern in exchanges:
            reply = await self._open_dialogue().ask(line, [pattern] if pattern else [], urgent=True)
            if pattern and has_number(pattern):
                holds = _number(line, pattern, reply[0])
                if not abs(holds - float(text)) <= tolerance * (1 + 1e-9):
                    raise DeviceError(f"sent {command!r}, but the device holds {holds:g}")

    async def _hang_up(self) -> None:
        dialogue, self._dialogue = self._dialogue, None
        if dialogue is not None:
            await dialogue.end()

    def _open_dialogue(self) -> Dialogue:
        if self._dialogue is None or not self.connected:
            raise DeviceError(f"{self._port.path} is not connected")
        return self._dialogue

    def _check_device(self) -> None:
        o, key = self._options, f"devices.{self.spec.name}"
        if o.stream and o.sync:
            raise SpecError(f"{key}.sync", "is for a device that answers queries; remove it, or `stream`")
        if o.max_age and not o.stream:
            raise SpecError(f"{key}.max_age", "needs stream = true")
        if o.sync and any(fits(f".*(?:{o.sync.expect})", line) for line in ("0", "21", "21.53")):
            raise SpecError(f"{key}.sync.expect", "fits a plain number; it must fit no reply but this one")

    def _add_sensor(self, sensor: Sensor) -> None:
        o: SensorOptions = sensor.options
        key = f"{sensor.section}.{sensor.name}"
        if self._options.stream:
            for name in sorted({"query", "line", "lines"} & o.model_fields_set):
                raise SpecError(
                    f"{key}.{name}", "has no meaning with stream = true; `pattern` picks the line"
                )
            return
        if o.query is None:
            raise SpecError(f"{key}.query", "is required, unless the device has stream = true")
        if o.line > o.lines:
            raise SpecError(f"{key}.line", f"is beyond the reply, which has lines = {o.lines}")
        sharing = self._queries.setdefault(o.query, [])
        if sharing and sharing[0].options.lines != o.lines:
            raise SpecError(
                f"{key}.lines", f"differs from that of {sharing[0].name}, which has the same query"
            )
        sharing.append(sensor)


def _number(command: str, pattern: str, line: str) -> float:
    if (number := extract(pattern, line)) is None:
        raise DeviceError(f"{command!r} got {line!r:.80}, which does not fit '{pattern}'")
    return number
