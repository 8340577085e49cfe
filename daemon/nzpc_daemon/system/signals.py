"""Signals that ask the daemon to stop."""

import signal
import threading
from collections.abc import Callable
from queue import SimpleQueue

TRIP_SIGNAL = signal.SIGUSR1  # trip, and then stop: `nzpc safe` sends it
TRIP_REASON = "`nzpc safe` was run"


class StopSignals:
    """Takes the signals that end a run, for the rest of the process.

    OSQP replaces the SIGINT handler while it solves, and would swallow a Ctrl-C. So the signals are blocked,
    and one thread waits for them. A thread that a library started earlier does not block them, and there
    they would kill the process, so they have a handler too.

    A suspended process leaves its actuators as they are. So in `real_time` Ctrl-Z ends the run too, and a
    terminal may not suspend it for being in the background.
    """

    def __init__(self, real_time: bool = True) -> None:
        self.trip_asked = False
        self._received = SimpleQueue[int]()
        signals = {signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, TRIP_SIGNAL}
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            signals.add(signal.SIGHUP)
        if real_time:
            signals.add(signal.SIGTSTP)
            signal.signal(signal.SIGTTOU, signal.SIG_IGN)
            signal.signal(signal.SIGTTIN, signal.SIG_IGN)
        for number in signals:
            signal.signal(number, lambda received, _frame: self._note(received))
        signal.pthread_sigmask(signal.SIG_BLOCK, signals)
        _repeat(lambda: self._note(signal.sigwait(signals)))

    def forward(self, stop: Callable[[signal.Signals], None]) -> None:
        """Call `stop`, from another thread, with each signal, even one that came earlier."""
        _repeat(lambda: stop(signal.Signals(self._received.get())))

    def _note(self, number: int) -> None:
        self.trip_asked |= number == TRIP_SIGNAL
        self._received.put(number)


def _repeat(work: Callable[[], None]) -> None:
    def repeat() -> None:
        while True:
            work()

    threading.Thread(target=repeat, name="signals", daemon=True).start()
