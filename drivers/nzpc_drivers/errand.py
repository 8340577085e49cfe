"""The drivers' side of `Device.interrupt` and `Device.on_progress`."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from nzpc_drivers.base import Device, DeviceError

Outcome = TypeVar("Outcome")


class Errand:
    """The coroutine that a device is running. It calls `begin` first, and `check` before each request."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.interrupted = False
        self._job: asyncio.Task[Any] | None = None

    def begin(self) -> None:
        self.interrupted = False

    def interrupt(self) -> None:
        self.interrupted = True
        if self._job:
            self._job.cancel()

    async def interruptible(self, job: Coroutine[Any, Any, Outcome]) -> Outcome:
        """For a long step that moves no actuator, and leaves nothing behind when it is cancelled."""
        self._job = task = asyncio.create_task(job)
        try:
            await asyncio.wait([task])
        finally:
            self._job = None
        if task.cancelled():
            self.check()
        return task.result()

    def progress(self) -> None:
        self._device.on_progress()

    def check(self) -> None:
        self.progress()
        if self.interrupted:
            raise DeviceError("interrupted for the safe values")
