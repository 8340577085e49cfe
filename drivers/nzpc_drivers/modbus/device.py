"""Sensors and actuators on Modbus registers and bits."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations, cycle
from time import monotonic

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from nzpc_drivers import binary
from nzpc_drivers.base import Device, DeviceError, DeviceSpec, RestartError, SpecError
from nzpc_drivers.errand import Errand
from nzpc_drivers.link import SilenceError, default_timeout
from nzpc_drivers.modbus.bus import Bus, RefusalError, UnconfirmedError
from nzpc_drivers.modbus.options import ActuatorOptions, ModbusOptions, SensorOptions
from nzpc_drivers.modbus.registers import BIT_TABLES, Block, Point, batch, refuse_overlap
from nzpc_drivers.modbus.switch import Switch
from nzpc_drivers.modbus.validity import Condition
from nzpc_drivers.optional import OptionalRequests
from nzpc_drivers.setting import LAPSE_PERIODS, Setting

READS: dict[str, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
MAX_WRITE = 123
NEAR_THE_TOP = 15 / 16  # of an unsigned type's range, where small negative numbers land

Rounded = Mapping[Point, tuple[float, float]]  # the raw number, and the value that it stands for


class Modbus(Device):
    """What TCP, RTU and ASCII have in common."""

    sensor_options = SensorOptions
    actuator_options = ActuatorOptions
    _bus: Bus

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        options: ModbusOptions = spec.options
        self._timeout: float = spec.options.timeout or default_timeout(spec.period)
        self._errand = Errand(self)

        def point(key: str, o: SensorOptions | ActuatorOptions) -> Point:
            return Point(key, o, options.device_id, o.table, o.type, o.order)

        self._sensors = {point(f"{s.section}.{s.name}", s.options): s for s in spec.sensors}
        self._invalid = {
            p: binary.sentinels(s.options.invalid, p.kind, p.span, p.key) for p, s in self._sensors.items()
        }
        self._conditions = {
            p: [Condition(p, o) for o in s.options.valid_if] for p, s in self._sensors.items()
        }
        self._breaches: list[str] = []  # of those, at the last read
        self._polled = [*self._sensors, *(c.point for each in self._conditions.values() for c in each)]
        self._actuators = {point(f"actuators.{a.name}", a.options): a for a in spec.actuators}
        self._settings = {
            p: Setting(a, p.rounder(a), a.options.read_back or None) for p, a in self._actuators.items()
        }
        self._watchdog = self._watchdog_blocks(options)
        self._heartbeat = cycle(options.watchdog.values if options.watchdog else ())
        self._lapse_at = math.inf
        self._were_silent: set[int] = set()  # since the last whole read; these units may have lost power
        self._written = [*self._actuators, *(block.points[0] for block in self._watchdog)]
        refuse_overlap(self._written)
        self._switch = Switch(f"devices.{spec.name}", options, self._write)
        for step in self._switch.points:  # its value would pass by the actuator's limits
            refuse_overlap([*self._written, step])
        self._written += self._switch.points

        single = options.write_function == "single"
        for p in (*self._polled, *self._written):
            if p.end - p.address > options.max_registers:
                raise SpecError(f"{p.key}.type", f"{p.kind} is longer than max_registers")
            if single and p in self._written and p.end - p.address > 1:
                raise SpecError(f"{p.key}.type", f'write_function = "single" cannot write {p.kind} whole')

        def reads(sensors: list[Point]) -> list[Block]:
            points = [*sensors, *(c.point for p in sensors for c in self._conditions[p])]
            return batch(points, options.max_registers, options.max_gap)

        self._optional_reads = {p: reads([p]) for p, s in self._sensors.items() if s.optional}
        self._reads = reads([p for p in self._sensors if p not in self._optional_reads])
        self._optional = OptionalRequests()
        self._write_size = 1 if single else min(options.max_registers, MAX_WRITE)
        self._writes = batch(self._actuators, self._write_size)

    def levels(self, name: str) -> tuple[float, ...] | None:
        for point, actuator in self._actuators.items():
            if actuator.name == name and point.is_bit:
                o = actuator.options
                return tuple(sorted((o.offset, o.offset + o.scale)))
        return None

    def rounded(self, name: str, value: float) -> float:
        return next(s for s in self._settings.values() if s.actuator.name == name).rounder.round(value)[1]

    def remarks(self, readings: Mapping[str, float]) -> Iterator[str]:
        yield from (f"{breach}, so there is no reading" for breach in self._breaches)
        for a, b in combinations(self._sensors, 2):
            if (a.device_id, a.table, a.address) == (b.device_id, b.table, b.address):
                yield f"{a.key} and {b.key} read the same address"
        for point, sensor in self._sensors.items():
            o, top = sensor.options, point.span[1]
            raw = (readings[sensor.name] - o.offset) / o.scale
            if point.kind.startswith("uint") and not point.is_bit and raw >= NEAR_THE_TOP * top:
                yield (
                    f"{point.key} reads {raw:,.0f} raw, near the top of {point.kind}; if that means "
                    f'{(raw - top - 1) * o.scale + o.offset:g}, set type = "{point.kind[1:]}"'
                )

    def interrupt(self) -> None:
        self._errand.interrupt()

    async def open(self) -> None:
        self._errand.begin()
        await self._connect()

    async def read(self) -> dict[str, float]:
        self._errand.begin()
        for setting in self._settings.values():
            setting.note_read()
        async with self._bus.turn:
            raws = await self._read_points(self._reads)
            for point, blocks in self._optional_reads.items():
                if self._optional.is_due(point):
                    with self._optional.attempt(point):
                        raws |= await self._read_points(blocks)
        values = {sensor.name: math.nan for sensor in self.spec.sensors}
        self._breaches = list(self._optional.failures.values())
        for point, sensor in self._sensors.items():
            if point not in raws:
                continue
            breaches = [breach for c in self._conditions[point] if (breach := c.breach(raws))]
            self._breaches += breaches
            value = raws[point] * sensor.options.scale + sensor.options.offset
            usable = math.isfinite(value) and raws[point] not in self._invalid[point] and not breaches
            values[sensor.name] = value if usable else math.nan
        while self._were_silent:
            device_id = self._were_silent.pop()
            if any(point.device_id == device_id for point in self._switch.points):
                self._switch.doubt()
            for point, setting in self._settings.items():
                if point.device_id == device_id:
                    setting.doubt()
        return values

    async def read_back(self) -> dict[str, float]:
        self._errand.begin()
        async with self._bus.turn:
            return {
                setting.actuator.name: setting.found(await self._held(point))
                for point, setting in self._settings.items()
                if setting.actuator.options.read_back
            }

    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        self._errand.begin()
        rounded = {p: s.rounder.round(values[s.actuator.name]) for p, s in self._settings.items()}

        async def set_values(afresh: bool) -> None:
            if afresh:
                self._doubt()
            await self._update_all(values, rounded)

        self._switch.drove = True
        async with self._bus.turn:
            if not self._switch.is_due(self._bus.connection.surprises):
                await set_values(False)
            if self._switch.is_due(
                surprises := self._bus.connection.surprises
            ):  # that may have shown a restart
                all_safe = all(values[a.name] == a.safe for a in self.spec.actuators)
                await self._switch.start(surprises, set_values, all_safe=all_safe)
        return {a.name: rounded[p][1] for p, a in self._actuators.items()}

    async def write_safe(self, names: Collection[str], *, again: bool) -> dict[str, float | DeviceError]:
        """A device may need `start` to take a safe value. With no `stop`, it needs it to act on one, too."""
        self._errand.begin()
        if not self.connected:
            await self._connect()
        self._switch.drove = True
        outcomes = await self._set_safe(names, again)
        failures = [got for got in outcomes.values() if isinstance(got, DeviceError)]
        if not all(isinstance(failure, RefusalError) for failure in failures):
            return outcomes
        if failures:
            self._switch.doubt()
        if self._switch.is_due(self._bus.connection.surprises) and (failures or not self.spec.options.stop):
            try:
                return dict(await self.write({a.name: a.safe for a in self.spec.actuators}))
            except DeviceError:
                if not failures:
                    raise
        return outcomes

    async def _set_safe(self, names: Collection[str], again: bool) -> dict[str, float | DeviceError]:
        """At first, a unit that is silent is asked only once. It may yet hear us, so later it gets all."""
        owed = {p: s for p, s in self._settings.items() if s.actuator.name in names}
        rounded = {p: s.rounder.round(s.actuator.safe) for p, s in owed.items()}
        blocks, silent = deque(batch(owed, self._write_size)), dict[int, DeviceError]()
        outcomes: dict[str, float | DeviceError] = {}
        async with self._bus.turn:
            while blocks:
                block = blocks.popleft()
                failure = silent.get(block.device_id)
                try:
                    if failure is None:
                        await self._set(block, rounded, hurry=not again)
                except DeviceError as error:
                    failure = error
                    if isinstance(error, SilenceError) and not again:
                        silent[block.device_id] = error
                    elif not isinstance(error, SilenceError | UnconfirmedError) and block.points[1:]:
                        blocks.extendleft(batch(block.points, 1))  # it may refuse only one of them
                for point in block.points:
                    outcomes[owed[point].actuator.name] = failure or rounded[point][1]
        return outcomes

    async def feed(self) -> None:
        self._errand.begin()
        for block in self._watchdog:
            async with self._bus.turn:
                await self._write(block, [next(self._heartbeat)])
            if monotonic() > self._lapse_at:
                self._doubt()
                self._switch.doubt()
            self._lapse_at = monotonic() + LAPSE_PERIODS * self.spec.period

    async def close(self) -> None:
        self._errand.begin()
        if self._switch.drove and self.spec.options.stop:
            async with self._bus.turn:
                await self._switch.stop()
        self._detach()

    @abstractmethod
    async def _attach(self) -> None:
        """Open the bus."""

    @abstractmethod
    def _detach(self) -> None: ...

    def _doubt(self) -> None:
        for setting in self._settings.values():
            setting.doubt()

    async def _connect(self) -> None:
        self._switch.doubt()
        for setting in self._settings.values():
            setting.forget()
        await self._attach()

    async def _update_all(self, values: Mapping[str, float], rounded: Rounded) -> None:
        failures = []
        for block in self._writes:  # one failure must not keep the others from their values
            try:
                await self._update(block, values, rounded)
            except RestartError:
                self._switch.doubt()
                raise
            except DeviceError as error:
                failures.append(error)
        if any(isinstance(failure, RefusalError) for failure in failures):
            self._switch.doubt()  # it may have left "manual"
        if failures:
            raise failures[0]

    async def _update(self, block: Block, values: Mapping[str, float], rounded: Rounded) -> None:
        """Write those of the block's values that need it."""
        connection = self._bus.connection
        settings = {point: self._settings[point] for point in block.points}
        watched = {p: s for p, s in settings.items() if s.matters and connection.over_tcp}
        at_stake = [
            point
            for point, setting in watched.items()
            if values[setting.actuator.name] != setting.actuator.safe or not setting.needs(rounded[point][0])
        ]

        async def review() -> None:
            for point in at_stake:
                self._errand.check()
                # With no sensor to read first, only the write itself would find the connection dead.
                await settings[point].review(connection, partial(self._held, point), always=not self._reads)

        async def write() -> None:
            due = [point for point, setting in settings.items() if setting.needs(rounded[point][0])]
            for part in [block] if len(due) == len(settings) else batch(due, self._write_size):
                await self._set(part, rounded)

        await (connection.write_after(review, write) if at_stake else write())
        for point, setting in watched.items():
            await setting.probe(partial(self._held, point))

    async def _set(self, block: Block, rounded: Rounded, *, hurry: bool = False) -> None:
        words = [word for point in block.points for word in point.encode(rounded[point][0])]
        for point in block.points:
            self._settings[point].sending(rounded[point][0])
        await self._write(block, words, hurry)
        await self._verify(block, words)
        for point in block.points:
            self._settings[point].confirm(*rounded[point])

    async def _read_points(self, blocks: Sequence[Block]) -> dict[Point, float]:
        raws: dict[Point, float] = {}
        for block in blocks:
            words = await self._read(block)
            raws |= {point: point.decode(block.words_of(point, words)) for point in block.points}
        return raws

    async def _held(self, point: Point) -> float:
        return point.decode(await self._read(*batch([point], 1)))

    async def _read(self, block: Block) -> Sequence[int]:
        count = block.end - block.address
        reply = await self._ask(block, READS[block.table](address=block.address, count=count))
        return [int(bit) for bit in reply.bits[:count]] if block.table in BIT_TABLES else reply.registers

    async def _write(self, block: Block, words: list[int], hurry: bool = False) -> None:
        single = len(words) == 1 and self.spec.options.write_function != "multiple"
        request: type[ModbusPDU]
        if block.table == "coil":
            request = bit_message.WriteSingleCoilRequest if single else bit_message.WriteMultipleCoilsRequest
            await self._ask(block, request(address=block.address, bits=[bool(word) for word in words]), hurry)
        else:
            request = register_message.WriteMultipleRegistersRequest
            if single:
                request = register_message.WriteSingleRegisterRequest
            await self._ask(block, request(address=block.address, registers=words), hurry)

    async def _verify(self, block: Block, words: list[int]) -> None:
        checked = [point for point in block.points if self._actuators[point].options.read_back]
        found = await self._read(block) if checked else ()
        for point in checked:
            wrote, holds = (point.decode(block.words_of(point, w)) for w in (words, found))
            if wrote != holds:
                raise RefusalError(f"{point.key}: wrote the raw value {wrote:g}, but read back {holds:g}")

    async def _ask(self, block: Block, request: ModbusPDU, hurry: bool = False) -> ModbusPDU:
        request.dev_id = block.device_id
        try:
            if not self.connected:
                raise DeviceError("not connected")
            return await self._bus.request(request, self._timeout, self._errand, hurry)
        except DeviceError as error:
            if isinstance(error, SilenceError):
                self._were_silent.add(block.device_id)
            more = f" and {len(block.points) - 1} more" if block.points[1:] else ""
            raise type(error)(f"{block.points[0].key}{more}: {error}") from error

    def _watchdog_blocks(self, options: ModbusOptions) -> list[Block]:
        if (watchdog := options.watchdog) is None:
            return []
        key = f"devices.{self.spec.name}.watchdog"
        is_coil = watchdog.table == "coil"
        if is_coil and max(watchdog.values) > 1:
            raise SpecError(f"{key}.values", "a coil holds only 0 or 1")
        return batch(
            [Point(key, watchdog, options.device_id, watchdog.table, None if is_coil else "uint16")], 1
        )
