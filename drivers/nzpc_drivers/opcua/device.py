"""Sensors and actuators on the nodes of an OPC UA server."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import combinations
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from nzpc_drivers import binary
from nzpc_drivers.base import Actuator, Device, DeviceError, DeviceSpec, SpecError
from nzpc_drivers.errand import Errand
from nzpc_drivers.link import LostError, default_timeout
from nzpc_drivers.login import Login
from nzpc_drivers.opcua.options import USUAL_PORT, ActuatorOptions, OpcUaOptions, SensorOptions
from nzpc_drivers.rounding import Rounder, exact
from nzpc_drivers.setting import Setting
from nzpc_drivers.tcp import Address

if TYPE_CHECKING:
    from nzpc_drivers.opcua.session import Session, Value

LOGIN_SECONDS = 5.0  # at least, other than within a tick

Outcomes = dict[str, float | DeviceError]


class OpcUaDevice(Device):
    """Every tick reads its nodes anew, in one request. An actuator's type is learned from its node.

    A session that is lost is renewed by the next request. The server may have restarted then, so what each
    actuator holds is compared with what was last written.
    """

    device_options = OpcUaOptions
    sensor_options = SensorOptions
    actuator_options = ActuatorOptions

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        if find_spec("asyncua") is None:
            advice = "install nzpc with its opcua extra: pip install '.[opcua]' in its folder"
            raise SpecError(f"devices.{spec.name}.driver", f"needs asyncua; {advice}")
        from nzpc_drivers.opcua.session import Session  # now, as it would hold up a tick for a second

        for first, second in combinations(spec.actuators, 2):
            if first.options.node == second.options.node:
                raise SpecError(f"actuators.{second.name}.node", f"is also that of actuators.{first.name}")
        self._timeout: float = spec.options.timeout or default_timeout(spec.period)
        login = Login(spec.options, spec.folder)
        self._new_session = partial(Session, login, self._timeout)
        self._session: Session | None = None
        self._errand = Errand(self)
        self._kinds: dict[str, str] = {}
        self._settings: dict[str, Setting] = {}
        self._unusable: dict[str, str] = {}  # the actuators whose node cannot take their values, and why
        self._found: dict[str, float] = {}  # the raw values of a renewed session, until they are compared
        self._gaps: list[str] = []  # why sensors had no reading at the last read

    @property
    def connected(self) -> bool:
        return self._session is not None

    @property
    def resources(self) -> tuple[str, ...]:
        """Each node that is written, so that two rigs can share a server but not an actuator."""
        url = urlsplit(self.spec.options.url)
        address = Address(url.hostname or "", url.port or USUAL_PORT)
        nodes = [actuator.options.node for actuator in self.spec.actuators]
        return tuple(
            f"opc.tcp://{host}:{address.port}/{node}" for host in address.identities for node in nodes
        )

    def rounded(self, name: str, value: float) -> float:
        return self._settings[name].rounder.round(value)[1] if name in self._settings else value

    def remarks(self, readings: Mapping[str, float]) -> Iterator[str]:
        o: OpcUaOptions = self.spec.options
        yield from self._gaps
        if o.cert_file and not o.server_cert_file:
            yield f"devices.{self.spec.name} has no server_cert_file, so any machine can pass for the server"
        if (o.password_file or o.password_credential) and not o.cert_file:
            yield f"devices.{self.spec.name} has no cert_file, so its password may travel unencrypted"
        for actuator in self.spec.actuators:
            if self._kinds.get(actuator.name) == "bool":
                yield f"actuators.{actuator.name} is a Boolean, so it needs `levels`, such as [0, 1]"

    def interrupt(self) -> None:
        self._errand.interrupt()

    async def open(self) -> None:
        """If an actuator's node is unusable, this fails but leaves the session open for the safe values."""
        self._errand.begin()
        self._forget()
        await self._errand.interruptible(self._connect(LOGIN_SECONDS))
        for problem in self._unusable.values():
            raise DeviceError(problem)

    async def read(self) -> dict[str, float]:
        self._errand.begin()
        for setting in self._settings.values():
            setting.note_read()
        nodes = [sensor.options.node for sensor in self.spec.sensors]
        found = await self._read(nodes)
        values, self._gaps = {}, []
        for sensor, (raw, kind, problem) in zip(self.spec.sensors, found, strict=True):
            o = sensor.options
            value, invalid = raw * o.scale + o.offset, map(binary.FLOATS.get(kind or "", float), o.invalid)
            values[sensor.name] = value if math.isfinite(value) and raw not in invalid else math.nan
            self._gaps += [f"{sensor.section}.{sensor.name}: {problem}, so there is no reading"] * bool(
                problem
            )
        return values

    async def read_back(self) -> dict[str, float]:
        self._errand.begin()
        asked = [a for a in self.spec.actuators if a.options.read_back and a.name in self._settings]
        found = await self._read([actuator.options.node for actuator in asked])
        return {a.name: self._settings[a.name].found(v.raw) for a, v in zip(asked, found, strict=True)}

    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        self._errand.begin()
        session = await self._live()
        while self._found:
            name, raw = self._found.popitem()
            self._settings[name].compare(raw, is_safe=values[name] == self._settings[name].actuator.safe)
        taken = {}
        for name, outcome in (await self._set(session, values, always=False)).items():
            if isinstance(outcome, DeviceError):
                raise outcome
            taken[name] = outcome
        return taken

    async def write_safe(self, names: Collection[str], *, again: bool) -> Outcomes:
        self._errand.begin()
        if self._session is None:
            self._forget()
        if self._session is None or not self._session.is_open or self._unusable.keys() & names:
            await self._connect(LOGIN_SECONDS)
        safe = {actuator.name: actuator.safe for actuator in self.spec.actuators if actuator.name in names}
        return await self._set(await self._live(), safe, always=True)

    async def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    def _forget(self) -> None:
        for setting in self._settings.values():
            setting.forget()

    async def _live(self) -> "Session":
        if self._session is not None and not self._session.is_open:
            await self._errand.interruptible(self._connect(self._timeout))
        if self._session is None:
            raise DeviceError(f"{self.spec.options.url} is not connected")
        return self._session

    async def _read(self, nodes: Sequence[str]) -> "list[Value]":
        """A read is asked again if the session turns out to have ended."""
        before, session = self._session, await self._live()
        try:
            return await session.read(nodes)
        except LostError:
            if session is not before:
                raise
        return await (await self._live()).read(nodes)

    async def _connect(self, patience: float) -> None:
        """It counts as connected until this fails."""
        actuators, session = self.spec.actuators, self._new_session()
        try:
            if self._session is not None:
                await self._session.close()
            nodes = [s.options.node for s in self.spec.sensors] + [a.options.node for a in actuators]
            await session.open(nodes, max(patience, 2 * self._timeout))
            found = await session.read([actuator.options.node for actuator in actuators])
            self._found, self._unusable = {}, {}
            for actuator, (raw, kind, problem) in zip(actuators, found, strict=True):
                self._errand.progress()
                if kind := kind or await session.declared_kind(actuator.options.node):
                    self._learn(actuator, kind, raw)
                else:
                    self._unusable[actuator.name] = f"actuators.{actuator.name}: {problem}"
        except DeviceError:
            self._session = None
            raise
        self._session = session

    def _learn(self, actuator: Actuator, kind: str, raw: float) -> None:
        o, name = actuator.options, actuator.name
        if self._kinds.get(name) != kind:
            span, floats = (0, 1) if kind == "bool" else binary.span(kind), binary.FLOATS.get(kind)
            try:
                rounder = Rounder(
                    actuator,
                    exact(o.scale),
                    exact(o.offset),
                    floats=floats,
                    span=span,
                    holder=f"its {kind} node",
                )
            except SpecError as error:
                self._unusable[name] = str(error)
                return
            self._kinds[name], self._settings[name] = kind, Setting(actuator, rounder, True)
        self._found[name] = raw

    async def _set(self, session: "Session", values: Mapping[str, float], *, always: bool) -> Outcomes:
        outcomes: Outcomes = {n: DeviceError(why) for n, why in self._unusable.items() if n in values}
        due: dict[Setting, tuple[float, float]] = {}
        for name in [name for name in values if name not in outcomes]:
            setting = self._settings[name]
            raw, outcomes[name] = pair = setting.rounder.round(values[name])
            if setting.needs(raw) or always:
                setting.sending(raw)
                self._found.pop(name, None)
                due[setting] = pair
        if not due:
            return outcomes
        self._errand.check()
        raws = {s.actuator.options.node: (raw, self._kinds[s.actuator.name]) for s, (raw, _) in due.items()}
        statuses = dict(zip(due, await session.write(raws), strict=True))
        checked = [setting for setting in due if setting.actuator.options.read_back]
        held = dict(zip(checked, await session.read([s.actuator.options.node for s in checked]), strict=True))
        for setting, (raw, value) in due.items():
            name, status = setting.actuator.name, statuses[setting]
            if status and not (status.startswith("Good") and setting in held):
                outcomes[name] = DeviceError(f"actuators.{name}: the server answered the write with {status}")
            elif setting in held and held[setting].raw != raw:
                why = (
                    held[setting].problem
                    or f"wrote the raw value {raw:g}, but read back {held[setting].raw:g}"
                )
                outcomes[name] = DeviceError(f"actuators.{name}: {why}")
            else:
                setting.confirm(raw, value)
        return outcomes
