"""From a TOML file to checked settings and device specs."""

from importlib import import_module
from typing import TYPE_CHECKING

from nzpc_daemon.config.problems import ConfigError

__all__ = ["Config", "ConfigError", "load_config"]

if TYPE_CHECKING:
    from nzpc_daemon.config.load import Config, load_config
else:

    def __getattr__(name: str) -> object:
        """These bring in numpy, scipy and the solver, which `ctl` and `monitor` do without."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("nzpc_daemon.config.load"), name)
