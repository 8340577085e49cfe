"""Serial ports: their settings, their identity, and opening one."""

import asyncio
import errno
import os
import termios
from pathlib import Path
from typing import Literal

import serial
from pydantic import Field

from nzpc_drivers.base import DeviceError, Options
from nzpc_drivers.link import Link

ADVICE = {
    errno.ENOENT: "it does not exist. Is it plugged in? `ls /dev/serial/by-id` lists the ports",
    errno.EACCES: "permission denied. Add this user to the port's group (dialout on Debian)",
    errno.EAGAIN: "another program, or another [devices] table, is using it",
    errno.EBUSY: "another program is using it",
}


class PortOptions(Options):
    port: str = Field(min_length=1)
    baudrate: int = Field(9600, ge=50, le=12_000_000)
    bytesize: Literal[7, 8] = 8
    parity: Literal["N", "E", "O"] = "N"
    stopbits: Literal[1, 2] = 1
    timeout: float | None = Field(None, gt=0, le=60)  # for one reply; by default it follows the period

    @property
    def byte_time(self) -> float:
        """Seconds that one byte takes on the wire."""
        return (1 + self.bytesize + (self.parity != "N") + self.stopbits) / self.baudrate


class Port:
    """A serial port as a config names it."""

    def __init__(self, options: PortOptions, folder: Path) -> None:
        self.options = options
        self.path = os.path.abspath(folder / options.port)

    @property
    def target(self) -> str:
        """The device behind any symbolic links. It may change when an adapter is plugged in again."""
        return os.path.realpath(self.path)

    @property
    def resources(self) -> tuple[str, ...]:
        return tuple(sorted({f"serial:{self.path}", f"serial:{self.target}"}))

    @property
    def settings(self) -> str:
        o = self.options
        return f"{o.baudrate} {o.bytesize}{o.parity}{o.stopbits}"

    async def open(self) -> Link:
        o = self.options
        try:
            handle = await asyncio.to_thread(
                serial.Serial, self.path, o.baudrate, o.bytesize, o.parity, o.stopbits, exclusive=True
            )
        except (OSError, ValueError, termios.error) as error:  # termios.error is not an OSError
            why = ADVICE.get(getattr(error, "errno", 0), f"it does not take {self.settings}: {error}")
            raise DeviceError(f"cannot open {self.path}: {why}") from error
        return Link(handle, self.path)
