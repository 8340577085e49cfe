"""The keys of `[mqtt]`."""

from pydantic import Field

from nzpc_daemon.config.table import Table
from nzpc_drivers.mqtt.broker import BrokerOptions


class MqttTable(BrokerOptions, Table):
    commands: bool = False
    telemetry_rate: float = Field(default=100.0, ge=1e-4)  # most messages a second
