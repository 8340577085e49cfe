"""The drivers' side of `Device.interrupt` and `Device.on_progress`."""

from nzpc_drivers.base import Device, DeviceError


class Errand:
    """The coroutine that a device is running. It calls `begin` first, and `check` before each request."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.interrupted = False

    def begin(self) -> None:
        self.interrupted = False

    def progress(self) -> None:
        self._device.on_progress()

    def check(self) -> None:
        self.progress()
        if self.interrupted:
            raise DeviceError("interrupted for the safe values")
