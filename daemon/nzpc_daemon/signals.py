"""Signals that ask the daemon to stop."""

import signal
import threading
from collections.abc import Callable


class StopSignals:
    """Takes SIGINT, SIGTERM and SIGHUP for the rest of the process. Make it before any thread starts.

    OSQP replaces the SIGINT handler while it solves, and would swallow a Ctrl-C. So there is no handler: the
    signals are blocked in every thread, and one thread waits for them.
    """

    def __init__(self) -> None:
        self._signals = {signal.SIGINT, signal.SIGTERM}
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            self._signals.add(signal.SIGHUP)
        signal.pthread_sigmask(signal.SIG_BLOCK, self._signals)

    def forward(self, stop: Callable[[str], None]) -> None:
        """Call `stop`, from another thread, with the name of the first signal, even one that came earlier."""

        def wait() -> None:
            stop(signal.Signals(signal.sigwait(self._signals)).name)

        threading.Thread(target=wait, name="signals", daemon=True).start()
