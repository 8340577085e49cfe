"""How `ctl` and `monitor` are told which broker to use."""

import os
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nzpc_daemon.errors import UsageError

if TYPE_CHECKING:
    from nzpc_daemon.mqtt.access import Access


def _option(text: str, metavar: str | None, *flags: str) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, rich_help_panel="Broker")


Config = Annotated[
    str | None, _option("Use this config's rig and MQTT settings.", "CONFIG", "--config", "-c")
]
Host = Annotated[str | None, _option("127.0.0.1 by default.", "NAME", "--host")]
Port = Annotated[int | None, _option("1883 by default, or 8883 with TLS.", "N", "--port")]
Username = Annotated[str | None, _option("Log in as this user.", "NAME", "--username")]
PasswordFile = Annotated[str | None, _option("A file that holds the password.", "FILE")]
Tls = Annotated[bool, _option("Use TLS. A certificate option implies it.", None, "--tls")]
CaFile = Annotated[str | None, _option("Trust this authority, and not the system's.", "FILE")]
CertFile = Annotated[str | None, _option("The client certificate.", "FILE")]
KeyFile = Annotated[str | None, _option("Its key.", "FILE")]

_KEYS = ("host", "port", "username", "password_file", "tls", "ca_file", "cert_file", "key_file")


def find_broker(options: dict[str, Any]) -> tuple["Access", str | None]:
    """The broker and the rig, if any, that a command's parsed options name. Options win over the config."""
    from pydantic import ValidationError

    from nzpc_daemon.config import load_config
    from nzpc_daemon.config.mqtt import MqttTable
    from nzpc_daemon.monitor.fleet import RIG_NAME
    from nzpc_daemon.mqtt.access import Access

    rig, fields, folder = options["rig"], {}, {}
    if rig is not None and not RIG_NAME.fullmatch(rig):
        raise UsageError(f"--rig: {rig!r} is not a rig's name")
    if options["config"]:
        config = load_config(options["config"], devices=False)
        if config.mqtt is None:
            raise UsageError(f"{config.path} has no [mqtt] table; add one, and restart its daemon")
        rig, fields = rig or config.name, config.mqtt.model_dump(exclude_none=True)
        folder = {"folder": config.path.parent}
    for key in _KEYS:
        if (value := options[key]) is None or value is False:
            continue
        if key.endswith("_file"):
            value = os.path.abspath(os.path.expanduser(value))
            fields.pop(key.replace("_file", "_credential"), None)
        fields[key] = value
    try:
        access = Access(MqttTable.model_validate(fields), **folder)
    except ValidationError as invalid:
        first = invalid.errors()[0]
        flag = "".join(f"--{key}: ".replace("_", "-") for key in first["loc"])
        raise UsageError(flag + first["msg"].removeprefix("Value error, ")) from None
    access.check()
    return access, rig
