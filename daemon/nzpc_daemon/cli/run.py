"""`nzpc run`."""

import os
import sys
from contextlib import ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING

from nzpc_daemon.cli.common import ConfigArgument, JsonOption, OutOption, ProgramOption, TicksOption, report
from nzpc_daemon.cli.dashboard_options import DashboardOption, WebPortOption, own_dashboard
from nzpc_daemon.errors import RunError, UsageError
from nzpc_daemon.monitor.embedded import WEB_PORT

if TYPE_CHECKING:
    from nzpc_daemon.config import Config


def run(
    config: ConfigArgument,
    ticks: TicksOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    dashboard: DashboardOption = False,
    web_port: WebPortOption = WEB_PORT,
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
                    own_dashboard(loaded, web_port, sys.stderr if as_json else sys.stdout)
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


def _watched() -> bool:
    """Whether stdout is a terminal, and this is not a job that a shell has put in its background."""
    try:
        return os.tcgetpgrp(sys.stdout.fileno()) in (0, os.getpgrp())
    except (OSError, ValueError):  # no terminal, or not the one that controls this process
        return sys.stdout.isatty()
