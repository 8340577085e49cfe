"""Reads the password and the certificates that `[mqtt]` names."""

import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.errors import UsageError
from nzpc_daemon.text import decode

MAX_PASSWORD_BYTES = 16_384


class AccessError(UsageError):
    """A file that `[mqtt]` names is unusable. The message never quotes its content."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"mqtt.{key}: {problem}")


@dataclass(frozen=True)
class Access:
    """The files are read for each connection, so a renewed one is used without a restart."""

    table: MqttTable
    folder: Path = Path()  # where relative paths start

    def check(self) -> None:
        self.password()
        self.tls()

    def password(self) -> str | None:
        key = "password_credential" if self.table.password_credential else "password_file"
        if (path := self._path(key)) is None:
            return None
        try:
            with path.open("rb") as file:
                raw = file.read(MAX_PASSWORD_BYTES + 1)
        except OSError as error:
            raise AccessError(key, f"{path} cannot be read: {error.strerror}") from None
        try:
            password = decode(raw).strip("\r\n")
        except UnicodeDecodeError:
            raise AccessError(key, f"{path} is not UTF-8 text; save it as UTF-8") from None
        if not password or "\n" in password or len(raw) > MAX_PASSWORD_BYTES:
            raise AccessError(key, f"{path} must hold the password alone, on one line")
        return password

    def tls(self) -> ssl.SSLContext | None:
        """The broker's certificate and name are always verified."""
        if not self.table.tls:
            return None
        key = "key_credential" if self.table.key_credential else "key_file"
        authority, certificate, secret = self._path("ca_file"), self._path("cert_file"), self._path(key)
        try:
            context = ssl.create_default_context(cafile=authority)
        except OSError as error:
            raise AccessError("ca_file", f"{authority} is no PEM certificate: {error.strerror}") from None

        def encrypted() -> NoReturn:
            raise AccessError(key, "the key is encrypted; remove its passphrase with `openssl pkey`")

        if certificate:
            try:
                context.load_cert_chain(certificate, secret, encrypted)
            except OSError as error:
                problem = f"{certificate} and its key are no matching PEM pair: {error.strerror}"
                raise AccessError("cert_file", problem) from None
        return context

    def _path(self, key: str) -> Path | None:
        if (name := getattr(self.table, key)) is None:
            return None
        if not key.endswith("_credential"):
            path = self.folder / os.path.expanduser(name)
        elif folder := os.environ.get("CREDENTIALS_DIRECTORY"):
            path = Path(folder, name)
        else:
            file_key = key.replace("_credential", "_file")
            advice = f"add LoadCredential={name}:FILE to the unit; outside systemd, use {file_key}"
            raise AccessError(key, f"systemd has passed no credentials; {advice}")
        if not os.access(path, os.R_OK):
            raise AccessError(key, f"{path} is missing, or this user may not read it")
        return path
