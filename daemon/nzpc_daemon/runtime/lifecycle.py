"""What happens to the devices before the first tick and after the last."""

import asyncio
import time
from collections.abc import Callable

from nzpc_daemon.core.modes import TRIPPED, Modes
from nzpc_daemon.core.tick import Unconfirmed
from nzpc_daemon.errors import RunError
from nzpc_daemon.runtime.dispatcher import Dispatcher
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.runtime.rig_device import RETRY_SECONDS
from nzpc_daemon.text import only_sent_in_words

SAFE_PATIENCE = 3.0  # seconds for which a stopping loop keeps trying to write the safe values


async def await_devices(
    rig: Rig, dispatcher: Dispatcher, patience: float, stopped: Callable[[], object]
) -> None:
    """Keep trying the devices that failed to open, since they may be starting up too."""
    give_up = time.monotonic() + patience
    dispatcher.event("fault", "warning", f"{rig.problem}; trying for {patience:g} s")
    while rig.problem and not stopped():
        if time.monotonic() > give_up:
            raise RunError(f"{rig.problem}; check that it is on, and its address in the config")
        dispatcher.notifier.starting(rig.problem)
        await asyncio.sleep(RETRY_SECONDS)
        await rig.open()


def safe_values_in_words(rig: Rig) -> str:
    """What became of them, once the rig has settled."""
    if rig.problem:
        return f"the safe values were NOT written: {rig.problem}"
    if not rig.only_sent:
        return "the safe values are written"
    others = "; the others are confirmed" if len(rig.only_sent) < len(rig.safe) else ""
    return only_sent_in_words(rig.only_sent) + others


async def shut_down(
    rig: Rig, dispatcher: Dispatcher, modes: Modes, reason: str, failures: list[str], released: bool
) -> None:
    """Wait for the safe values that are owed, and close. What went wrong is added to `failures`."""
    dispatcher.notifier.stopping()
    released |= rig.driven
    await rig.settle(SAFE_PATIENCE)
    problem, outcome = rig.problem, safe_values_in_words(rig)
    unconfirmed = Unconfirmed(rig.owed, rig.only_sent).as_data()
    await rig.close()
    if modes.mode is TRIPPED:
        failures.append(f"tripped: {modes.reason}")
    if problem:
        failures.append(outcome)
    if released:
        reason += f"; {outcome}"
    dispatcher.event("stop", "error" if failures else "info", reason, unconfirmed or None)
