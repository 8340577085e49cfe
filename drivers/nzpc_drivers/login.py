"""A login and a certificate. A config names the files that hold secrets, and never holds one itself."""

import codecs
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Self, TypeVar

from pydantic import Field, model_validator

from nzpc_drivers.base import Options, SpecError

MAX_PASSWORD_BYTES = 16_384


class LoginOptions(Options):
    username: str | None = Field(default=None, min_length=1)
    password_file: str | None = Field(default=None, min_length=1)
    password_credential: str | None = Field(
        default=None, pattern=r"^\w[\w.-]*$", description="a credential's name"
    )
    cert_file: str | None = Field(default=None, min_length=1)
    key_file: str | None = Field(default=None, min_length=1)
    key_credential: str | None = Field(
        default=None, pattern=r"^\w[\w.-]*$", description="a credential's name"
    )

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
        return self


Table = TypeVar("Table", bound=LoginOptions)


@dataclass(frozen=True)
class Login(Generic[Table]):
    """The files are read for each connection, so a renewed one is used without a restart.

    One that is unusable raises SpecError, whose message never quotes its content.
    """

    table: Table
    folder: Path = Path()  # where relative paths start

    @property
    def private_key(self) -> str:
        """The config key that names it."""
        return "key_credential" if self.table.key_credential else "key_file"

    def error(self, key: str, problem: str) -> SpecError:
        return SpecError(key, problem)

    def password(self) -> str | None:
        key = "password_credential" if self.table.password_credential else "password_file"
        if (raw := self.read(key, MAX_PASSWORD_BYTES + 1)) is None:
            return None
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            password = raw.decode("utf-16" if is_wide else "utf-8-sig").strip("\r\n")
        except UnicodeDecodeError:
            raise self.error(key, f"{self.path(key)} is not UTF-8 text; save it as UTF-8") from None
        if not password or "\n" in password or len(raw) > MAX_PASSWORD_BYTES:
            raise self.error(key, f"{self.path(key)} must hold the password alone, on one line")
        return password

    def read(self, key: str, most: int) -> bytes | None:
        if (path := self.path(key)) is None:
            return None
        try:
            with path.open("rb") as file:
                return file.read(most)
        except OSError as error:
            raise self.error(key, f"{path} cannot be read: {error.strerror}") from None

    def path(self, key: str) -> Path | None:
        if (name := getattr(self.table, key)) is None:
            return None
        if not key.endswith("_credential"):
            path = self.folder / os.path.expanduser(name)
        elif folder := os.environ.get("CREDENTIALS_DIRECTORY"):
            path = Path(folder, name)
        else:
            file_key = key.replace("_credential", "_file")
            advice = f"add LoadCredential={name}:FILE to the unit; outside systemd, use {file_key}"
            raise self.error(key, f"systemd has passed no credentials; {advice}")
        if not os.access(path, os.R_OK):
            raise self.error(key, f"{path} is missing, or this user may not read it")
        return path
