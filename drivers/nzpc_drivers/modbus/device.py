"""Sensors and actuators on Modbus registers and bits."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from itertools import cycle

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from nzpc_drivers.base import Device, DeviceError, DeviceSpec, SpecError
from nzpc_drivers.link import default_timeout, host_identities
from nzpc_drivers.modbus.bus import Bus, RtuBus, TcpBus
from nzpc_drivers.modbus.options import ActuatorOptions, ModbusOptions, RtuOptions, SensorOptions, TcpOptions
from nzpc_drivers.modbus.registers import BIT_TABLES, Block, Point, batch, refuse_overlap
from nzpc_drivers.port import Port

READS: dict[str, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
MAX_WRITE = 123


class Modbus(Device):
    """What TCP and RTU have in common."""

    sensor_options = SensorOptions
    actuator_options = ActuatorOptions

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        options: ModbusOptions = spec.options
        self._timeout: float = spec.options.timeout or default_timeout(spec.period)

        def point(key: str, o: SensorOptions | ActuatorOptions) -> Point:
            return Point(key, o, options.device_id, o.table, o.type, o.order)

        self._sensors = {point(f"{s.section}.{s.name}", s.options): s for s in spec.sensors}
        self._invalid = {p: p.sentinels(s.options.invalid) for p, s in self._sensors.items()}
        self._actuators = {point(f"actuators.{a.name}", a.options): a for a in spec.actuators}
        self._rounders = {p: p.rounder(a) for p, a in self._actuators.items()}
        self._watchdog = self._watchdog_blocks(options)
        self._heartbeat = cycle(options.watchdog.values if options.watchdog else ())
        self._written = [*self._actuators, *(block.points[0] for block in self._watchdog)]
        refuse_overlap(self._written)

        single = options.write_function == "single"
        for p in (*self._sensors, *self._actuators):
            if p.end - p.address > options.max_registers:
                raise SpecError(f"{p.key}.type", f"{p.kind} is longer than max_registers")
            if single and p in self._actuators and p.end - p.address > 1:
                raise SpecError(f"{p.key}.type", f'write_function = "single" cannot write {p.kind} whole')
        self._reads = batch(self._sensors, options.max_registers, options.max_gap)
        self._writes = batch(self._actuators, 1 if single else min(options.max_registers, MAX_WRITE))

    @property
    @abstractmethod
    def _bus(self) -> Bus: ...

    async def read(self) -> dict[str, float]:
        values = {}
        for block in self._reads:
            words = await self._read(block)
            for point in block.points:
                sensor = self._sensors[point]
                raw = point.decode(block.words_of(point, words))
                value = raw * sensor.options.scale + sensor.options.offset
                usable = math.isfinite(value) and raw not in self._invalid[point]
                values[sensor.name] = value if usable else math.nan
        return values

    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        rounded = {p: self._rounders[p].round(values[a.name]) for p, a in self._actuators.items()}
        failures = []
        for block in self._writes:  # one failure must not keep the other actuators from their safe values
            words = [word for point in block.points for word in point.encode(rounded[point][0])]
            try:
                await self._write(block, words)
                await self._read_back(block, words)
            except DeviceError as error:
                failures.append(error)
                continue
            for point in block.points:
                self._rounders[point].last = rounded[point][1]
        if failures:
            raise failures[0]
        return {a.name: rounded[p][1] for p, a in self._actuators.items()}

    async def feed(self) -> None:
        for block in self._watchdog:
            await self._write(block, [next(self._heartbeat)])

    async def _read(self, block: Block) -> Sequence[int]:
        count = block.end - block.address
        reply = await self._ask(block, READS[block.table](address=block.address, count=count))
        return [int(bit) for bit in reply.bits[:count]] if block.table in BIT_TABLES else reply.registers

    async def _write(self, block: Block, words: list[int]) -> None:
        single = len(words) == 1 and self.spec.options.write_function != "multiple"
        request: type[ModbusPDU]
        if block.table == "coil":
            request = bit_message.WriteSingleCoilRequest if single else bit_message.WriteMultipleCoilsRequest
            await self._ask(block, request(address=block.address, bits=[bool(word) for word in words]))
        else:
            request = register_message.WriteMultipleRegistersRequest
            if single:
                request = register_message.WriteSingleRegisterRequest
            await self._ask(block, request(address=block.address, registers=words))

    async def _read_back(self, block: Block, words: list[int]) -> None:
        checked = [point for point in block.points if self._actuators[point].options.read_back]
        found = await self._read(block) if checked else ()
        for point in checked:
            wrote, holds = (point.decode(block.words_of(point, w)) for w in (words, found))
            if wrote != holds:
                raise DeviceError(f"{point.key}: wrote the raw value {wrote:g}, but read back {holds:g}")

    async def _ask(self, block: Block, request: ModbusPDU) -> ModbusPDU:
        request.dev_id = block.device_id
        try:
            if not self.connected:
                raise DeviceError("not connected")
            return await self._bus.request(request, self._timeout)
        except DeviceError as error:
            more = f" and {len(block.points) - 1} more" if block.points[1:] else ""
            raise DeviceError(f"{block.points[0].key}{more}: {error}") from error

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


class ModbusTcp(Modbus):
    device_options = TcpOptions

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        self._tcp = TcpBus()

    @property
    def _bus(self) -> Bus:
        return self._tcp

    @property
    def connected(self) -> bool:
        return self._tcp.connected

    @property
    def resources(self) -> tuple[str, ...]:
        """Each written address, so that two rigs can share a PLC but not an actuator."""
        return tuple(
            f"modbus-tcp:{host}:{self.spec.options.port}/{point.device_id}/{point.table}/{address}"
            for host in host_identities(self.spec.options.host)
            for point in self._written
            for address in range(point.address, point.end)
        )

    async def open(self) -> None:
        await self._tcp.open(self.spec.options.host, self.spec.options.port, max(self._timeout, 1.0))

    async def close(self) -> None:
        self._tcp.close()


class ModbusRtu(Modbus):
    device_options = RtuOptions

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        self._device_ids = set()
        for point in (*self._sensors, *self._written):
            if point.device_id == 0:
                place = f"devices.{spec.name}" if spec.options.device_id == 0 else point.key
                raise SpecError(
                    f"{place}.device_id", "0 is a broadcast, which no device answers; use its own id"
                )
            self._device_ids.add(point.device_id)
        self._port = Port(spec.options, spec.folder)
        self._rtu = RtuBus(self._port, spec.options)
        self._joined = False

    @property
    def _bus(self) -> Bus:
        return self._rtu

    @property
    def connected(self) -> bool:
        return self._joined and self._rtu.connected

    @property
    def resources(self) -> tuple[str, ...]:
        return self._port.resources

    async def open(self) -> None:
        self._rtu = await self._rtu.join(self)
        self._joined = True
        for device_id in sorted(self._device_ids):
            await self._rtu.greet(device_id, self._timeout)

    async def close(self) -> None:
        self._joined = False
        self._rtu.leave(self)
