"""From a TOML file to checked settings and device specs."""

from nzpc_daemon.config.load import Config, load_config
from nzpc_daemon.config.problems import ConfigError

__all__ = ["Config", "ConfigError", "load_config"]
