"""`nzpc replay`."""

import json
import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from nzpc_daemon.cli.common import JsonOption
from nzpc_daemon.cli.record_options import RunOption, SinceOption, SourceArgument, UntilOption, progress_bar
from nzpc_daemon.errors import UsageError

if TYPE_CHECKING:
    from nzpc_daemon.record.replay import Difference, Verdict

TOLERANCE = 1e-3


def replay(
    source: SourceArgument,
    run: RunOption = None,
    since: SinceOption = None,
    until: UntilOption = None,
    tolerance: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of an actuator's range that is no difference.")
    ] = TOLERANCE,
    config: Annotated[
        str | None, typer.Option("--config", metavar="CONFIG", help="Decide with these settings and data.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Rerun the controller on recorded measurements, and show any difference in its decisions."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.record.replay import Replay
    from nzpc_daemon.record.selection import select

    if not 0 <= tolerance < math.inf:
        raise UsageError(f"--tolerance must be 0 or more, not {tolerance:g}")
    other = load_config(config, devices=False) if config else None
    with select(source, run or (), since, until) as selection:
        rerun = Replay(selection.reader, tolerance, other)
        with progress_bar("replaying", selection.spans) as progress:
            for span in selection.spans:
                rerun.add(span, progress)
    verdict = rerun.verdict
    if not (verdict.compared or verdict.earlier_method):
        cause = (
            "the controller's state before them is not known" if verdict.not_replayed else "none ran in auto"
        )
        raise UsageError("\n".join([f"no tick can be replayed: {cause}", *verdict.notes]))
    if as_json:
        print(json.dumps({"same": not verdict.differences, **asdict(verdict)}))
    else:
        _show(verdict)
    if verdict.differences:
        raise typer.Exit(1)


def _show(verdict: "Verdict") -> None:
    within = f"{verdict.tolerance:g} of an actuator's range"
    if verdict.differences:
        print(f"{verdict.differences:,} of {verdict.compared:,} decisions differ, in status or by {within}.")
    elif not verdict.compared:
        print("No decision can be compared, since the default method has changed.")
    else:
        print(
            f"All {verdict.compared:,} decisions are the same, to {within if verdict.largest else 'the bit'}."
        )
    for label, difference in (("first", verdict.first), ("largest", verdict.largest)):
        if difference:
            print(f"{label:<14}{_describe(difference)}")
    for label, count, text in (
        ("fed", verdict.fed, "solves were late or failed; that outcome was taken from the record"),
        ("time limit", verdict.near_time_limit, "differences are on slow ticks, where the time limit may "
         "have cut a solve short; a replay cannot repeat that"),
        ("not replayed", verdict.not_replayed, "decisions have no known state to start from"),
        ("not compared", verdict.earlier_method, "decisions are those of an earlier method"),
        ("missing", verdict.missing, "ticks are not in the record"),
    ):  # fmt: skip
        if count:
            print(f"{label:<14}{count:,} {text}")
    for line in verdict.notes:
        print(f"{'note':<14}{line}")


def _describe(found: "Difference") -> str:
    from nzpc_daemon.record.selection import local

    return (
        f"run {found.run}, tick {found.tick:,}, {local(found.stamp)}: {found.actuator} was "
        f"{found.recorded:.7g} ({found.recorded_status}), and is now {found.replayed:.7g} "
        f"({found.replayed_status}); {found.share:.2g} of its range"
    )
