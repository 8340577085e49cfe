"""The daemon under test, as a process that can be started again."""

import json
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

SUBJECT = sys.executable, "-m", "benchmarks.faults.subject"
PATIENCE = 30.0


class BreachError(Exception):
    """The campaign cannot go on."""


class Daemon:
    """`command` takes the config, and speaks as subject.py does. `ticks` and `logs` span all its runs."""

    def __init__(self, command: Sequence[str], config: Path) -> None:
        self._command = [*command, str(config)]
        self.latch = config.parent / "state" / f"{config.stem}.trip"
        self.ticks: list[dict] = []
        self.logs: list[str] = []
        self.start()

    def start(self) -> None:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.process = subprocess.Popen(self._command, cwd=Path(__file__).parents[2], text=True, **pipes)
        self._first = len(self.ticks)
        ticks = (json.loads(line) for line in self.process.stdout if line.startswith("{"))
        self._readers = [
            threading.Thread(target=_collect, args=pair, daemon=True)
            for pair in ((ticks, self.ticks), (self.process.stderr, self.logs))
        ]
        for reader in self._readers:
            reader.start()

    def finish(self) -> int:
        """Wait for its end, and return the exit status."""
        try:
            status = self.process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            raise BreachError(f"the daemon did not stop: {self.logs[-3:]}") from None
        for reader in self._readers:
            reader.join()
        for pipe in (self.process.stdin, self.process.stdout, self.process.stderr):
            pipe.close()
        return status

    @property
    def tripped(self) -> bool:
        return len(self.ticks) > self._first and self.ticks[-1]["mode"] == "tripped"

    def controls(self, since: int) -> bool:
        recent = self.ticks[since:][-3:]
        return len(recent) == 3 and all(tick["planned"] for tick in recent) and not self.tripped

    def tell(self, line: str) -> None:
        print(line, file=self.process.stdin, flush=True)

    def wait(self, condition: Callable[[], object], what: str) -> None:
        give_up = time.monotonic() + PATIENCE
        while not condition():
            if self.process.poll() is not None:
                raise BreachError(f"the daemon ended, waiting for {what}: {self.logs[-3:]}")
            if time.monotonic() > give_up:
                raise BreachError(f"waited {PATIENCE:g} s in vain for {what}: {self.logs[-3:]}")
            time.sleep(0.01)


def _collect(source: Iterable[object], into: list) -> None:
    for item in source:
        into.append(item)
