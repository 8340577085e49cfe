"""`nzpc commission`."""

import json
import math
import os
import shlex
import sys
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nzpc_daemon.cli.common import JsonOption
from nzpc_daemon.cli.dashboard_options import DashboardOption, WebPortOption, own_dashboard
from nzpc_daemon.cli.excite import refuse_if_tripped
from nzpc_daemon.cli.extras import missing_extra
from nzpc_daemon.errors import RunError, UsageError
from nzpc_daemon.monitor.embedded import WEB_PORT

if TYPE_CHECKING:
    from nzpc_daemon.commission.session import Outcome
    from nzpc_daemon.commission.verdict import Verdict
    from nzpc_daemon.config import Config

SCHEMA = 1


def commission(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML file, which gets the result.")],
    max_duration: Annotated[
        float,
        typer.Option(
            metavar="SECONDS", help="The most rig time to take; a day by default.", show_default=False
        ),
    ] = 86_400.0,
    restart: Annotated[bool, typer.Option("--restart", help="Forget an interrupted run's data.")] = False,
    seed: Annotated[
        int | None,
        typer.Option(min=0, metavar="S", help="The seed of the signal and of any simulated noise."),
    ] = None,
    as_json: JsonOption = False,
    dashboard: DashboardOption = False,
    web_port: WebPortOption = WEB_PORT,
) -> None:
    """Try the rig out within its limits, and write the period, horizon and data into its config."""
    from rich.console import Console

    from nzpc_daemon.commission import session
    from nzpc_daemon.config import load_config
    from nzpc_daemon.service import safe_values_first

    if not 0 < max_duration < math.inf:
        raise UsageError(f"--max-duration must be a number of seconds above 0, not {max_duration:g}")
    loaded = load_config(config)
    with ExitStack() as stack:
        with nullcontext() if loaded.simulated else safe_values_first(loaded, "getting ready"):
            _check(loaded, config)
            output = sys.stderr if as_json else sys.stdout
            broker = stack.enter_context(own_dashboard(loaded, web_port, output)) if dashboard else None
        outcome = session.commission(loaded, max_duration, seed, restart, Console(stderr=as_json), broker)
    picture = _draw(outcome.verdict) if outcome.verdict else None
    if as_json:
        totals = {key: value for key, value in vars(outcome).items() if key != "verdict"}
        found = outcome.verdict.as_dict() if outcome.verdict else {}
        print(
            json.dumps({"schema": SCHEMA, "ok": bool(found), **totals, **found, "plot": picture}, default=str)
        )
    elif outcome.verdict:
        _show(outcome, outcome.verdict, picture)
    if outcome.failures:
        raise RunError("\n".join(outcome.failures))


def _check(config: "Config", argument: str) -> None:
    from nzpc_daemon.config import ConfigError

    if config.path != Path(argument):
        raise UsageError(
            f"{argument} is an example, which stays as it is; copy it first: nzpc init {argument}"
        )
    for path in (config.path, config.path.parent, config.path.resolve().parent):
        if not os.access(path, os.W_OK):
            raise UsageError(f"{path} cannot be written, and the result goes there; commission a copy")
    if config.settings.method == "rmpc-zono":
        raise ConfigError(
            config.path, 'controller.method: "rmpc-zono" learns nothing, so needs no commissioning'
        )
    if not config.simulated:
        refuse_if_tripped(config)


def _draw(verdict: "Verdict") -> Path | None:
    if missing_extra("plot"):
        return None
    from nzpc_daemon.commission.files import unused
    from nzpc_daemon.commission.plot import draw

    path = unused(verdict.config.path, ".png")
    try:
        draw(verdict.config, verdict.survey, verdict.preview, path)
    except OSError as error:
        verdict.warnings.append(f"{path} cannot be written: {error.strerror}")
        return None
    return path


def _show(outcome: "Outcome", verdict: "Verdict", picture: Path | None) -> None:
    import shutil
    import textwrap

    from nzpc.experiment.words import duration

    config = verdict.config
    rows = [
        *verdict.lines(),
        ("wrote", f"{config.data[0]} and {config.path}; the old config is {outcome.backup}"),
        ("picture", str(picture) if picture else f"for one, {missing_extra('plot')}"),
        *(("warning", warning) for warning in verdict.warnings),
    ]
    caveat = ", but see the warnings" if verdict.warnings else ""
    crossed = f"{outcome.violations:,} readings past a limit" if outcome.violations else "no limit crossed"
    print(f"\nReady to control{caveat}. It took {duration(outcome.rig_seconds)}, with {crossed}.")
    width = max(len(label) for label, _ in rows) + 2
    for label, text in rows:
        lines = textwrap.wrap(
            text,
            min(shutil.get_terminal_size((108, 0)).columns, 108) - width,
            break_long_words=False,
            break_on_hyphens=False,
        )
        print(f"{label:<{width}}" + f"\n{'':{width}}".join(lines))
    path = shlex.quote(str(config.path))
    if config.simulated:
        print(f"Next: nzpc simulate {path}")
    else:
        first = "" if config.start == "auto" else 'put start = "auto" at the top of the config, and then: '
        print(f"Next: {first}nzpc run {path}")
