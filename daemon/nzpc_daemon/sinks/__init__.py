"""Where ticks and events go: CSV, MQTT, the log and the terminal."""

from nzpc_daemon.sinks.base import Background, Backlog, Sink

__all__ = ["Background", "Backlog", "Sink"]
