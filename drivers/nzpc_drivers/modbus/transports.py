"""The Modbus drivers, which differ in how they reach their bus."""

from typing import ClassVar

from nzpc_drivers.base import DeviceError, DeviceSpec, SpecError
from nzpc_drivers.connection import Connection
from nzpc_drivers.modbus.bus import EchoError, LineBus, TcpBus
from nzpc_drivers.modbus.device import Modbus
from nzpc_drivers.modbus.framing import Ascii, Framing, Rtu
from nzpc_drivers.modbus.options import LineOptions, RtuOptions, TcpOptions
from nzpc_drivers.port import locate, resources
from nzpc_drivers.tcp import Address


class ModbusTcp(Modbus):
    device_options = TcpOptions

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        o: TcpOptions = spec.options
        self._address = Address(o.host, o.port)
        self._bus = TcpBus(Connection(self._address, self._timeout, o.startup_delay, spec.period), o.gap)

    @property
    def connected(self) -> bool:
        return self._bus.connection.is_open

    @property
    def resources(self) -> tuple[str, ...]:
        """Each written address, so that two rigs can share a PLC but not an actuator."""
        return tuple(
            f"modbus-tcp:{host}:{self.spec.options.port}/{point.device_id}/{point.table}/{address}"
            for host in self._address.identities
            for point in self._written
            for address in range(point.address, point.end)
        )

    def _detach(self) -> None:
        self._bus.connection.close()

    async def _attach(self) -> None:
        await self._bus.connection.open()


class ModbusLine(Modbus):
    """What RTU and ASCII have in common."""

    _framing: ClassVar[Framing]
    _bus: LineBus

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        self._device_ids = set()
        for point in (*self._polled, *self._written):
            if point.device_id == 0:
                place = f"devices.{spec.name}" if spec.options.device_id == 0 else point.key
                raise SpecError(
                    f"{place}.device_id", "0 is a broadcast, which no device answers; use its own id"
                )
            self._device_ids.add(point.device_id)
        self._port = locate(spec.options, spec.folder)
        connection = Connection(self._port, self._timeout, spec.options.startup_delay, spec.period)
        self._bus = self._own_bus = LineBus(self._port, connection, spec.options, self._framing)
        self._opening: int | None = None  # that of the shared connection, when this table joined it

    @property
    def connected(self) -> bool:
        """Not once another table has opened the line anew: our units may have restarted unseen."""
        return self._opening == self._bus.connection.openings and self._bus.connection.is_open

    @property
    def resources(self) -> tuple[str, ...]:
        return resources(self._port)

    async def open(self) -> None:
        """Also gets in step with each unit, so that the first tick does not pay for it.

        An echo that the config does not name shows at the first read. With no sensor, this looks for it.
        """
        await super().open()
        for device_id in sorted(self._device_ids):
            async with self._bus.turn:
                try:
                    await self._bus.get_in_step(device_id, self._timeout, self._errand)
                    if not self._reads:
                        block = next(b for b in self._writes + self._watchdog if b.device_id == device_id)
                        await self._bus.require_no_echo(
                            device_id, block.table == "coil", block.address, self._timeout, self._errand
                        )
                except EchoError:
                    self._detach()
                    raise
                except DeviceError:
                    pass  # one dead unit must not keep the others closed
                await self._bus.connection.link()

    def _detach(self) -> None:
        self._opening = None
        self._bus.leave(self._errand)

    async def _attach(self) -> None:
        bus, self._opening = self._own_bus.join(self._errand), None
        if bus is not self._bus:
            self._bus.leave(self._errand)
        self._bus = bus
        async with bus.turn:
            await bus.open()
            self._opening = bus.connection.openings


class ModbusRtu(ModbusLine):
    device_options = RtuOptions
    _framing = Rtu()


class ModbusAscii(ModbusLine):
    device_options = LineOptions
    _framing = Ascii()
