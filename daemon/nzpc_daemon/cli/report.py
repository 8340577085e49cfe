"""`nzpc report`."""

from pathlib import Path
from typing import Annotated

import typer

from nzpc_daemon.cli.extras import missing_extra
from nzpc_daemon.cli.record_options import RunOption, SinceOption, SourceArgument, UntilOption, progress_bar
from nzpc_daemon.errors import UsageError


def report(
    source: SourceArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write to this file, not NAME-report.html.")
    ] = None,
    run: RunOption = None,
    since: SinceOption = None,
    until: UntilOption = None,
) -> None:
    """Write one HTML file on what was recorded: a verdict, plots, tracking, margins, timing and events."""
    if advice := missing_extra("plot"):
        raise UsageError(f"for a report, {advice}")
    from nzpc_daemon.record.report.page import render
    from nzpc_daemon.record.selection import select

    with select(source, run or (), since, until) as selection:
        spans = selection.of_one_rig()
        out = out or Path(f"{Path(spans[-1].run.setup.name).name}-report.html")
        selection.require_free(out)
        with progress_bar("reading", spans) as progress:
            page = render(selection, spans, progress)
    try:
        out.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise UsageError(f"--out {out} cannot be written: {error.strerror}") from None
    print(f"Wrote {out}.")
