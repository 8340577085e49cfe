"""The arguments and the report that several subcommands share."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nzpc_daemon.errors import RunError
from nzpc_daemon.text import duration_in_words, only_sent_in_words, owed_in_words

if TYPE_CHECKING:
    from nzpc_daemon.runtime.summary import Summary

ConfigArgument = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A TOML file, or the name of an example such as cstr-paper.")
]
TicksOption = Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many ticks.")]
OutOption = Annotated[Path | None, typer.Option(metavar="CSV", help="Write every tick to this file.")]
ProgramOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Run this program of the config, and end when it does.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]


def report(summary: "Summary", as_json: bool = False) -> None:
    """Print the summary of a run, and raise RunError if the run failed."""
    totals = summary.as_dict()
    if as_json:
        print(json.dumps(totals))
    elif summary.ticks:
        for label, text in _lines(totals).items():
            print(f"{label:<17}{text}")
        for sensor, why in totals["limited_by"].items():
            print(f"{sensor} ended off its set-point: {why}")
        if program := summary.program:
            for line in _program_lines(program):
                print(line)
        if summary.only_sent:
            print(only_sent_in_words(summary.only_sent))
    if summary.failures:
        raise RunError(
            "\n".join([*summary.failures, *([owed_in_words(summary.owed)] if summary.owed else [])])
        )


def _program_lines(program: dict[str, Any]) -> Iterator[str]:
    seconds, waited = (duration_in_words(program[key]) for key in ("seconds", "waited"))
    stood = f", of which its clock stood for {waited}" if program["waited"] else ""
    yield f"P{program['message'][1:]}. It ran for {seconds}{stood}."
    if count := program["short_holds"]:
        yield f"The rig did not follow: {count} of its holds had a sensor off its set-point. Set `holdback`."


def _lines(totals: dict[str, Any]) -> dict[str, str]:
    counts = ("ticks", "violations", "infeasible", "relaxed", "fallbacks", "faults", "deadline_misses")
    lines = {key.replace("_", " "): f"{totals[key]:,}" for key in counts}
    if totals["unrecorded"]:
        lines["unrecorded"] = f"{totals['unrecorded']:,} ticks and events could not be written to the record"
    if totals["containment"] is not None:
        lines["containment"] = f"{totals['containment']:.2%} of readings were inside their predicted set"
    if totals["cost"] is not None:
        lines["cost"] = f"{totals['cost']:,.7g}"
    if totals["step_us"]["max"] is not None:
        lines["learn and solve"] = "median {p50:,.0f} µs, p99 {p99:,.0f} µs, max {max:,.0f} µs".format(
            **totals["step_us"]
        )
    return lines
