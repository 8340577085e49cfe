"""What the daemon expects of a device. A driver is a `Device` subclass and an `nzpc.drivers` entry point."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidatorFunctionWrapHandler, field_validator


class DeviceError(Exception):
    """The device could not be reached, or did not answer properly. Trying again may help."""


class SpecError(ValueError):
    """The config asks for something this device cannot do. `key` is the dotted place in the config."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}")
        self.key = key
        self.problem = problem


class Options(BaseModel):
    """Base of every config table: unknown keys, NaN, infinities and values of the wrong kind are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    from_text: ClassVar[bool] = False  # True for options from a command line, where numbers are text

    @field_validator("*", mode="wrap")
    @classmethod
    def _of_its_own_kind(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        """pydantic's strict mode would also refuse a TOML array for a tuple."""
        taken = validate(given)
        if not cls.from_text:
            _require_same_kind(given, taken)
        return taken


def _require_same_kind(given: Any, taken: Any) -> None:
    if isinstance(taken, bool):
        if not isinstance(given, bool):
            raise ValueError("must be true or false, without quotes")
    elif isinstance(taken, int | float):
        if isinstance(given, bool | str):
            raise ValueError("must be a number, without quotes")
    elif isinstance(given, dict) and isinstance(taken, dict):
        _require_same_kind(list(given.values()), list(taken.values()))
    elif isinstance(given, list | tuple) and isinstance(taken, list | tuple):
        for pair in zip(given, taken, strict=False):
            _require_same_kind(*pair)


@dataclass(frozen=True)
class Sensor:
    """A value to read. `options` is an instance of the driver's `sensor_options`."""

    name: str
    options: Any
    section: str = "sensors"  # the config table that it came from, for error messages


@dataclass(frozen=True)
class Actuator:
    """A value to write, in engineering units. `options` is an instance of the driver's `actuator_options`."""

    name: str
    options: Any
    min: float
    max: float
    safe: float
    max_step: float | None = None  # if given, rounding never stretches a change past it


@dataclass(frozen=True)
class DeviceSpec:
    """One `[devices.NAME]` table with the channels that name it."""

    name: str
    options: Any  # an instance of the driver's `device_options`
    sensors: tuple[Sensor, ...]
    actuators: tuple[Actuator, ...]
    period: float  # seconds between ticks; a driver derives its default timeouts from it
    folder: Path = Path()  # relative paths in the options start here
    seed: int | None = None  # overrides the seed of a simulated device


class Device(ABC):
    """One connection to hardware.

    The constructor checks the spec (raising `SpecError`) and does no I/O. The caller runs one coroutine of a
    device at a time and never cancels one, so every coroutine must end by its own timeout, and must not
    block the event loop. Failures are raised as `DeviceError`. After one, the next call must either work on
    a clean line or fail again: a late reply is never taken as the answer to a later request.
    """

    device_options: ClassVar[type[Options]] = Options
    sensor_options: ClassVar[type[Options]] = Options
    actuator_options: ClassVar[type[Options]] = Options
    simulated: ClassVar[bool] = False  # True if the device needs no real time to pass

    def __init__(self, spec: DeviceSpec) -> None:
        self.spec = spec

    @property
    @abstractmethod
    def connected(self) -> bool:
        """False before `open`, and once the link is lost and needs `open` again."""

    @property
    def resources(self) -> tuple[str, ...]:
        """Names for the hardware that this device drives, equal in any config that drives the same."""
        return ()

    @abstractmethod
    async def open(self) -> None:
        """Connect, or connect again. May take seconds. Moves no actuator."""

    @abstractmethod
    async def read(self) -> dict[str, float]:
        """Every sensor's value, with NaN where the device says that it has no reading."""

    @abstractmethod
    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        """Set every actuator, and return the values that the device took, after rounding.

        Rounding never leaves an actuator's limits.
        """

    async def feed(self) -> None:  # noqa: B027 - most devices have no watchdog
        """Feed the device's own watchdog. Called once a tick, and only while the loop is healthy."""

    @abstractmethod
    async def close(self) -> None:
        """Release the connection. Never raises, and may be called twice."""
