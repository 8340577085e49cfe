"""The nzpc service: config, control loop, telemetry and command line. A script needs only `connect`."""

from importlib import import_module
from typing import TYPE_CHECKING

from nzpc_daemon.errors import RunError, UsageError, WaitTimeoutError

__all__ = ["Connection", "RunError", "UsageError", "WaitTimeoutError", "connect"]

if TYPE_CHECKING:
    from nzpc_daemon.client.connection import Connection, connect
else:

    def __getattr__(name: str) -> object:
        """Every command imports this package, and few of them need the client."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("nzpc_daemon.client.connection"), name)
