"""The config keys of the Modbus drivers."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from nzpc_drivers.base import Options
from nzpc_drivers.port import PortOptions
from nzpc_drivers.rounding import Scaled

Table = Literal["input", "holding", "coil", "discrete"]
Whole = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64"]
Type = Literal[Whole, "float32", "float64"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
DeviceId = Annotated[int, Field(ge=0, le=255)]


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class Place(Options):
    address: int = Field(ge=0)  # zero-based, as on the wire
    literal_address: bool = False  # confirms an address that looks like a manual's 3xxxx or 4xxxx number
    device_id: DeviceId | None = None  # by default the device's


class Channel(Place, Scaled):
    type: Type | None = None  # required for registers; a bit has none
    order: Order = "ABCD"


class ValidIf(Place):
    equals: int
    mask: int | None = Field(None, ge=1)  # the bits that count
    table: Table | None = None  # by default the sensor's
    type: Whole | None = None  # by default one register
    order: Order = "ABCD"


class SensorOptions(Channel):
    table: Table = "input"
    valid_if: Annotated[tuple[ValidIf, ...], BeforeValidator(_listed)] = ()
    invalid: tuple[int | float, ...] = ()


class ActuatorOptions(Channel):
    table: Literal["holding", "coil"] = "holding"
    read_back: bool = False
    write_on_change: bool = False


class Watchdog(Place):
    table: Literal["holding", "coil"] = "holding"
    values: tuple[Annotated[int, Field(ge=0, le=65535)], ...] = Field((1, 0), min_length=1)  # written in turn


class Step(Place):
    value: int | float  # raw
    table: Literal["holding", "coil"] = "holding"
    type: Type | None = None  # by default one register
    order: Order = "ABCD"


class ModbusOptions(Options):
    device_id: DeviceId = 1
    max_gap: int = Field(0, ge=0, le=123)  # unused addresses that one read may span
    max_registers: int = Field(125, ge=1, le=125)  # in one request
    write_function: Literal["auto", "single", "multiple"] = "auto"
    watchdog: Watchdog | None = None
    start: Annotated[tuple[Step, ...], BeforeValidator(_listed)] = ()
    stop: Annotated[tuple[Step, ...], BeforeValidator(_listed)] = ()
    gap: float = Field(0.0, ge=0, le=10)  # least silence before a request


class TcpOptions(ModbusOptions):
    host: str = Field(min_length=1)
    port: int = Field(502, ge=1, le=65535)
    timeout: float | None = Field(None, gt=0, le=60)
    startup_delay: float = Field(0.0, ge=0, le=60)  # seconds of silence after connecting


class LineOptions(ModbusOptions, PortOptions):
    echo: bool = False  # the adapter repeats what is sent


class RtuOptions(LineOptions):
    bytesize: Literal[8] = 8
