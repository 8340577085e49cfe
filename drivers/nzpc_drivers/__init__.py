"""The device interface, and the drivers that ship with nzpc."""

from nzpc_drivers.base import Actuator, Device, DeviceError, DeviceSpec, Options, Sensor, SpecError

__all__ = ["Actuator", "Device", "DeviceError", "DeviceSpec", "Options", "Sensor", "SpecError"]
