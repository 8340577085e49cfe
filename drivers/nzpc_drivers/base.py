"""What the daemon expects of a device. A driver is a `Device` subclass and an `nzpc.drivers` entry point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidatorFunctionWrapHandler, field_validator


class DeviceError(Exception):
    """The device could not be reached, or did not answer properly. Trying again may help."""


class RestartError(DeviceError):
    """From `write`: the actuators may not hold what was last written, so no step can be measured from it."""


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
    optional: bool = False  # if only its own request fails, `read` gives NaN for it and returns the others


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

    # The caller sets this. A coroutine that makes many requests calls it between them, as a sign of life.
    on_progress: Callable[[], None] = staticmethod(lambda: None)

    def __init__(self, spec: DeviceSpec) -> None:
        self.spec = spec

    def __init_subclass__(cls, **options: Any) -> None:
        """A driver that changes another's `open` or `write` must not have its safe values go around them."""
        super().__init_subclass__(**options)
        changed = {"open", "write"} & vars(cls).keys() and not cls.__module__.startswith("nzpc_drivers.")
        if changed and "write_safe" not in vars(cls):
            cls.write_safe = Device.write_safe  # type: ignore[method-assign]

    @property
    @abstractmethod
    def connected(self) -> bool:
        """False before `open`, and once the link is lost and needs `open` again."""

    @property
    def resources(self) -> tuple[str, ...]:
        """Names for the hardware that this device drives, equal in any config that drives the same."""
        return ()

    def levels(self, name: str) -> tuple[float, ...] | None:
        """The only values that this actuator can take, in rising order, if it has so few."""
        return None

    def rounded(self, name: str, value: float) -> float:
        """The value that a write of this one would leave in the actuator. Does no I/O."""
        return value

    def unconfirmable(self, name: str) -> str | None:
        """If the device never says that this actuator took its safe value: what would make it say so."""
        return None

    def remarks(self, readings: Mapping[str, float]) -> Iterator[str]:
        """What looks like a mistake in the config, given these readings. `nzpc check` shows it."""
        return iter(())

    @abstractmethod
    async def open(self) -> None:
        """Connect, or connect again. May take seconds. Moves no actuator."""

    @abstractmethod
    async def read(self) -> dict[str, float]:
        """Every sensor's value, with NaN where the device says that it has no reading."""

    async def read_back(self) -> dict[str, float]:
        """What each actuator with a `read_back` holds now, whoever set it. Moves nothing.

        A value is finite, but may lie outside the limits. An actuator that cannot say is left out.
        """
        return {}

    @abstractmethod
    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        """Set every actuator, and return the values that the device took, after rounding.

        Rounding never leaves an actuator's limits.
        """

    async def write_safe(self, names: Collection[str], *, again: bool) -> Mapping[str, float | DeviceError]:
        """Connect if need be, and set these actuators to their safe values. Return each one's outcome.

        It is called `again` until all are confirmed. A driver whose actuators can fail apart overrides it, so
        that the first call reaches all that answer without lingering over those that do not.
        """
        if again and not self.simulated:
            await self.close()  # the connection may be dead without anyone knowing
        try:
            if not self.connected or (again and not self.simulated):
                await self.open()
        except DeviceError:
            if not self.connected:
                raise
        return await self.write({actuator.name: actuator.safe for actuator in self.spec.actuators})

    def interrupt(self) -> None:  # noqa: B027 - a coroutine that makes one request has nothing to leave out
        """The safe values are waiting: have the running coroutine fail before its next request."""

    async def feed(self) -> None:  # noqa: B027 - most devices have no watchdog
        """Feed the device's own watchdog. Called once a tick, and only while the loop is healthy."""

    @abstractmethod
    async def close(self) -> None:
        """Release the connection. Never raises, and may be called twice."""
