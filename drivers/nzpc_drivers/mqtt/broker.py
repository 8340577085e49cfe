"""The keys that name a broker, and the password and certificates behind them."""

import ssl
from typing import Any, NoReturn, Self, TypeVar

from pydantic import Field, field_validator, model_validator

from nzpc_drivers.login import Login, LoginOptions


class BrokerOptions(LoginOptions):
    host: str = Field(default="127.0.0.1", pattern=r"^[\w.:%-]+$", description="a host name or an IP address")
    port: int = Field(default=1883, ge=1, le=65535)
    tls: bool = False
    ca_file: str | None = Field(default=None, min_length=1)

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
    def _certificates_need_tls(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("ca_file and cert_file need TLS; remove them, or remove tls = false")
        return self


Table = TypeVar("Table", bound=BrokerOptions)


class BrokerLogin(Login[Table]):
    def check(self) -> None:
        self.password()
        self.tls()

    def tls(self) -> ssl.SSLContext | None:
        """The broker's certificate and name are always verified."""
        if not self.table.tls:
            return None
        authority, certificate, secret = map(self.path, ("ca_file", "cert_file", self.private_key))
        try:
            context = ssl.create_default_context(cafile=authority)
        except OSError as error:
            raise self.error("ca_file", f"{authority} is no PEM certificate: {error.strerror}") from None

        def encrypted() -> NoReturn:
            raise self.error(
                self.private_key, "the key is encrypted; remove its passphrase with `openssl pkey`"
            )

        if certificate:
            try:
                context.load_cert_chain(certificate, secret, encrypted)
            except OSError as error:
                problem = f"{certificate} and its key are no matching PEM pair: {error.strerror}"
                raise self.error("cert_file", problem) from None
        return context
