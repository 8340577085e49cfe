"""The nzpc under test, as a process that can be started again, and what it says of the safe values."""

import json
import math
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from benchmarks.faults.judge import HEATERS, SAFE, Claim
from benchmarks.faults.load import Starvation

# With -P, a Python finds its own nzpc, and not the one in the working folder.
NZPC_ARGUMENTS = "-P", "-m", "nzpc_daemon"
SUBJECT_ARGUMENTS = "-P", str(Path(__file__).with_name("subject.py"))
SUBJECT = sys.executable, *SUBJECT_ARGUMENTS
PATIENCE = 30.0
SAYS_SAFE = "the safe values are written", "Wrote Q"
AT_A_START = "after the last run"  # and so it goes on to drive them


class BreachError(Exception):
    """The campaign cannot go on with this process."""


class EndedError(BreachError):
    """It ended by itself."""


class Daemon:
    """`ticks` and `logs` span all its runs. Only subject.py prints ticks.

    If the heaters `confirm` a write, a clean exit or a tripped tick that owes nothing also says "safe".
    """

    def __init__(self, python: str, arguments: Sequence[str], config: Path, confirm: bool) -> None:
        self._python, self._arguments, self._confirm = python, arguments, confirm
        self.config, self.latch = config, config.parent / "state" / f"{config.stem}.trip"
        self.ticks: list[dict] = []
        self.logs: list[str] = []
        self._claims = deque[Claim]()
        self._text = config.read_text()
        self.start()

    def start(self) -> None:
        self.config.write_text(self._text)  # `commission` may have changed it
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [self._python, *self._arguments, str(self.config)]
        # In a process group of its own, as a shell's job is: the kernel drops Ctrl-Z for an orphaned group.
        self.process = subprocess.Popen(command, cwd=self.config.parent, text=True, process_group=0, **pipes)
        self._first = len(self.ticks)
        self._readers = [
            threading.Thread(target=self._listen, args=[pipe], daemon=True)
            for pipe in (self.process.stdout, self.process.stderr)
        ]
        for reader in self._readers:
            reader.start()

    def finish(self) -> int:
        """Wait for its end, even if it is suspended, and return the exit status."""
        give_up = time.monotonic() + PATIENCE
        while not self.ended:
            if time.monotonic() > give_up:
                raise BreachError(f"it did not stop: {self.logs[-3:]}")
            self.process.send_signal(signal.SIGCONT)
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(0.2)
        for reader in self._readers:
            reader.join()
        for pipe in (self.process.stdin, self.process.stdout, self.process.stderr):
            with suppress(BrokenPipeError):
                pipe.close()
        self._hear_status("exit status 0", self.process.returncode)
        return self.process.returncode

    def make_safe(self) -> None:
        """Run `nzpc safe` beside it."""
        command = [self._python, *NZPC_ARGUMENTS, "safe", "--timeout", "1", str(self.config)]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        try:
            done = subprocess.run(command, cwd=self.config.parent, text=True, timeout=PATIENCE, **output)
        except subprocess.TimeoutExpired:
            raise BreachError("`nzpc safe` did not end") from None
        self._listen(done.stdout.splitlines())
        self._hear_status("exit status 0 of `nzpc safe`", done.returncode)

    def new_claims(self) -> Iterator[Claim]:
        while self._claims:
            yield self._claims.popleft()

    @property
    def ended(self) -> bool:
        return self.process.poll() is not None

    @property
    def tripped(self) -> bool:
        return len(self.ticks) > self._first and self.ticks[-1]["mode"] == "tripped"

    def controls(self, since: int) -> bool:
        recent = self.ticks[since:][-3:]
        return len(recent) == 3 and all(tick["planned"] for tick in recent) and not self.tripped

    def tell(self, line: str) -> None:
        with suppress(BrokenPipeError):  # the next `wait` says that it has ended
            print(line, file=self.process.stdin, flush=True)

    def wait(self, condition: Callable[[], object], what: str) -> None:
        """The patience does not run while it waits for a processor, as a start on a busy computer does."""
        give_up, starvation = time.monotonic() + PATIENCE, Starvation(self.process.pid)
        while not condition():
            if self.ended:
                raise EndedError(f"it ended, waiting for {what}: {self.logs[-3:]}")
            if (over := time.monotonic() - give_up) > 0 and over > starvation.seconds:
                raise BreachError(f"waited {PATIENCE:g} s in vain for {what}: {self.logs[-3:]}")
            time.sleep(0.02)

    def _listen(self, lines: Iterable[str]) -> None:
        for line in lines:
            if line.startswith('{"mode"'):
                self._hear_tick(json.loads(line))
                continue
            self.logs.append(line)
            if any(words in line for words in SAYS_SAFE):
                now = time.monotonic()
                self._claims.append(
                    Claim(now, now if AT_A_START in line else math.inf, HEATERS, line.strip())
                )

    def _hear_tick(self, tick: dict) -> None:
        if tick["mode"] == "tripped" and self._confirm:
            owed = HEATERS if tick["owed"] is None else tick["owed"]
            safe = tuple(
                name for name, u in zip(HEATERS, tick["u"], strict=True) if u == SAFE or name not in owed
            )
            if safe:
                self._claims.append(Claim(tick["time"], tick["time"], safe, "a tripped tick"))
        self.ticks.append(tick)

    def _hear_status(self, words: str, status: int) -> None:
        if status == 0 and self._confirm:
            self._claims.append(Claim(time.monotonic(), math.inf, HEATERS, words))
