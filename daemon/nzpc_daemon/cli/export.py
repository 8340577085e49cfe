"""`nzpc export`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nzpc_daemon.cli.record_options import RunOption, SinceOption, SourceArgument, UntilOption, progress_bar
from nzpc_daemon.errors import RunError, UsageError

if TYPE_CHECKING:
    from nzpc_daemon.record.selection import Selection


def export(
    source: SourceArgument,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write to this file, not stdout.")] = None,
    run: RunOption = None,
    since: SinceOption = None,
    until: UntilOption = None,
    list_runs: Annotated[bool, typer.Option("--list", help="List the runs instead.")] = False,
) -> None:
    """Write recorded ticks as CSV, for a spreadsheet or as offline data."""
    from nzpc_daemon.data.text import MAX_BYTES, MAX_ROWS
    from nzpc_daemon.record.export import write_csv
    from nzpc_daemon.record.selection import note, select

    with select(source, run or (), since, until) as selection:
        if list_runs:
            _list(selection)
            return
        spans = selection.of_one_rig()
        if not any(span.end for span in spans):
            raise UsageError(f"{selection.reader.path} holds no ticks there; `nzpc report` shows its events")
        if out is None:
            write_csv(selection.reader, spans, sys.stdout)
            return
        selection.require_free(out)
        try:
            file = out.open("w", encoding="utf-8", newline="")
        except OSError as error:
            raise UsageError(f"--out {out} cannot be written: {error.strerror}") from None
        try:
            with file, progress_bar("exporting", spans) as progress:
                rows = write_csv(selection.reader, spans, file, progress)
        except OSError as error:
            raise RunError(f"--out {out} is incomplete: {error.strerror}") from None
        print(f"Wrote {rows:,} ticks to {out}.")
        if missing := sum(span.end - span.first for span in spans) - rows:
            note(f"{missing:,} ticks in between are not in the record")
        if rows > MAX_ROWS or out.stat().st_size > MAX_BYTES:
            note(
                "that is more than a file of offline data may hold; for that use, narrow --since and --until"
            )


def _list(selection: "Selection") -> None:
    from nzpc_daemon.record.selection import local

    print(f"{'run':>5}  {'began':<19}  {'first tick':>12}  {'last tick':>12}  {'lost':>8}  method")
    for span in selection.spans:
        run, method = span.run, span.run.setup.settings.method
        first, last = (f"{span.first:,}", f"{span.end - 1:,}") if span.end else ("-", "-")
        print(f"{run.id:5}  {local(run.began)}  {first:>12}  {last:>12}  {run.lost:8,}  {method}")
