"""`nzpc safe`."""

import os
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from nzpc_daemon.cli.common import ConfigArgument
from nzpc_daemon.errors import RunError, UsageError
from nzpc_daemon.system import lock
from nzpc_daemon.system.signals import TRIP_SIGNAL

if TYPE_CHECKING:
    from nzpc_daemon.persist import StateFiles
    from nzpc_daemon.runtime.rig import Rig

_DAEMON_SECONDS = 5.0  # how long a daemon gets to let go of the rig


def safe(
    config: ConfigArgument,
    timeout: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long to keep trying a device that fails.")
    ] = 5.0,
) -> None:
    """Write the safe values and exit. A daemon that is driving the rig is tripped and stopped first."""
    import asyncio

    from nzpc_daemon.assemble import build_devices
    from nzpc_daemon.config import load_config
    from nzpc_daemon.persist import StateFiles
    from nzpc_daemon.runtime.rig import Rig

    after_service = "SERVICE_RESULT" in os.environ  # as ExecStopPost
    exited = os.environ.get("EXIT_CODE") == "exited"
    if exited and os.environ.get("EXIT_STATUS") == "0":
        print("Nothing was written: the daemon stopped cleanly, and left safe whatever it drove.")
        return
    try:
        loaded = load_config(config, only_wiring=True, also=("name", "state_dir", "start"))
        files = StateFiles(loaded)
    except UsageError:
        loaded, files = load_config(config, only_wiring=True), None
    if after_service and files and _only_watched(files, exited and loaded.start == "standby"):
        print("Nothing was written: the daemon only watched the rig, which may be in someone else's hands.")
        return
    rig = Rig([device for device in build_devices(loaded) if device.spec.actuators], loaded.settings)
    daemon = lock.holder(rig.resources)
    if daemon is not None and after_service:
        # This unit's daemon is gone, so the rig is another's, and was never ours to touch.
        print(f"Nothing was written: the rig belongs to {lock.describe(daemon)}.")
        return
    problems = [] if daemon is None else _stop(daemon, rig)
    asyncio.run(_write(rig, timeout))
    if files:
        with suppress(OSError, RunError), lock.claim([files.resource]):
            files.save_owed(rig.driven)  # what is still owed passes to the next run
    if rig.problem:
        problems.append(f"the safe values were NOT written: {rig.problem}")
    else:
        print("Wrote " + ", ".join(f"{i.name} = {i.safe_value:g}" for i in loaded.settings.inputs))
    if problems:
        raise RunError("\n".join(problems))


def _only_watched(files: "StateFiles", exited_from_standby: bool) -> bool:
    """A daemon that was killed may not have noted its debt, so only its own mark of watching counts."""
    if files.load_owed() or files.load_trip() is not None:
        return False
    return exited_from_standby or files.load_watching()


def _stop(daemon: int, rig: "Rig") -> list[str]:
    """Otherwise it would replace the safe values at its next tick."""
    who = lock.describe(daemon)
    try:
        if not daemon:
            raise PermissionError
        os.kill(daemon, TRIP_SIGNAL)
    except ProcessLookupError:
        return []
    except PermissionError:
        return [f"{who} has the rig and may drive it again; stop it, or run this as its user"]
    give_up = time.monotonic() + _DAEMON_SECONDS
    while lock.holder(rig.resources) == daemon:
        if time.monotonic() > give_up:
            return [f"{who} was told to trip, but still has the rig; stop it"]
        time.sleep(0.05)
    print(f"Tripped and stopped process {daemon}, which had the rig.")
    return []


async def _write(rig: "Rig", patience: float) -> None:
    rig.owe()
    await rig.settle(patience)
    await rig.close()
