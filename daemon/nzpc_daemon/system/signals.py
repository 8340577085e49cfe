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
        self._received = SimpleQueue[int]()
        signals = {signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, TRIP_SIGNAL}
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            signals.add(signal.SIGHUP)
        for number in signals:
            signal.signal(number, lambda received, _frame: self._received.put(received))
        signal.pthread_sigmask(signal.SIG_BLOCK, signals)
        _start(lambda: self._received.put(signal.sigwait(signals)))

    def forward(self, stop: Callable[[signal.Signals], None]) -> None:
        """Call `stop`, from another thread, with the first signal, even one that came earlier."""
        _start(lambda: stop(signal.Signals(self._received.get())))


def _start(work: Callable[[], None]) -> None:
    threading.Thread(target=work, name="signals", daemon=True).start()
