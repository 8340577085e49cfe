"""The device interface, and the drivers that ship with nzpc."""

from nzpc_drivers.base import (
    Actuator,
    Device,
    DeviceError,
    DeviceSpec,
    Options,
    RestartError,
    Sensor,
    SpecError,
)

__all__ = [
    "Actuator",
    "Device",
    "DeviceError",
    "DeviceSpec",
    "Options",
    "RestartError",
    "Sensor",
    "SpecError",
]
