"""How long the computer's other work kept the daemon and the emulator from running."""

import threading
from contextlib import suppress
from pathlib import Path


class Starvation:
    """Counts from its making. It reads Linux's own account of the time that a thread was ready, and waited.

    Only the daemon's loop and the emulator's thread count, as a request passes through both.
    """

    def __init__(self, daemon: int) -> None:
        emulators = [thread.native_id for thread in threading.enumerate() if thread.name == "emulator"]
        self._files = [Path(f"/proc/{task}/task/{task}/schedstat") for task in (daemon, *emulators)]
        self._first = self._read()

    @property
    def seconds(self) -> float:
        return sum(now - self._first.get(file, now) for file, now in self._read().items())

    def _read(self) -> dict[Path, float]:
        waits = {}
        for file in self._files:
            with suppress(OSError):  # with no account, nothing is put down to the load
                waits[file] = int(file.read_text().split()[1]) / 1e9
        return waits
