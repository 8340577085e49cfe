"""Sensors and actuators behind an MQTT broker."""

import asyncio
import secrets
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from time import monotonic

from nzpc_drivers.base import Device, DeviceError, DeviceSpec, SpecError
from nzpc_drivers.connection import CONNECT_SECONDS
from nzpc_drivers.errand import Errand
from nzpc_drivers.link import SilenceError, default_timeout
from nzpc_drivers.mqtt.broker import BrokerLogin
from nzpc_drivers.mqtt.control import Control
from nzpc_drivers.mqtt.options import ActuatorOptions, MqttOptions, SensorOptions
from nzpc_drivers.mqtt.readings import Readings
from nzpc_drivers.mqtt.session import Message, Session
from nzpc_drivers.tcp import Address

LONGEST_FIRST_WAIT = 60.0  # seconds for every sensor's first message

Rounded = Mapping[Control, tuple[float, float]]  # the raw number, and the value that it stands for
Outcomes = dict[str, float | DeviceError]


class MqttDevice(Device):
    """The broker's word confirms nothing: only a message that the device sends on its `reply_topic` does."""

    device_options = MqttOptions
    sensor_options = SensorOptions
    actuator_options = ActuatorOptions

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        o: MqttOptions = spec.options
        self._timeout = o.timeout or default_timeout(spec.period)
        self._login = BrokerLogin(o, spec.folder)
        # The same for each connection, so that the broker ends an old one, with any command still in it.
        self._identifier = f"nzpc-{secrets.token_hex(8)}"
        self._errand = Errand(self)
        self._readings = Readings(spec.sensors, o.max_age or spec.period)
        self._controls = {actuator.name: Control(actuator) for actuator in spec.actuators}
        self._topics = {s.options.topic for s in spec.sensors}
        self._topics |= {a.options.reply_topic for a in spec.actuators if a.options.reply_topic}
        self._session = Session(self._topics, self._take, self._timeout)
        self._gaps: tuple[str, ...] = ()  # why some sensors had no reading, when the others had
        self._first_opened: float | None = None
        ours = {a.options.topic for a in spec.actuators}
        ours |= {a.options.read_back.topic for a in spec.actuators if a.options.read_back}
        for actuator in spec.actuators:
            if actuator.options.reply_topic in ours - {None}:
                problem = "is a topic that nzpc itself sends on, so the broker's echo would pass for a reply"
                raise SpecError(f"actuators.{actuator.name}.reply_topic", problem)

    @property
    def connected(self) -> bool:
        return self._session.is_open

    @property
    def resources(self) -> tuple[str, ...]:
        """Each topic that is written, so that two rigs can share a broker but not a plug."""
        o = self._login.table
        hosts = Address(o.host, o.port).identities
        return tuple(f"mqtt:{host}:{o.port}/{a.options.topic}" for host in hosts for a in self.spec.actuators)

    def levels(self, name: str) -> tuple[float, ...] | None:
        o = self._controls[name].options
        return tuple(sorted(o.offset + k * o.scale for k in range(len(o.words)))) or None

    def rounded(self, name: str, value: float) -> float:
        return self._controls[name].round(value)[1]

    def unconfirmable(self, name: str) -> str | None:
        return self._controls[name].unconfirmable

    def remarks(self, readings: Mapping[str, float]) -> Iterator[str]:
        yield from self._gaps
        if self._controls:
            yield (
                f"a lost network cannot bring devices.{self.spec.name} a safe value; "
                "set a time-out in the device itself, such as Tasmota's PulseTime"
            )

    def interrupt(self) -> None:
        self._errand.interrupt()
        self._session.wake()

    async def open(self) -> None:
        """The first time, it also waits for each sensor's first message."""
        self._errand.begin()
        is_first = self._first_opened is None
        await self._errand.interruptible(self._connect())
        for topic in self._session.refused:  # the connection stays open for the safe values
            raise DeviceError(f"the MQTT broker at {self._login.table.address} does not let us read {topic}")
        deadline = monotonic() + self._timeout + min(self._readings.max_age, LONGEST_FIRST_WAIT)
        with suppress(DeviceError):  # `read` will say so
            while is_first and self._readings.stale() and await self._wait(deadline):
                pass

    async def read(self) -> dict[str, float]:
        """The sensors may be on different devices, so one that is silent costs only its own reading."""
        self._errand.begin()
        for control in self._controls.values():
            control.setting.note_read()
        readings, deadline = self._readings, monotonic() + self._timeout
        while any(readings.age(s) < readings.max_age + self._timeout for s in readings.stale()):
            if not await self._wait(deadline):
                break
        self._session.require_open()
        gaps = tuple(map(readings.why_stale, readings.stale()))
        if gaps and len(gaps) == len(self.spec.sensors):
            self._session.probe()
            for control in self._controls.values():
                control.setting.doubt()
            raise SilenceError(gaps[0])
        self._gaps = gaps
        return readings.values()

    async def read_back(self) -> dict[str, float]:
        self._errand.begin()
        asked = [control for control in self._controls.values() if control.options.read_back]
        for control in asked:
            control.forget_report()
            await self._ask(control)
        deadline = monotonic() + self._timeout
        while silent := [control.name for control in asked if control.held is None]:
            if not await self._wait(deadline):
                raise SilenceError(f"actuators.{silent[0]}: no value came in answer to its read_back")
        return {c.name: c.setting.found(held) for c in asked if (held := c.held) is not None}

    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        self._errand.begin()
        self._session.require_open()
        rounded = {control: control.round(values[name]) for name, control in self._controls.items()}
        for control, (raw, _) in rounded.items():
            if control.held is not None:  # a device reports when it has restarted, or is switched by hand
                control.setting.compare(control.held, is_safe=raw == control.safe[0])
        due = {control: pair for control, pair in rounded.items() if control.setting.needs(pair[0])}
        for outcome in (await self._set(due, is_owed=False)).values():
            if isinstance(outcome, DeviceError):
                raise outcome
        return {control.name: value for control, (_, value) in rounded.items()}

    async def write_safe(self, names: Collection[str], *, again: bool) -> Outcomes:
        """One that is only sent stays owed while every sensor is silent, as its device may be away."""
        self._errand.begin()
        if not self.connected:
            await self._connect()
        outcomes = await self._set({c: c.safe for n, c in self._controls.items() if n in names}, is_owed=True)
        readings, began = self._readings, self._first_opened or 0.0
        ages = [min(readings.age(sensor), monotonic() - began) for sensor in self.spec.sensors]
        if min(ages, default=0) > readings.max_age + self._timeout:
            away = SilenceError("nothing comes from its sensors, so it may not hear us either")
            outcomes |= {name: away for name in outcomes if self.unconfirmable(name)}
        return outcomes

    async def close(self) -> None:
        await self._session.close()

    async def _connect(self) -> None:
        await self._session.close()
        for control in self._controls.values():
            control.forget()
        self._session = Session(self._topics, self._take, self._timeout)
        patience, look = max(self._timeout, CONNECT_SECONDS), min(self._readings.max_age / 8, 0.1)
        await self._session.open(self._login, self._identifier, patience, look)
        self._first_opened = self._first_opened or monotonic()

    def _take(self, message: Message) -> None:
        self._readings.take(message)
        for control in self._controls.values():
            if control.options.reply_topic == message.topic:
                control.take(message)

    async def _wait(self, deadline: float) -> bool:
        self._errand.check()
        return await self._session.wait(min(deadline, monotonic() + self._timeout))

    async def _ask(self, control: Control) -> None:
        if question := control.options.read_back:
            await self._session.send(question.topic or control.options.topic, question.send)

    async def _set(self, due: Rounded, *, is_owed: bool) -> Outcomes:
        """All commands go out before any reply is awaited, so that silent devices share one timeout."""
        await self._exchange(due, is_owed)
        if doubted := {c: pair for c, pair in due.items() if c.was_doubted and not c.is_settled}:
            await self._exchange(doubted, is_owed)
        outcomes: Outcomes = {}
        for control, (raw, value) in due.items():
            if control.is_settled:
                control.setting.confirm(raw, value)
                outcomes[control.name] = value
            else:
                self._session.probe()
                topic = control.options.reply_topic
                what = f"{topic} said {control.heard!r:.80}, which does not confirm it; see `reply`"
                what = what if control.heard else f"no reply on {topic} within {self._timeout:g} s"
                outcomes[control.name] = DeviceError(f"actuators.{control.name}: {what}")
        return outcomes

    async def _exchange(self, due: Rounded, is_owed: bool) -> None:
        self._errand.check()
        deadline, send = monotonic() + self._timeout, self._session.send
        commands = [send(c.options.topic, c.sending(raw), assured=is_owed) for c, (raw, _) in due.items()]
        for outcome in await asyncio.gather(*commands, *map(self._ask, due), return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
        while not all(control.is_settled for control in due) and await self._wait(deadline):
            pass
