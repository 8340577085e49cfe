"""systemd's notification protocol."""

import contextlib
import os
import socket
import time

_START_EXTENSION_US = 60_000_000


class SdNotifier:
    """Without an address it does nothing. It never blocks: a message that cannot be sent at once is lost."""

    def __init__(self, address: str = "", watchdog_seconds: float = 4.0) -> None:
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._interval = min(watchdog_seconds / 4, 1.0)
        self._feed_at = 0.0

    @classmethod
    def from_environment(cls) -> "SdNotifier":
        address, micros = os.environ.get("NOTIFY_SOCKET", ""), os.environ.get("WATCHDOG_USEC", "")
        return cls(address, int(micros) / 1e6) if micros.isdecimal() else cls(address)

    def starting(self, status: str) -> None:
        self._send(f"EXTEND_TIMEOUT_USEC={_START_EXTENSION_US}", f"STATUS={status}")

    def ready(self) -> None:
        self._send("READY=1")

    def status(self, status: str) -> None:
        self._send(f"STATUS={status}")

    def alive(self) -> None:
        """Feed the watchdog. Called between ticks and between their requests, so a hang starves it."""
        if self._address and (now := time.monotonic()) >= self._feed_at:
            self._feed_at = now + self._interval
            self._send("WATCHDOG=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, *lines: str) -> None:
        if self._address:
            message = "\n".join(" ".join(line.splitlines())[:500] for line in lines).encode(errors="replace")
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(message, socket.MSG_DONTWAIT, self._address)
