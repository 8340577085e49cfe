"""Signals that ask the daemon to stop."""

import signal
import threading
from collections.abc import Callable
from queue import SimpleQueue

TRIP_SIGNAL = signal.SIGUSR1  # trip, and then stop: `nzpc safe` sends it


class StopSignals:
    """Takes the signals that end a run, for the rest of the process.

    OSQP replaces the SIGINT handler while it solves, and would swallow a Ctrl-C. So the signals are blocked,
    and one thread waits for them. A thread that a library started earlier does not block them, and there
    they would kill the process, so they have a handler too.
    """

    def __init__(self) -> None:
        self.trip_asked = False
        self._received = SimpleQueue[int]()
        signals = {signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, TRIP_SIGNAL}
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            signals.add(signal.SIGHUP)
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
