"""`nzpc run`."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from nzpc_daemon.cli.common import ConfigArgument, JsonOption, OutOption, ProgramOption, TicksOption, report
from nzpc_daemon.cli.extras import missing_extra
from nzpc_daemon.errors import RunError, UsageError
from nzpc_daemon.monitor.embedded import WEB_PORT, embedded_dashboard

if TYPE_CHECKING:
    from nzpc_daemon.config import Config
    from nzpc_daemon.config.mqtt import MqttTable


def run(
    config: ConfigArgument,
    ticks: TicksOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    dashboard: Annotated[
        bool, typer.Option("--dashboard", help="Also serve the dashboard on this machine; needs no broker.")
    ] = False,
    web_port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="PORT", help="The dashboard's port; a free one if taken.")
    ] = WEB_PORT,
    program: ProgramOption = None,
) -> None:
    """Control a rig in real time, until stopped."""
    from nzpc_daemon.service import safe_values_first, serve
    from nzpc_daemon.sinks.terminal import LiveView

    loaded = _load(config)
    view = partial(LiveView, loaded) if _watched() and not as_json else None
    with ExitStack() as stack:
        broker = None
        if dashboard:
            with safe_values_first(loaded, "starting the dashboard"):
                broker = stack.enter_context(
                    _dashboard(loaded, web_port, sys.stderr if as_json else sys.stdout)
                )
        summary = serve(
            loaded, stateful=True, ticks=ticks, out=out, view=view, own_broker=broker, program=program
        )
    report(summary, as_json)


def _load(config: str) -> "Config":
    """A mistake outside the wiring does not keep the rig from the safe values that it is owed."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.service import safe_values_first

    try:
        return load_config(config)
    except UsageError:
        with suppress(UsageError, RunError):
            wiring = load_config(config, only_wiring=True, also=("name", "state_dir"))
            with safe_values_first(wiring, "the config has a mistake"):
                pass
        raise


@contextmanager
def _dashboard(config: "Config", web_port: int, output: TextIO) -> Iterator["MqttTable"]:
    """Serves the page from a broker of its own, and yields the way to that broker."""
    from nzpc_daemon.mqtt.embedded_broker import embedded_broker, new_password, table_for
    from nzpc_daemon.record.recorder import record_path

    if advice := missing_extra("monitor"):
        raise UsageError(f"for --dashboard, {advice}")
    with (
        new_password() as password,
        embedded_broker(0, password) as port,
        embedded_dashboard(web_port, port, password, record_path(config)) as address,
    ):
        print(f"Dashboard: {address}", file=output)
        print("Whoever has this whole address can command the rig.", file=output, flush=True)
        yield table_for(port, password)


def _watched() -> bool:
    """Whether stdout is a terminal, and this is not a job that a shell has put in its background."""
    try:
        return os.tcgetpgrp(sys.stdout.fileno()) in (0, os.getpgrp())
    except (OSError, ValueError):  # no terminal, or not the one that controls this process
        return sys.stdout.isatty()
