"""The config keys of the `opcua` driver."""

from contextlib import suppress
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from nzpc_drivers.login import LoginOptions
from nzpc_drivers.rounding import Scaled

USUAL_PORT = 4840
Node = Annotated[
    str,
    Field(
        pattern=r"^(ns=\d{1,5};|nsu=[^;]+;)?(i=\d{1,10}|[sb]=.+|g=[0-9A-Fa-f-]{36})$",
        description='a node id, such as "ns=2;i=7", "ns=3;s=Oven.T" or "nsu=urn:oven;s=T"',
    ),
]


class OpcUaOptions(LoginOptions):
    url: str
    timeout: float | None = Field(None, gt=0, le=60)  # for one reply; by default it follows the period
    server_cert_file: str | None = Field(None, min_length=1)
    security_policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"
    security_mode: Literal["SignAndEncrypt", "Sign"] = "SignAndEncrypt"

    @property
    def endpoint(self) -> str:
        """The URL, with its port."""
        parts = urlsplit(self.url)
        return self.url if parts.port else parts._replace(netloc=f"{parts.netloc}:{USUAL_PORT}").geturl()

    @model_validator(mode="before")
    @classmethod
    def _no_secret_in_the_url(cls, table: object) -> object:
        """Before the field is checked, whose error would quote it."""
        if isinstance(table, dict) and "@" in str(table.get("url")):
            raise ValueError("url must not hold a login; use username and password_file")
        return table

    @field_validator("url")
    @classmethod
    def _binary_over_tcp(cls, url: str) -> str:
        with suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0:
                return url
        raise ValueError('must be such as "opc.tcp://192.168.0.7:4840"')

    @model_validator(mode="after")
    def _security_needs_a_certificate(self) -> Self:
        for key in sorted({"server_cert_file", "security_policy", "security_mode"} & self.model_fields_set):
            if not self.cert_file:
                raise ValueError(f"{key} needs a certificate of our own; add cert_file and key_file")
        return self


class SensorOptions(Scaled):
    node: Node
    invalid: tuple[float, ...] = ()


class ActuatorOptions(Scaled):
    node: Node
    read_back: bool = False
    write_on_change: bool = False
