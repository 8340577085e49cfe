"""How `ctl` and `monitor` are told which broker to use."""

import os
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nzpc_daemon.errors import UsageError

if TYPE_CHECKING:
    from nzpc_daemon.client.links import Link
    from nzpc_daemon.mqtt.access import Access


def _option(key: str, kind: type, text: str, metavar: str | None, *short: str) -> Parameter:
    flag = f"--{key.replace('_', '-')}"
    option = typer.Option(flag, *short, help=text, metavar=metavar, rich_help_panel="Broker")
    return Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option])


_CONFIG = _option("config", str, "Reach the rig of this config.", "CONFIG", "-c")
_MQTT_KEYS = (
    _option("host", str, "127.0.0.1 by default.", "NAME"),
    _option("port", int, "1883 by default, or 8883 with TLS.", "N"),
    _option("username", str, "Log in as this user.", "NAME"),
    _option("password_file", str, "A file that holds the password.", "FILE"),
    _option("tls", bool, "Use TLS. A certificate option implies it.", None),
    _option("ca_file", str, "Trust this authority, and not the system's.", "FILE"),
    _option("cert_file", str, "The client certificate.", "FILE"),
    _option("key_file", str, "Its key.", "FILE"),
)


def with_broker_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer these options in place of the command's last parameter, `**broker`, which receives them."""
    *own, _ = signature(command).parameters.values()
    vars(command)["__signature__"] = Signature([*own, _CONFIG, *_MQTT_KEYS])
    return command


def find_link(rig: str | None, options: dict[str, Any]) -> tuple["Link", str | None]:
    """As `find_broker`; but a config alone leads to its daemon's socket, if that is on this machine."""
    from nzpc_daemon.client.links import link_to
    from nzpc_daemon.config.examples import locate
    from nzpc_daemon.config.file import load_contact
    from nzpc_daemon.monitor.subscription import Subscription

    if options["config"] and all(
        options[key.name] is None or options[key.name] is False for key in _MQTT_KEYS
    ):
        contact = load_contact(path := locate(options["config"]))
        if rig in (None, contact.name):
            return link_to(path, contact), contact.name
    access, rig = find_broker(rig, options)
    return Subscription(access, rig), rig


def find_broker(rig: str | None, options: dict[str, Any]) -> tuple["Access", str | None]:
    """The broker and the rig, if any, that a command's parsed options name. Options win over the config."""
    from pydantic import ValidationError

    from nzpc_daemon.config.examples import locate
    from nzpc_daemon.config.file import RIG_NAME, load_contact
    from nzpc_daemon.config.mqtt import MqttTable
    from nzpc_daemon.mqtt.access import Access

    fields, folder = {}, {}
    if rig is not None and not RIG_NAME.fullmatch(rig):
        raise UsageError(f"--rig: {rig!r} is not a rig's name")
    if options["config"]:
        path = locate(options["config"])
        config = load_contact(path)
        if config.mqtt is None:
            raise UsageError(f"{path} has no [mqtt] table; add one, and restart its daemon")
        rig, fields = rig or config.name, config.mqtt.model_dump(exclude_none=True)
        folder = {"folder": path.parent}
    for key in (option.name for option in _MQTT_KEYS):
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
