"""`nzpc simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from nzpc_daemon.cli.common import ConfigArgument, JsonOption, OutOption, ProgramOption, report

USUAL_TICKS = 150


def simulate(
    config: ConfigArgument,
    ticks: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help=f"How many ticks to simulate; {USUAL_TICKS} without --program."
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, metavar="S", help="The seed of the noise, in place of the config's.")
    ] = None,
    out: OutOption = None,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Add the run to this record, for `nzpc report`.")
    ] = None,
    as_json: JsonOption = False,
    program: ProgramOption = None,
) -> None:
    """Control a simulated plant on a virtual clock: fast and repeatable."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.record.reader import Reader
    from nzpc_daemon.service import serve
    from nzpc_daemon.sinks.terminal import ProgressBar

    loaded = load_config(config)
    if record and record.exists():
        Reader(record).close()  # refuses any other kind of file
    ticks = ticks or (None if program else USUAL_TICKS)
    summary = serve(
        loaded,
        virtual=True,
        ticks=ticks,
        seed=seed,
        out=out,
        record=record,
        view=(lambda _: ProgressBar(ticks)) if ticks else None,
        program=program,
    )
    finished = summary.program is not None and summary.program["state"] == "finished"
    if not (finished or summary.failures or summary.ticks == ticks):
        summary.failures.append(
            f"stopped after {summary.ticks} of {ticks} ticks" if ticks else "stopped before the program ended"
        )
    if summary.unrecorded:
        summary.failures.append(f"--record {record} is incomplete")
    report(summary, as_json)
