"""Sensors and actuators behind text commands."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from time import monotonic

from nzpc_drivers import binary
from nzpc_drivers.base import Device, DeviceError, DeviceSpec, RestartError, Sensor, SpecError
from nzpc_drivers.connection import Connection
from nzpc_drivers.errand import Errand
from nzpc_drivers.line import review
from nzpc_drivers.line.control import Control
from nzpc_drivers.line.delivery import Delivery
from nzpc_drivers.line.dialogue import PAUSE_SECONDS, Dialogue
from nzpc_drivers.line.options import ActuatorOptions, Command, SensorOptions, SerialOptions
from nzpc_drivers.line.patterns import number_in, typed
from nzpc_drivers.line.splitter import Splitter
from nzpc_drivers.line.stream import Stream
from nzpc_drivers.link import SilenceError, default_timeout
from nzpc_drivers.optional import OptionalRequests
from nzpc_drivers.port import locate, resources
from nzpc_drivers.setting import LAPSE_PERIODS

Rounded = Mapping[Control, tuple[float, float]]  # the steps of the last decimal, and the value
Outcomes = dict[str, float | DeviceError]


class SerialDevice(Device):
    """Until the first write it sends only `sync`, `init` and the sensors' queries.

    A device that was silent may have lost power, and one whose keep-alive lapsed may have switched itself
    off. So the first gets `init` and `start` again, and the second `start`.
    """

    device_options = SerialOptions
    sensor_options = SensorOptions
    actuator_options = ActuatorOptions

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        self._options: SerialOptions = spec.options
        review.check_device(spec)
        self._timeout = self._options.timeout or default_timeout(spec.period)
        self._port = locate(self._options, spec.folder)
        self._connection = Connection(self._port, self._timeout, self._options.startup_delay, spec.period)
        self._errand = Errand(self)
        self._queries: dict[str, list[Sensor]] = {}
        self._replies: dict[str, list[str]] = {}  # to each query, a pattern for every line
        self._patterns = {s.name: typed(s.options.pattern, s.options.type) for s in spec.sensors}
        self._invalid: dict[str, Collection[float]] = {}
        for sensor in spec.sensors:
            self._add_sensor(sensor)
        self._optional = OptionalRequests()
        required = {q: self._replies[q] for q, sensors in self._queries.items() if not _are_optional(sensors)}
        self._delivery = Delivery(self._connection, self._options.sync, required)
        self._controls = [Control(actuator, self._options.checksum) for actuator in spec.actuators]
        self._dialogue: Dialogue | None = None
        self._was_echo_free = False  # the last dialogue, when it ended
        self._drove = False  # since the last `close`
        self._greeted_at: tuple[int, int] | None = None  # the counts of silences and renewals then
        self._started_at: int | None = None  # the count of surprises then
        self._silences = 0  # at the last whole read
        self._written: Rounded = {}
        self._feed_at, self._lapse_at = 0.0, math.inf

    @property
    def connected(self) -> bool:
        return self._dialogue is not None and self._connection.is_open

    @property
    def resources(self) -> tuple[str, ...]:
        return resources(self._port)

    def rounded(self, name: str, value: float) -> float:
        return next(control for control in self._controls if control.name == name).round(value)[1]

    def unconfirmable(self, name: str) -> str | None:
        control = next(control for control in self._controls if control.name == name)
        return control.unconfirmable(self._dialogue.echo_free if self._dialogue else self._was_echo_free)

    def remarks(self, readings: Mapping[str, float]) -> Iterator[str]:
        yield from (f"{failure}, so there is no reading" for failure in self._optional.failures.values())
        yield from review.remarks(self.spec, readings)

    def interrupt(self) -> None:
        self._errand.interrupt()

    async def open(self) -> None:
        """If the device does not answer, this fails but leaves the port open for the safe values."""
        self._errand.begin()
        await self._connect()
        if isinstance(dialogue := await self._greet(), Stream):
            with suppress(DeviceError):  # `read` will say so. The first line is dropped, so allow for two
                await dialogue.readings(patience=self._timeout + min(2 * dialogue.max_age, 10))

    async def read(self) -> dict[str, float]:
        self._errand.begin()
        for control in self._controls:
            control.setting.note_read()
        dialogue = await self._greet()
        raws = await (dialogue.readings(self._timeout) if isinstance(dialogue, Stream) else self._query())
        if dialogue.silences != self._silences:  # only now, or one dead sensor would cost a write each tick
            self._silences, self._started_at = dialogue.silences, None
            self._doubt()
        values = {}
        for sensor in self.spec.sensors:
            raw, o = raws[sensor.name], sensor.options
            value = raw * o.scale + o.offset
            usable = math.isfinite(value) and raw not in self._invalid[sensor.name]
            values[sensor.name] = value if usable else math.nan
        return values

    async def read_back(self) -> dict[str, float]:
        """A device that a `safe_command` may have halted still shows its last value, so that says nothing."""
        self._errand.begin()
        return {
            control.name: control.setting.found(await control.held(await self._greet()))
            for control in self._controls
            if control.setting.actuator.options.read_back and not control.has_safe_command
        }

    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        self._errand.begin()
        self._open_dialogue()
        rounded = {control: control.round(values[control.name]) for control in self._controls}
        all_safe = all(values[a.name] == a.safe for a in self.spec.actuators)
        self._drove = True
        try:
            await self._greet()
        except DeviceError:
            if all_safe:
                await self._tell(rounded)
            raise

        async def write() -> None:
            self._note_written(rounded)
            # Set before starting, or it starts at the value someone left in it.
            await self._set_all(rounded)
            await self._start()

        if self._connection.over_tcp and not all_safe and any(c.setting.matters for c in self._controls):
            await self._connection.write_after(self._review, write)
        else:
            await write()
        return {control.name: value for control, (_, value) in rounded.items()}

    async def write_safe(self, names: Collection[str], *, again: bool) -> Outcomes:
        """The live link comes first, as a box that serves one client would turn a new connection away.

        If nothing then shows that it was alive, the values go over a new connection as well.
        """
        self._errand.begin()
        old = self._connection.live if self.connected and self._connection.over_tcp else None
        if not self.connected:
            await self._connect()
        dialogue, self._drove = self._open_dialogue(), True
        self._note_written({control: control.safe for control in self._controls})
        outcomes = await self._set_safe({c: c.safe for c in self._controls if c.name in names}, again)
        sent = [
            n for n, got in outcomes.items() if not isinstance(got, DeviceError) and self.unconfirmable(n)
        ]
        try:
            if sent and not await self._delivery.shows_life(dialogue):
                if old is not None and old is self._connection.live:
                    await self._connection.finish()
                    return outcomes | await self.write_safe(sent, again=again)
                if isinstance(dialogue, Stream) and dialogue.overdue:
                    raise SilenceError(f"nothing comes from {self._port.name}, so it may not hear us either")
        except DeviceError as error:
            outcomes |= dict.fromkeys(sent, error)
        if not any(isinstance(outcome, DeviceError) for outcome in outcomes.values()):
            await self._start()
        return outcomes

    async def _set_safe(self, owed: Rounded, again: bool) -> Outcomes:
        """Whenever a reply is in doubt, the commands go out first, and are only then confirmed."""
        dialogue = self._open_dialogue()
        told = self._greeted_at is not None and not dialogue.in_step
        if told:
            await self._tell(owed)
        try:
            await self._greet()
        except DeviceError:
            if not told:
                await self._tell(owed)
            raise
        outcomes: Outcomes = {}
        for control, (steps, value) in owed.items():
            try:
                await control.set(dialogue, steps, value)
                if control.unconfirmable(dialogue.echo_free):
                    await self._delivery.follow(dialogue)
                elif control.unconfirmable(echo_free=False) and self._connection.live:
                    await self._connection.see_off()  # so wide a pattern may fit a box's word that it is busy
                outcomes[control.name] = value
            except DeviceError as error:
                if not told:
                    await self._tell({c: v for c, v in owed.items() if c.name not in outcomes})
                told, outcomes[control.name] = True, DeviceError(f"actuators.{control.name}: {error}")
                if isinstance(error, SilenceError) and not again:
                    return {c.name: outcomes.get(c.name, outcomes[control.name]) for c in owed}
        return outcomes

    async def feed(self) -> None:
        # Feeding arms a watchdog, which would later switch off a device that we only watched.
        if not (self._drove and self._options.keep_alive and monotonic() >= self._feed_at):
            return
        self._errand.begin()
        await self._send(self._options.keep_alive)
        if monotonic() > self._lapse_at:
            self._started_at = None
            self._doubt()
        self._feed_at = monotonic() + self._options.keep_alive_every
        self._note_alive()
        await self._start()

    async def close(self) -> None:
        self._errand.begin()
        stop: Sequence[Command] = self._options.stop if self._drove else ()
        for command in stop:
            with suppress(DeviceError):
                await self._open_dialogue().ask(command.send, command.expect, urgent=True)
        if self._drove:
            await self._connection.finish()
        self._drove = False
        await self._hang_up()

    async def _connect(self) -> None:
        await self._hang_up()
        o = self._options
        await self._connection.open()
        self._greeted_at = self._started_at = None
        self._silences = 0
        for control in self._controls:
            control.setting.forget()
        splitter = Splitter(o.reply_terminator, o.checksum, review.patterns(self.spec))
        line = self._connection, o, self._timeout, self._errand, splitter
        max_age = o.max_age or self.spec.period
        optional = {sensor.name for sensor in self.spec.sensors if sensor.optional}
        self._dialogue = Stream(*line, self._patterns, max_age, optional) if o.stream else Dialogue(*line)

    async def _greet(self) -> Dialogue:
        dialogue = self._open_dialogue()
        await self._connection.link()
        if self._greeted_at != (dialogue.silences, self._connection.renewals):
            await dialogue.begin(self._options.init)
            self._greeted_at = dialogue.silences, self._connection.renewals
        return dialogue

    async def _review(self) -> None:
        dialogue = await self._greet()
        for control in self._controls:
            if control.setting.matters:
                try:
                    await control.setting.review(self._connection, partial(control.held, dialogue))
                except RestartError:
                    self._started_at = None
                    raise

    def _note_written(self, rounded: Rounded) -> None:
        """Safe values alone start nothing that `stop` will switch off, or that a `safe_command` halts."""
        all_safe = all(steps == control.safe[0] for control, (steps, _) in rounded.items())
        stops = self._options.stop or any(control.has_safe_command for control in rounded)
        self._written = {} if all_safe and stops else rounded
        if any(control.halted and not control.halts(steps) for control, (steps, _) in rounded.items()):
            self._started_at = None

    async def _start(self) -> None:
        """Switch the device on if it may be off. The values are set again afterwards, as some forget."""
        if self._options.start and self._written and self._started_at != self._connection.surprises:
            await self._send(self._options.start)
            self._started_at = self._connection.surprises
            self._note_alive()
            self._doubt()
            await self._set_all(self._written)

    def _doubt(self) -> None:
        for control in self._controls:
            control.setting.doubt()

    def _note_alive(self) -> None:
        self._lapse_at = max(monotonic(), self._feed_at) + LAPSE_PERIODS * self.spec.period

    async def _send(self, commands: Sequence[Command]) -> None:
        for command in commands:
            await self._open_dialogue().ask(command.send, command.expect)

    async def _query(self) -> dict[str, float]:
        raws = dict.fromkeys(self._patterns, math.nan)
        for query, sensors in self._queries.items():
            if not _are_optional(sensors):
                raws |= await self._ask_for(query, sensors)
            elif self._optional.is_due(query):
                with self._optional.attempt(query):
                    raws |= await self._ask_for(query, sensors)
        return raws

    async def _ask_for(self, query: str, sensors: Sequence[Sensor]) -> dict[str, float]:
        lines, raws = await self._open_dialogue().ask(query, self._replies[query]), {}
        for sensor in sensors:
            pattern, line = self._patterns[sensor.name], lines[sensor.options.line - 1]
            if not sensor.optional or self._open_dialogue().fits(pattern, line):
                raws[sensor.name] = number_in(query, pattern, line, self._options.checksum)
        return raws

    async def _set_all(self, rounded: Rounded) -> None:
        failures = []
        for control, (steps, value) in rounded.items():  # one failure must not keep the others from theirs
            try:
                if control.setting.needs(steps):
                    await control.set(self._open_dialogue(), steps, value)
            except DeviceError as error:
                failures.append(f"actuators.{control.name}: {error}")
        if failures:
            raise DeviceError(failures[0])

    async def _tell(self, rounded: Rounded) -> None:
        """All together take at most one timeout."""
        for control, (steps, _) in rounded.items():
            patience = min(self._timeout / len(rounded), PAUSE_SECONDS)
            with suppress(DeviceError):
                await control.tell(self._open_dialogue(), steps, patience)

    async def _hang_up(self) -> None:
        dialogue, self._dialogue = self._dialogue, None
        if dialogue is not None:
            self._was_echo_free = dialogue.echo_free
            await dialogue.end()
        self._connection.close()

    def _open_dialogue(self) -> Dialogue:
        if self._dialogue is None or not self.connected:
            raise DeviceError(f"{self._port.name} is not connected")
        return self._dialogue

    def _add_sensor(self, sensor: Sensor) -> None:
        o: SensorOptions = sensor.options
        key = f"{sensor.section}.{sensor.name}"
        self._invalid[sensor.name] = (
            binary.sentinels(o.invalid, o.type, binary.span(o.type), key) if o.type else o.invalid
        )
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
        reply = self._replies.setdefault(o.query, [".*"] * o.lines)
        if not sensor.optional:  # whose line may be an error message
            reply[o.line - 1] = self._patterns[sensor.name]


def _are_optional(sensors: Sequence[Sensor]) -> bool:
    return all(sensor.optional for sensor in sensors)
