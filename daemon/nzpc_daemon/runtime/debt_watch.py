"""Tells of safe values that are not confirmed. It does not wait for a tick, which may be minutes away."""

import math
import time

from nzpc_daemon.core.tick import OWED, Level, Unconfirmed
from nzpc_daemon.runtime.dispatcher import Dispatcher
from nzpc_daemon.text import only_sent_in_words, owed_in_words

GRACE_SECONDS = 0.5  # every safe value is owed for a moment, which is no news


class DebtWatch:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._told = Unconfirmed()
        self._noticed = math.inf  # when a debt that is still untold was first seen

    def note(self, state: Unconfirmed) -> None:
        """Call it often."""
        now, owed_before = time.monotonic(), self._told.owed
        self._noticed = min(self._noticed, now)
        if set(state.owed) - set(owed_before) and now < self._noticed + GRACE_SECONDS:
            return
        self._noticed = math.inf
        if state == self._told:
            return
        self._told = state
        said = [owed_in_words(state.owed)] if state.owed else []
        said += [only_sent_in_words(state.only_sent)] if state.only_sent else []
        level: Level = "error" if state.owed else "warning" if state.only_sent else "info"
        over = "no safe value is owed any more" if owed_before else "the actuators are driven again"
        self._dispatcher.event(OWED, level, "; ".join(said) or over, state.as_data())
