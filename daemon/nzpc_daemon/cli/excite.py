"""`nzpc excite`."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nzpc_daemon.cli.common import ConfigArgument, JsonOption, report
from nzpc_daemon.errors import RunError, UsageError

if TYPE_CHECKING:
    from nzpc_daemon.config import Config


def excite(
    config: ConfigArgument,
    out: Annotated[Path, typer.Option(metavar="CSV", help="Write the data to this file.")],
    ticks: Annotated[int | None, typer.Option(metavar="N", help="How many ticks; 600 by default.")] = None,
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", help="In place of --ticks.")] = None,
    hold: Annotated[
        int | None, typer.Option(metavar="TICKS", help="The longest a level lasts; two horizons by default.")
    ] = None,
    centre: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="An actuator's operating point; mid-range by default."),
    ] = None,
    amplitude: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="How far it moves either way; 40% of its range by default."),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", help="The seed of the signal and of any simulated noise.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace CSV if it exists.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Move the actuators within their limits, and record the data that the controller learns from."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.core.modes import EXCITE
    from nzpc_daemon.service import serve
    from nzpc_daemon.sinks.terminal import ProgressBar

    loaded = replace(load_config(config), start=EXCITE)
    loaded.require_period()
    flags: dict[str, Any] = (
        {"ticks": ticks, "duration": duration} if (ticks, duration) != (None, None) else {}
    )
    flags |= {key: value for key, value in (("hold", hold), ("seed", seed)) if value is not None}
    flags["centre"] = loaded.excite.centre | _values("centre", centre)
    flags["amplitude"] = loaded.excite.amplitude | _values("amplitude", amplitude)
    loaded = _with_flags(loaded, flags)
    if not force and out.is_file() and out.stat().st_size:
        raise UsageError(f"--out {out} already exists; choose another file, or add --force to replace it")
    virtual = loaded.simulated
    if not virtual:
        refuse_if_tripped(loaded)

    length = loaded.excite.length(loaded.period)
    summary = serve(
        loaded,
        virtual=virtual,
        stateful=not virtual,
        ticks=length,
        seed=seed,
        out=out,
        view=lambda _: ProgressBar(length, "exciting"),
    )
    if summary.ticks and not as_json:
        violations = summary.as_dict()["violations"]
        print(f"Recorded {summary.ticks:,} of {length:,} ticks in {out}; {violations:,} outside the limits.")
        print(f"Next: nzpc assess {shlex.quote(config)} --data {shlex.quote(str(out))}")
    if as_json:
        report(summary, as_json)
    elif summary.failures:
        raise RunError("\n".join(summary.failures))


def refuse_if_tripped(config: "Config") -> None:
    from nzpc_daemon.persist import StateFiles

    if (reason := StateFiles(config).load_trip()) is not None:
        raise RunError(
            f"the rig is tripped ({reason}); once the cause is gone, run: nzpc reset {config.path}"
        )


def _values(flag: str, items: list[str] | None) -> dict[str, float]:
    values = {}
    for item in items or ():
        name, _, number = item.rpartition("=")
        try:
            values[name] = float(number)
        except ValueError:
            name = ""
        if not name:
            raise UsageError(f'--{flag}: "{item}" must be an actuator and a number, as in heater=40')
    return values


def _with_flags(config: "Config", flags: dict[str, Any]) -> "Config":
    """Flags are held to the rules of the keys that they replace."""
    from pydantic import ValidationError

    try:
        table = config.excite.model_validate(config.excite.model_dump() | flags)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        raise UsageError(f"--{error['loc'][0]}: {error['msg'].replace('Input should', 'must')}") from None
    for key, problem in table.problems(config.settings):
        raise UsageError(f"--{key.replace('.', ' ', 1)}: {problem}")
    return replace(config, excite=table)
