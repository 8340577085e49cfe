"""The list of subcommands."""

from typing import Annotated

import typer

from nzpc_daemon.cli.assess import assess
from nzpc_daemon.cli.check import check
from nzpc_daemon.cli.commission import commission
from nzpc_daemon.cli.ctl import ctl
from nzpc_daemon.cli.demo import demo
from nzpc_daemon.cli.emulate import emulate
from nzpc_daemon.cli.excite import excite
from nzpc_daemon.cli.export import export
from nzpc_daemon.cli.init import init
from nzpc_daemon.cli.monitor import monitor
from nzpc_daemon.cli.replay import replay
from nzpc_daemon.cli.report import report
from nzpc_daemon.cli.reset import reset
from nzpc_daemon.cli.run import run
from nzpc_daemon.cli.safe import safe
from nzpc_daemon.cli.simulate import simulate

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for step in (demo, init, check, commission, run, ctl, monitor, safe, reset):
    app.command()(step)
for tool in (excite, assess, simulate, emulate):
    app.command()(tool)
for review in (export, report, replay):
    app.command(rich_help_panel="A recorded run")(review)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"nzpc {version('nzpc')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Control a lab rig from its own data, and keep its outputs inside limits. Start with `nzpc demo`."""
