"""Signals that ask the daemon to stop."""

import signal
import threading
from collections.abc import Callable

TRIP_SIGNAL = signal.SIGUSR1  # trip, and then stop: `nzpc safe` sends it


class StopSignals:
    """Takes the signals that end a run, for the rest of the process. Make it before any thread starts.

    OSQP replaces the SIGINT handler while it solves, and would swallow a Ctrl-C. So there is no handler: the
    signals are blocked in every thread, and one thread waits for them.
    """

    def __init__(self) -> None:
        self._signals = {signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, TRIP_SIGNAL}
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            self._signals.add(signal.SIGHUP)
        signal.pthread_sigmask(signal.SIG_BLOCK, self._signals)

    def forward(self, stop: Callable[[signal.Signals], None]) -> None:
        """Call `stop`, from another thread, with the first signal, even one that came earlier."""

        def wait() -> None:
            stop(signal.Signals(signal.sigwait(self._signals)))

        threading.Thread(target=wait, name="signals", daemon=True).start()
