"""`--dashboard`, for the commands that drive a rig."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from nzpc_daemon.cli.extras import missing_extra
from nzpc_daemon.errors import UsageError
from nzpc_daemon.monitor.embedded import embedded_dashboard

if TYPE_CHECKING:
    from nzpc_daemon.config import Config
    from nzpc_daemon.config.mqtt import MqttTable

DashboardOption = Annotated[
    bool, typer.Option("--dashboard", help="Also serve the dashboard on this machine; needs no broker.")
]
WebPortOption = Annotated[
    int, typer.Option(min=0, max=65535, metavar="PORT", help="The dashboard's port; a free one if taken.")
]


@contextmanager
def own_dashboard(config: "Config", web_port: int, output: TextIO) -> Iterator["MqttTable"]:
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
