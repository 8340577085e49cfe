"""The assessment as text, and as JSON."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from nzpc.arrays import Array
from nzpc_daemon.assess.advice import response_share
from nzpc_daemon.assess.evidence import Evidence
from nzpc_daemon.assess.findings import Finding, passed
from nzpc_daemon.assess.holdout import steps
from nzpc_daemon.text import limits_in_words

SCHEMA = 1
_MOST_ROWS = 20


def as_dict(evidence: Evidence, findings: Sequence[Finding]) -> dict[str, Any]:
    model, validation, sensors, drives = (
        evidence.model,
        evidence.validation,
        evidence.sensors,
        evidence.drives,
    )

    def gains(matrix: Array) -> dict[str, Any]:
        return {sensor: _named(drives, row) for sensor, row in zip(sensors, matrix, strict=True)}

    return {
        "schema": SCHEMA,
        "ok": passed(findings),
        "samples": steps(evidence.episodes),
        "episodes": len(evidence.episodes),
        "held_out": validation.scored[0],
        "order": model.order,
        "dead_time": dict(zip(drives, map(int, model.delays), strict=True)),
        "slew_rate": _slew_rates(evidence),
        "flow": model.flow,
        "excitation": _named(drives, model.excitation),
        "steady_gain": gains(model.steady_gain),
        "horizon_gain": gains(model.step_response[-1]),
        "response_share": _named(sensors, response_share(evidence)),
        "coverage": _plain(validation.coverage.tolist()),
        "half_width": _named(sensors, validation.mean_half_width.T),
        "largest_error": _named(sensors, validation.largest_error.T),
        "findings": [vars(finding) for finding in findings],
        "notes": evidence.notes,
    }


def _slew_rates(evidence: Evidence) -> dict[str, float]:
    return {evidence.drives[i]: rate for i, rate in evidence.model.slew_rates.items()}


def _named(names: Sequence[str], values: Array) -> dict[str, Any]:
    return dict(zip(names, _plain(values.tolist()), strict=True))


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value if math.isfinite(value) else None


def show(evidence: Evidence, findings: Sequence[Finding]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 110
    config, model, count = evidence.config, evidence.model, len(evidence.episodes)
    horizon = config.settings.horizon
    chosen = (
        "chosen from the data"
        if config.settings.method == "adaptive" and not config.settings.order
        else "as set"
    )
    episodes = f"{count:,} episode{'s' * (count > 1)}"
    facts = [
        (
            "data",
            f"{steps(evidence.episodes):,} samples of {config.period:g} s, in {episodes}",
        ),
        *(("", note) for note in evidence.notes),
        ("model", f"{config.settings.method}, order {model.order} ({chosen})"),
        *(
            ("", f"{name} follows its command by at most {evidence.amount(rate, name, 2)} a tick")
            for name, rate in _slew_rates(evidence).items()
        ),
        *[("", f"it follows the flow {model.flow}; gains and dead times are at its highest")]
        * bool(model.flow),
        ("horizon", f"{horizon} ticks, {horizon * config.period:g} s"),
        ("tested on", evidence.held_out),
    ]
    console.print(_labelled((label, text, "bold") for label, text in facts))
    for title, table in (
        ("What moves the rig (an excitation under 1 is too poor)", _drives(evidence)),
        ("Gains: the change of a sensor after a step of 1", _gains(evidence)),
        ("The tube on held-out data: its mean half-width, and the largest error", _tube(evidence)),
        ("The tube at the end of the horizon, against the limits", _limits(evidence)),
    ):
        console.print(f"\n{title}", style="bold")
        console.print(table)
    if findings:
        console.print()
        colours = {"problem": "bold red", "warning": "bold yellow"}
        console.print(_labelled((f.level, f.message, colours[f.level]) for f in findings))
    if passed(findings):
        caveat = ", but see the warnings" if findings else ""
        console.print(f"\nGood enough to control with{caveat}.", style="bold green")
        console.print("The tube is an estimate, and holds only while the rig behaves as it did in this data.")
    else:
        console.print("\nNot good enough to control with: see the problems above.", style="bold red")


def _labelled(rows: Iterable[tuple[str, str, str]]) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(no_wrap=True)
    grid.add_column(overflow="fold")
    for label, text, style in rows:
        grid.add_row(Text(label, style), text)
    return grid


def _table(*headers: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for number, header in enumerate(headers):
        table.add_column(header, justify="right" if number else "left", overflow="fold", header_style="")
    return table


def _drives(evidence: Evidence) -> Table:
    table, model = _table("", "range in the data", "excitation", "dead time"), evidence.model
    for name, values, excitation, delay in zip(
        evidence.drives, evidence.drive_values.T, model.excitation, model.delays, strict=True
    ):
        dead_time = f"{delay} tick{'s' * (delay != 1)}, {delay * evidence.config.period:g} s"
        table.add_row(
            name,
            f"{values.min():.5g} to {evidence.amount(values.max(), name, 5)}",
            f"{excitation:,.1f}",
            dead_time if excitation else "unknown",
        )
    return table


def _gains(evidence: Evidence) -> Table:
    table, model = _table("", "within the horizon", "steady"), evidence.model
    for row, sensor in enumerate(evidence.sensors):
        for column, drive in enumerate(evidence.drives):
            if drive == model.flow:  # it has no gain of its own
                continue
            soon, steady = model.step_response[-1, row, column], model.steady_gain[row, column]
            cells = [
                evidence.amount(gain, sensor, 3) if math.isfinite(gain) else "does not settle"
                for gain in (soon, steady)
            ]
            table.add_row(f"{drive} → {sensor}", *(cells if model.excitation[column] else ["unknown"] * 2))
    return table


def _tube(evidence: Evidence) -> Table:
    validation = evidence.validation
    coverage, widths, errors = validation.coverage, validation.mean_half_width, validation.largest_error
    table = _table("step", "inside", *(f"{name} {evidence.unit(name)}".rstrip() for name in evidence.sensors))
    every = math.ceil(len(coverage) / _MOST_ROWS)
    for step in sorted(
        {0, int(coverage.argmin()), len(coverage) - 1, *range(every - 1, len(coverage), every)}
    ):
        cells = (
            f"±{width:#.3g} ({error:#.3g})" for width, error in zip(widths[step], errors[step], strict=True)
        )
        # Rounded down, so that 100.0% means no miss.
        table.add_row(str(step + 1), f"{math.floor(1000 * coverage[step]) / 10:.1f}%", *cells)
    return table


def _limits(evidence: Evidence) -> Table:
    table = _table("", "limits", "set-point", "tube", "share of the range")
    for output, width in zip(
        evidence.config.settings.outputs, evidence.validation.mean_half_width[-1], strict=True
    ):
        span = output.max - output.min
        table.add_row(
            output.name,
            limits_in_words(output.min, output.max),
            "none" if output.setpoint is None else f"{output.setpoint:g}",
            f"±{evidence.amount(width, output.name, 3)}",
            f"{2 * width / span:.0%}" if math.isfinite(span) else "open",
        )
    return table
