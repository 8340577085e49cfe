"""The keys of `[mqtt]`."""

from pydantic import Field

from nzpc_daemon.config.table import Table


class MqttTable(Table):
    host: str = Field("127.0.0.1", pattern=r"^[\w.:%-]+$", description="a host name or an IP address")
    port: int = Field(1883, ge=1, le=65535)
    commands: bool = False
