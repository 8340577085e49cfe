"""The keys of a config. Ranges that the method imposes are checked by `nzpc.Settings`."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationError, model_validator

from nzpc.settings import Method, Settings
from nzpc_daemon.config.data_table import ColumnKey, DataTable
from nzpc_daemon.config.excite import ExciteTable
from nzpc_daemon.config.file import Contact
from nzpc_daemon.config.notify import NotifyTable
from nzpc_daemon.config.programs import ProgramTable
from nzpc_daemon.config.record import RecordTable
from nzpc_daemon.config.schedule_tables import ScheduleTable
from nzpc_daemon.config.shared_limits import SharedLimitTable
from nzpc_daemon.config.table import Table

_ABSURD = 10  # times the size of a sensor's limits, beyond them

Matrix = list[list[float]]
Files = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class DeviceTable(Table):
    """The keys of every device. Its driver adds the rest."""

    driver: str


class ChannelTable(Table):
    """The keys of every sensor and actuator. The driver of its device adds the rest."""

    device: str | None = None
    unit: str = ""
    column: ColumnKey | None = None


class ReadingTable(ChannelTable):
    """A measured disturbance has these keys, and a sensor has more."""

    valid_min: float | None = None
    valid_max: float | None = None
    max_jump: float | None = Field(None, gt=0)

    @property
    def valid_range(self) -> tuple[float, float]:
        return _range(self.valid_min, self.valid_max)

    @model_validator(mode="after")
    def _check_valid_range(self) -> Self:
        low, high = _range(self.valid_min, self.valid_max)
        if low >= high:
            raise ValueError("valid_min must be below valid_max")
        return self


class SensorTable(ReadingTable):
    weight: float = 1.0
    min: float | None = None
    max: float | None = None
    setpoint: float | None = None
    schedule: ScheduleTable = ScheduleTable()
    max_rate: float | None = Field(None, gt=0)
    formula: str | None = None
    optional: bool = False
    trip_min: float | None = None
    trip_max: float | None = None
    frozen_after: float | None = Field(None, ge=0)
    stable_within: float | None = Field(None, gt=0)
    stable_for: float | None = Field(None, ge=0, le=1e9)

    @property
    def trip_range(self) -> tuple[float, float]:
        return _range(self.trip_min, self.trip_max)

    @property
    def valid_range(self) -> tuple[float, float]:
        """By default only the absurd is left out: an error code, or a register read in the wrong order."""
        low, high = _range(self.min, self.max)
        margin = _ABSURD * max(abs(low), abs(high), high - low)
        return (
            low - margin if self.valid_min is None else self.valid_min,
            high + margin if self.valid_max is None else self.valid_max,
        )

    @model_validator(mode="after")
    def _check_outer_limits(self) -> Self:
        low, high = _range(self.min, self.max)
        if low >= high:
            return self  # `nzpc.Output` names that mistake
        for kind, (lowest, highest) in (("trip", self.trip_range), ("valid", self.valid_range)):
            if -math.inf < low < lowest or lowest >= high:
                raise ValueError(
                    f"{kind}_min ({lowest:g}) must not be inside or above the limits min and max"
                )
            if highest < high < math.inf or highest <= low:
                raise ValueError(
                    f"{kind}_max ({highest:g}) must not be inside or below the limits min and max"
                )
        if self.trip_range[0] >= self.trip_range[1]:
            raise ValueError("trip_min must be below trip_max")
        return self


def _range(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high


class HoldTable(Table):
    on: float = Field(0.0, ge=0, le=1e9)
    off: float = Field(0.0, ge=0, le=1e9)


def _hold(given: object) -> float | HoldTable:
    """One message, where a union would give one for each of its members."""
    try:
        if isinstance(given, dict):
            return HoldTable.model_validate(given)
        return HoldTable.model_validate({"on": given}).on
    except ValidationError:
        raise ValueError(
            "must be greater than or equal to 0 seconds, or such as { on = 120, off = 300 }"
        ) from None


class ActuatorTable(ChannelTable):
    weight: float = 1.0
    min: float
    max: float
    safe: float | None = None
    max_step: float | None = None
    reference: float | None = None
    levels: list[float] | None = None
    min_hold: Annotated[float | HoldTable, PlainValidator(_hold)] | None = None

    @property
    def holds(self) -> tuple[float, float]:
        """The least seconds on, and off."""
        hold = self.min_hold or 0.0
        return (hold.on, hold.off) if isinstance(hold, HoldTable) else (hold, hold)


class NoiseTable(Table):
    centre: list[float] | None = None
    generators: Matrix


class AssumptionsTable(Table):
    process_noise: NoiseTable
    measurement_noise: NoiseTable
    H: Matrix | None = None
    eta: float = 0.0
    epsilon: list[float] | None = None
    lipschitz: list[float] | None = None
    covering_radius: float | None = None
    epsilon_rule: Literal["printed", "sound"] = "printed"


class ControllerTable(Table):
    method: Method = Settings.method
    horizon: int = Settings.horizon
    window: int = Settings.window
    order: int | None = None
    data: Files = Field(default_factory=list)
    Q: Matrix | None = None
    R: Matrix | None = None
    assumptions: AssumptionsTable | None = None


class Document(Contact):
    """The whole file. Devices and channels stay raw here, because their keys depend on the driver."""

    period: float | None = Field(None, ge=0.001, le=86_400)
    priority: int | None = Field(None, ge=0, le=99)
    start: Literal["standby", "auto"] = "standby"
    max_outage: float | None = Field(None, gt=0)
    max_misses: int | None = Field(None, ge=1)
    save_every: float = Field(60.0, gt=0)
    devices: dict[str, dict[str, Any]] = Field(default_factory=dict)
    sensors: dict[str, dict[str, Any]]
    actuators: dict[str, dict[str, Any]]
    disturbances: dict[str, dict[str, Any]] = Field(default_factory=dict)
    shared_limits: dict[str, SharedLimitTable] = Field(default_factory=dict)
    controller: ControllerTable = ControllerTable()
    data: DataTable = DataTable()
    excite: ExciteTable = ExciteTable()
    record: RecordTable = RecordTable()
    programs: dict[str, ProgramTable] = Field(default_factory=dict)
    notify: NotifyTable | None = None
