"""The keys of a config. Ranges that the method imposes are checked by `nzpc.Settings`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from nzpc.settings import Method, Settings
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.config.table import Table

Matrix = list[list[float]]
Files = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class DeviceTable(Table):
    """The keys of every device. Its driver adds the rest."""

    driver: str


class ChannelTable(Table):
    """The keys of every sensor and actuator. The driver of its device adds the rest."""

    device: str | None = None
    unit: str = ""
    column: str | None = Field(None, min_length=1)


class SensorTable(ChannelTable):
    weight: float = 1.0
    min: float | None = None
    max: float | None = None
    setpoint: float | None = None


class ActuatorTable(ChannelTable):
    weight: float = 1.0
    min: float
    max: float
    safe: float | None = None
    max_step: float | None = None
    reference: float | None = None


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


class Document(Table):
    """The whole file. Devices and channels stay raw here, because their keys depend on the driver."""

    name: str = Field(pattern=r"^\w[\w.-]{0,63}$", description="1 to 64 letters, digits, '_', '-' or '.'")
    period: float = Field(ge=0.001, le=86_400)
    start: Literal["standby", "auto"] = "standby"
    max_outage: float | None = Field(None, gt=0)
    state_dir: str | None = None
    devices: dict[str, dict[str, Any]] = Field(default_factory=dict)
    sensors: dict[str, dict[str, Any]]
    actuators: dict[str, dict[str, Any]]
    disturbances: dict[str, dict[str, Any]] = Field(default_factory=dict)
    controller: ControllerTable = ControllerTable()
    mqtt: MqttTable | None = None
