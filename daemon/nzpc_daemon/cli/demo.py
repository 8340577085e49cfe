"""`nzpc demo`."""

from dataclasses import replace
from typing import Annotated

import typer

from nzpc_daemon.cli.common import TicksOption, report

EXAMPLE = "cstr-paper"


def demo(
    ticks: TicksOption = None,
    mqtt_port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="PORT", help="The broker's port; a free one if taken.")
    ] = 1883,
) -> None:
    """Control a simulated reactor in real time, with a live view and an embedded MQTT broker."""
    from nzpc_daemon.broker import HOST, embedded_broker
    from nzpc_daemon.config import load_config
    from nzpc_daemon.config.examples import examples
    from nzpc_daemon.config.schema import MqttTable
    from nzpc_daemon.service import serve
    from nzpc_daemon.sinks.terminal import LiveView

    with embedded_broker(mqtt_port) as port:
        config = replace(load_config(examples()[EXAMPLE]), mqtt=MqttTable(host=HOST, port=port))
        print(f"Controlling a simulated reactor, at {config.period * 1000:g} ms a tick.")
        print(f"Its telemetry: mosquitto_sub -h {HOST} -p {port} -t 'nzpc/#' -v", flush=True)
        summary = serve(config, ticks=ticks, view=lambda slack: LiveView(config, slack))
    report(summary)
