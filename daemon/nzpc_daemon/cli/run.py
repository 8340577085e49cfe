"""`nzpc run`."""

from nzpc_daemon.cli.common import ConfigArgument, JsonOption, OutOption, TicksOption, report


def run(
    config: ConfigArgument, ticks: TicksOption = None, out: OutOption = None, as_json: JsonOption = False
) -> None:
    """Control a rig in real time, until stopped."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.service import serve

    report(serve(load_config(config), stateful=True, ticks=ticks, out=out), as_json)
