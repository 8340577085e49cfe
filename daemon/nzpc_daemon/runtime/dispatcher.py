"""Tells the sinks and systemd what the loop does."""

import json
import time
from collections.abc import Sequence
from typing import Any

from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.modes import TRIPPED, Modes
from nzpc_daemon.core.tick import Event, Level, TickOrEvent
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.sd_notify import SdNotifier


class Dispatcher:
    def __init__(self, sinks: Sequence[Sink], modes: Modes) -> None:
        self.notifier = SdNotifier()
        self._sinks, self._modes = sinks, modes

    def emit(self, record: TickOrEvent) -> None:
        for sink in self._sinks:
            sink.put(record)

    def event(self, kind: str, level: Level, message: str, data: dict[str, Any] | None = None) -> None:
        self.emit(Event(time.time(), kind, level, message, self._modes.mode, data))

    def mode(self) -> None:
        mode, reason = self._modes.mode, self._modes.reason
        self.event("mode", "error" if mode is TRIPPED else "info", reason)
        advice = " (a restart keeps the trip; reset it)" if mode is TRIPPED else ""
        self.notifier.status(f"{mode}: {reason}{advice}")

    def answer(self, command: Command, refusal: str | None = None) -> None:
        asked = command.model_dump(mode="json", exclude_unset=True)
        outcome = {"command": asked, "ok": refusal is None, "error": refusal}
        if refusal is None:
            what = ", ".join(
                f"{key} {json.dumps(value, ensure_ascii=False)}"
                for key, value in asked.items()
                if key != "id" and value
            )
            self.event("command", "info", f"command {command.id}: {what}", outcome)
        else:
            self.event("command", "warning", f"command {command.id} refused: {refusal}", outcome)
