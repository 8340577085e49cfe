"""The keys of `[mqtt]`. It names the files that hold secrets, and never holds a secret itself."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from nzpc_daemon.config.table import Table


class MqttTable(Table):
    host: str = Field(default="127.0.0.1", pattern=r"^[\w.:%-]+$", description="a host name or an IP address")
    port: int = Field(default=1883, ge=1, le=65535)
    commands: bool = False
    telemetry_rate: float = Field(default=100.0, ge=1e-4)  # most messages a second
    username: str | None = Field(default=None, min_length=1)
    password_file: str | None = Field(default=None, min_length=1)
    password_credential: str | None = Field(
        default=None, pattern=r"^\w[\w.-]*$", description="a credential's name"
    )
    tls: bool = False
    ca_file: str | None = Field(default=None, min_length=1)
    cert_file: str | None = Field(default=None, min_length=1)
    key_file: str | None = Field(default=None, min_length=1)
    key_credential: str | None = Field(
        default=None, pattern=r"^\w[\w.-]*$", description="a credential's name"
    )

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @field_validator("host")
    @classmethod
    def _without_port(cls, host: str) -> str:
        if host.count(":") == 1:  # an IPv6 address has at least two
            raise ValueError(f'must be the host alone, "{host.partition(":")[0]}"; give the port separately')
        return host

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, table: Any) -> Any:
        """A certificate turns TLS on, and TLS has a port of its own."""
        if not isinstance(table, dict):
            return table
        tls = table.get("tls", bool(table.get("ca_file") or table.get("cert_file")))
        return {"tls": tls, "port": 8883 if tls is True else 1883, **table}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password_file and self.password_credential:
            raise ValueError("give password_file or password_credential, not both")
        if self.key_file and self.key_credential:
            raise ValueError("give key_file or key_credential, not both")
        if (self.password_file or self.password_credential) and not self.username:
            raise ValueError("a password needs a username; add it")
        if (self.key_file or self.key_credential) and not self.cert_file:
            raise ValueError("a key needs its certificate; add cert_file")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("ca_file and cert_file need TLS; remove them, or remove tls = false")
        return self
