"""A config as plain TOML, and the part of it that says where its daemon is found."""

import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from pydantic import Field

from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.config.problems import ConfigError, Problems
from nzpc_daemon.config.table import Table
from nzpc_daemon.text import decode

MAX_BYTES = 1_000_000
RIG_NAME = re.compile(r"\w[\w.-]{0,63}")


class Contact(Table):
    name: str = Field(pattern=f"^{RIG_NAME.pattern}$", description="1 to 64 letters, digits, '_', '-' or '.'")
    state_dir: str | None = Field(None, min_length=1)
    mqtt: MqttTable | None = None


def load_contact(path: Path) -> Contact:
    """All else is ignored, so that a half-edited config still reaches its running daemon."""
    problems, (_, written) = Problems(path), read_toml(path)
    wanted = {key: value for key, value in written.items() if key in Contact.model_fields}
    if (contact := problems.validate(Contact, {"name": default_name(path), **wanted})) is None:
        raise problems.error()
    return contact


def state_folder(config: Path, written: str | None) -> Path:
    if written:
        return config.parent / os.path.expanduser(written)
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "nzpc")


def default_name(path: Path) -> str:
    return re.sub(r"[^\w-]", "_", path.stem).lstrip("-")[:64]


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise ConfigError(path, "is over 1 MB, too large to be a config")
        text = re.sub(r"\r\n?", "\n", decode(raw))
        return text, tomllib.loads(text)
    except OSError as error:
        raise ConfigError(path, f"cannot be read: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(path, "is not UTF-8 text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(path, f"is not valid TOML: {error}{_stray_character(text, error)}") from None
    except RecursionError:
        raise ConfigError(path, "is nested too deeply to be a config") from None


def _stray_character(text: str, error: Exception) -> str:
    """Names a character that only looks right, such as a curly quote or a no-break space from a web page."""
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not found.isascii():
            return f"; there is a {unicodedata.name(found, repr(found)).lower()} there, so retype it"
    return ""
