"""`nzpc monitor`."""

import asyncio
import ipaddress
import signal
import socket
from collections.abc import Coroutine
from pathlib import Path
from typing import Annotated, Any

import typer

from nzpc_daemon.cli.broker_options import find_broker, with_broker_options
from nzpc_daemon.cli.extras import missing_extra
from nzpc_daemon.errors import RunError, UsageError
from nzpc_daemon.monitor.embedded import WEB_PORT


@with_broker_options
def monitor(
    terminal: Annotated[bool, typer.Option("--terminal", help="Show the rigs here, with no server.")] = False,
    rig: Annotated[str | None, typer.Option(metavar="NAME", help="Show only this rig.")] = None,
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to serve the page.")] = "127.0.0.1",
    web_port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The page's port; 0 picks a free one.")
    ] = WEB_PORT,
    commands: Annotated[
        bool | None,
        typer.Option("--commands/--read-only", help="By default, it takes commands only on loopback."),
    ] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A host name by which the page may be opened.")
    ] = None,
    **broker: Any,
) -> None:
    """Watch the rigs on an MQTT broker, in a browser or in the terminal."""
    from nzpc_daemon.monitor.subscription import Subscription

    subscription = Subscription(*find_broker(rig, broker))
    if terminal:
        from nzpc_daemon.monitor.terminal import watch

        return asyncio.run(_until_signal(subscription.follow_for_good(), watch(subscription)))
    if advice := missing_extra("monitor"):
        raise UsageError(f"for the dashboard, {advice}; `nzpc monitor --terminal` works without it")
    from nzpc_daemon.monitor.web import Dashboard

    family, shown = (socket.AF_INET6, f"[{listen}]") if ":" in listen else (socket.AF_INET, listen)
    try:
        listener = socket.create_server((listen, web_port), family=family)
    except OSError as error:
        raise RunError(
            f"cannot serve the page: {error.strerror}; try another --web-port or --listen"
        ) from None
    address, web_port = listener.getsockname()[:2]
    if commands is None:
        commands = ipaddress.ip_address(address).is_loopback
    dashboard = Dashboard(
        subscription, commands, [listen, *(allow_host or ())], record=_record(broker["config"])
    )
    print(f"Dashboard: http://{shown}:{web_port}/{'' if commands else ' (read-only)'}")
    print(f"It shows the rigs on {subscription.address}. Ctrl-C stops it.", flush=True)
    follow = subscription.follow_for_good(lambda problem: typer.echo(f"warning: {problem}", err=True))
    return asyncio.run(_until_signal(dashboard.serve(listener), follow))


def _record(config: str | None) -> Path | None:
    """A config that is half edited still reaches its daemon, though not its record."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.record.recorder import record_path

    try:
        return record_path(load_config(config, devices=False)) if config else None
    except UsageError:
        return None


async def _until_signal(*jobs: Coroutine[Any, Any, None]) -> None:
    from nzpc_daemon.mqtt.connection import until_one_ends

    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    await until_one_ends(*jobs, stopped.wait())
