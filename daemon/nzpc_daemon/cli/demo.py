"""`nzpc demo`."""

import shlex
import shutil
import sys
from contextlib import ExitStack
from dataclasses import replace
from typing import Annotated

import typer

from nzpc_daemon.cli.common import TicksOption, report
from nzpc_daemon.cli.extras import missing_extra
from nzpc_daemon.monitor import embedded

EXAMPLE = "cstr"
MQTT_PORT = 1883


def demo(
    ticks: TicksOption = None,
    mqtt_port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="PORT", help="The broker's port; a free one if taken.")
    ] = MQTT_PORT,
    web_port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="PORT", help="The dashboard's port; a free one if taken.")
    ] = embedded.WEB_PORT,
) -> None:
    """Control a simulated reactor in real time, with a dashboard and an embedded MQTT broker."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.config.examples import examples
    from nzpc_daemon.mqtt.embedded_broker import embedded_broker, table_for
    from nzpc_daemon.service import serve
    from nzpc_daemon.sinks.terminal import LiveView
    from nzpc_daemon.system.child import HOST

    with ExitStack() as children:
        port = children.enter_context(embedded_broker(mqtt_port))
        config = replace(load_config(examples()[EXAMPLE]), mqtt=table_for(port))
        print(f"Controlling a simulated reactor, at {config.period * 1000:g} ms a tick.")
        if advice := missing_extra("monitor"):
            print(f"Dashboard:  {advice}")
        else:
            address = children.enter_context(embedded.embedded_dashboard(web_port, port))
            print(f"Dashboard:  {address}  (try a set-point, or Trip)")
        where = "" if port == MQTT_PORT else f" --port {port}"
        print(f"Commands:   {_own_command()} ctl setpoint y1=-0.2 y2=-3{where}")
        print(f"Telemetry:  mosquitto_sub -h {HOST} -p {port} -t 'nzpc/#' -v", flush=True)
        # It keeps no state, so no trip or set-point outlasts it.
        summary = serve(config, ticks=ticks, view=lambda slack: LiveView(config, slack))
    report(summary)


def _own_command() -> str:
    """What to type for nzpc. `make demo` runs it from a venv that is not on the PATH."""
    return "nzpc" if shutil.which("nzpc") else f"{shlex.quote(sys.executable)} -m nzpc_daemon"
