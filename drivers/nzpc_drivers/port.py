"""Serial ports, on this machine or behind TCP: their settings, their identity, and opening one."""

import asyncio
import errno
import os
import termios
from contextlib import suppress
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

import serial
from pydantic import Field, field_validator

from nzpc_drivers.base import DeviceError, Options
from nzpc_drivers.link import Link, in_thread
from nzpc_drivers.tcp import Address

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
    startup_delay: float = Field(0.0, ge=0, le=60)  # seconds of silence after opening

    @field_validator("port")
    @classmethod
    def _a_path_or_a_socket(cls, port: str) -> str:
        if "://" in port:
            _address(port)
        return port

    @property
    def settings(self) -> str:
        return f"{self.baudrate} {self.bytesize}{self.parity}{self.stopbits}"

    @property
    def byte_time(self) -> float:
        """Seconds that one byte takes on the wire."""
        return (1 + self.bytesize + (self.parity != "N") + self.stopbits) / self.baudrate


class Port:
    """A serial port of this machine, as a config names it."""

    def __init__(self, options: PortOptions, folder: Path) -> None:
        self._options = options
        self.name = os.path.abspath(folder / options.port)

    @property
    def identities(self) -> list[str]:
        """Also the device behind any symbolic links, which may change when an adapter is plugged in again."""
        return sorted({_dated(self.name), _dated(os.path.realpath(self.name))})

    def _is_pty(self) -> bool:
        return os.path.realpath(self.name).startswith("/dev/pts/")

    async def open(self, timeout: float = 0) -> Link:
        """`timeout` is not needed here: a port opens or fails at once."""
        o = self._options
        is_pty = self._is_pty()  # which has no bits, and refuses 7E1
        settings = self.name, o.baudrate, *((8, "N") if is_pty else (o.bytesize, o.parity)), o.stopbits
        try:
            handle = await asyncio.wrap_future(in_thread(lambda: serial.Serial(*settings, exclusive=True)))
        except (OSError, ValueError, termios.error) as error:  # termios.error is not an OSError
            why = ADVICE.get(getattr(error, "errno", 0), f"it does not take {o.settings}: {error}")
            raise DeviceError(f"cannot open {self.name}: {why}") from error
        return Link(handle, self.name)


def locate(options: PortOptions, folder: Path) -> Port | Address:
    return _address(options.port) if "://" in options.port else Port(options, folder)


def resources(port: Port | Address) -> tuple[str, ...]:
    if isinstance(port, Address):
        return tuple(f"socket://{host}:{port.port}" for host in port.identities)
    return tuple(f"serial:{name}" for name in port.identities)


def _address(url: str) -> Address:
    with suppress(ValueError):
        parts = urlsplit(url)
        more = parts.path.strip("/") or parts.query or parts.fragment or parts.username
        if parts.scheme == "socket" and parts.hostname and parts.port and not more:
            return Address(parts.hostname, parts.port)
    raise ValueError('must be a path, or "socket://HOST:PORT" as in "socket://192.168.0.7:4001"')


def _dated(path: str) -> str:
    """A pseudo-terminal that has ended never returns, and its number goes to the next that anyone opens."""
    if path.startswith("/dev/pts/"):
        with suppress(OSError):
            return f"{path} (made at {os.stat(path).st_ctime_ns})"
    return path
