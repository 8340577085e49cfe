"""`nzpc reset`."""

from typing import Annotated

import typer

from nzpc_daemon.cli.common import ConfigArgument
from nzpc_daemon.errors import RunError
from nzpc_daemon.system import lock


def reset(
    config: ConfigArgument,
    targets: Annotated[
        bool,
        typer.Option(
            "--targets", help="Also end a program, and go back to the config's set-points and limits."
        ),
    ] = False,
    learned: Annotated[
        bool, typer.Option("--learned", help="Also set aside what was learned since the offline data.")
    ] = False,
) -> None:
    """Clear the trip of a daemon that is stopped. For one that is running, use `nzpc ctl`."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.persist import StateFiles

    files = StateFiles(load_config(config, devices=False))
    if (daemon := lock.holder([files.resource])) is not None:
        raise RunError(f"{lock.describe(daemon)} is running; stop it first, or reset it with `nzpc ctl`")
    with lock.claim([files.resource]):
        if (reason := files.load_trip()) is None:
            print(f"No trip is latched in {files.folder}")
        else:
            try:
                files.progress.unlink(missing_ok=True)  # a trip ends a program, even that of a killed daemon
                files.save_trip(None)
            except OSError as error:
                raise RunError(f"{files.trip} cannot be removed: {error.strerror}") from None
            print(f"Cleared the trip: {reason}")
        for wanted, path in ((targets, files.targets), (targets, files.progress), (learned, files.learned)):
            if wanted and path.exists():
                print(f"Set aside as {files.set_aside(path)}")
