"""What can be chosen about an emulator. `nzpc emulate` has a flag for each."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from nzpc_sim.loading import ModelOptions
from nzpc_sim.plant import Noise


class EmulatorOptions(ModelOptions):
    from_text = True

    inputs: int = Field(1, ge=1, le=50)  # how many a plain function takes

    transport: Literal["modbus-tcp", "modbus-rtu", "modbus-ascii", "tclab", "mqtt", "opcua"] = "modbus-tcp"
    socket: bool = False  # serve RTU or lines on a TCP port, as a serial-to-Ethernet box does
    devices: int = Field(1, ge=1, le=16)  # each reaches the same plant, by a port of its own
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(0, ge=0, le=65535)  # 0 picks a free one
    link: Path | None = None  # a symbolic link to the pty; by default in a temporary folder
    device_id: int = Field(1, ge=1, le=247)
    units: int = Field(1, ge=1, le=32)  # that answer on each port, with ids from device_id up
    idle_close: float | None = Field(None, ge=0)  # wall seconds; 0 closes a connection after each reply
    one_client: float | None = Field(
        None, ge=0
    )  # wall seconds after a client leaves until the next is served
    mute: bool = False  # a line that sets an input gets no reply
    echo: bool = False  # repeat each request, as some RS-485 adapters do
    watchdog: float | None = Field(None, gt=0)  # wall seconds without feeding before the inputs go to rest
    broker: str | None = Field(None, pattern=r"^([\w.-]+|\[[\w:]+\]):[1-9]\d{0,4}$")  # by default its own
    topic: str = Field("plant", pattern=r"^[\w-]+$")
    report_every: float = Field(0.05, ge=0.005)  # wall seconds between MQTT readings

    period: float | None = Field(None, ge=1e-6)  # plant seconds in one step
    speed: float = Field(1.0, ge=1e-6, le=1e6)  # plant seconds in one wall second
    lockstep: bool = False
    seed: int = Field(0, ge=0)
    noise: Noise = "uniform"
    dead_time: float = Field(0.0, ge=0)  # plant seconds

    faults: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}  # noqa: RUF012 - each kind's chance per request
    fault_seconds: float = Field(1.0, gt=0)  # the length of those that last, in wall time
    late_value: float | None = None  # stands for every reading in a late reply, to trace where it ends up
    log: Path | None = None

    @property
    def over_tcp(self) -> bool:
        return self.socket or self.transport in ("modbus-tcp", "mqtt", "opcua")
