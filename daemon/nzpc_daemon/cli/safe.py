"""`nzpc safe`."""

import os
import signal
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from nzpc_daemon.cli.common import ConfigArgument
from nzpc_daemon.errors import RunError, UsageError
from nzpc_daemon.system import lock
from nzpc_daemon.system.signals import TRIP_REASON, TRIP_SIGNAL
from nzpc_daemon.text import owed_in_words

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

    from nzpc_daemon.assemble import devices_with_actuators
    from nzpc_daemon.config import load_config
    from nzpc_daemon.persist import StateFiles
    from nzpc_daemon.runtime.lifecycle import safe_values_in_words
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
    rig = Rig(devices_with_actuators(loaded), loaded.settings)
    daemon = lock.holder(rig.resources)
    if daemon is not None and after_service:
        # This unit's daemon is gone, so the rig is another's, and was never ours to touch.
        print(f"Nothing was written: the rig belongs to {lock.describe(daemon)}.")
        return
    has_our_state = daemon is not None and files is not None and lock.holder([files.resource]) == daemon
    problems = [unstopped] if daemon is not None and (unstopped := _stop(daemon, rig)) else []
    asyncio.run(_write(rig, timeout))
    if files:
        with suppress(OSError, RunError), lock.claim([files.resource]):
            if has_our_state and files.load_trip() is None:  # it was killed, or had no loop yet
                files.require_writable()
                files.save_trip(TRIP_REASON)
            files.save_owed(rig.driven)  # what is still owed passes to the next run
    if rig.problem:
        problems += [safe_values_in_words(rig), owed_in_words(rig.owed)]
    _say_what_got_through(rig, [actuator.name for actuator in loaded.settings.inputs])
    if problems:
        raise RunError("\n".join(problems))


def _say_what_got_through(rig: "Rig", actuators: list[str]) -> None:
    values = {name: f"{name} = {safe:g}" for name, safe in zip(actuators, rig.safe, strict=True)}
    if not rig.owed and (confirmed := [values[name] for name in actuators if name not in rig.only_sent]):
        print(f"Wrote {', '.join(confirmed)}")
    if sent := [values[name] for name in rig.only_sent]:
        print(f"Sent {', '.join(sent)}, which cannot be confirmed: look at the rig")


def _only_watched(files: "StateFiles", exited_from_standby: bool) -> bool:
    """A daemon that was killed may not have noted its debt, so only its own mark of watching counts."""
    if files.load_owed() or files.load_trip() is not None:
        return False
    return exited_from_standby or files.load_watching()


def _stop(daemon: int, rig: "Rig") -> str | None:
    """Otherwise it would keep the port, or replace the safe values. Returns why it could not be stopped."""
    who = lock.describe(daemon)
    try:
        if not daemon:
            raise PermissionError
        os.kill(daemon, TRIP_SIGNAL)
        os.kill(daemon, signal.SIGCONT)  # a suspended process takes no other signal
        if not _lets_go(daemon, rig):
            print(f"Killing process {daemon}, which has not stopped within {_DAEMON_SECONDS:g} s.")
            os.kill(daemon, signal.SIGKILL)
            if not _lets_go(daemon, rig):
                return f"{who} was killed, but still has the rig"
    except ProcessLookupError:
        pass
    except PermissionError:
        return f"{who} has the rig and may drive it again; stop it, or run this as its user"
    print(f"Tripped and stopped process {daemon}, which had the rig.")
    return None


def _lets_go(daemon: int, rig: "Rig") -> bool:
    give_up = time.monotonic() + _DAEMON_SECONDS
    while lock.holder(rig.resources) == daemon:
        if time.monotonic() > give_up:
            return False
        time.sleep(0.05)
    return True


async def _write(rig: "Rig", patience: float) -> None:
    rig.owe()
    await rig.settle(patience)
    await rig.close()
