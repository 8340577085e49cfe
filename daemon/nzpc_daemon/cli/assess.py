"""`nzpc assess`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from nzpc_daemon.cli.common import ConfigArgument, JsonOption
from nzpc_daemon.cli.extras import missing_extra
from nzpc_daemon.errors import UsageError

_PICTURES = (".png", ".svg", ".pdf")


def assess(
    config: ConfigArgument,
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="CSV", help="Learn from this file, not the config's. May be repeated."),
    ] = None,
    validate: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Test on this file, not on held-out blocks of the data."),
    ] = None,
    as_json: JsonOption = False,
    plot: Annotated[Path | None, typer.Option(metavar="PNG", help="Draw the result to this file.")] = None,
) -> None:
    """Say whether the data is good enough to control with, and what to change. Opens no device."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    from nzpc import fit_progress
    from nzpc_daemon.assess import gather, judge
    from nzpc_daemon.assess.report import as_dict, show
    from nzpc_daemon.config import load_config

    if plot and (advice := missing_extra("plot")):
        raise UsageError(f"for --plot, {advice}")
    if plot and plot.suffix.lower() not in _PICTURES:
        raise UsageError(f"--plot {plot} must end in one of {', '.join(_PICTURES)}")
    loaded, console = load_config(config, devices=False), Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("assessing", total=None)
        with fit_progress(lambda stage: bar.update(task, description=f"fitting {escape(stage)}")):
            evidence = gather(
                loaded,
                data or loaded.data,
                validate,
                lambda done, total: bar.update(task, completed=done, total=total),
            )
    findings = judge(evidence)
    if as_json:
        print(json.dumps(as_dict(evidence, findings)))
    else:
        show(evidence, findings)
    if plot:
        from nzpc_daemon.assess.plot import draw

        try:
            draw(evidence, plot)
        except OSError as error:
            raise UsageError(f"--plot {plot} cannot be written: {error.strerror}") from None
