"""What happened at the plant's side, in memory and as JSON lines."""

import json
import logging
import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from logging.handlers import RotatingFileHandler
from pathlib import Path

FORMAT_VERSION = 1
MAX_ENTRIES = 100_000  # of each kind
MAX_FILE_BYTES = 50_000_000  # then FILE becomes FILE.1


@dataclass(frozen=True)
class Entry:
    kind: str  # "write", "read", "fault", "feed" or "reset"
    time: float  # time.monotonic(), which all processes on a machine share
    step: int  # how many steps the plant had made
    values: Mapping[str, float]  # a write's inputs as they were sent, a read's outputs as they were served
    note: str = ""  # the fault that struck the request, or the cause of a reset


class PlantLog:
    def __init__(self, path: Path | None) -> None:
        kinds = ("write", "read", "fault", "feed", "reset")
        self._entries: dict[str, deque[Entry]] = {kind: deque(maxlen=MAX_ENTRIES) for kind in kinds}
        self._file = path and RotatingFileHandler(path, maxBytes=MAX_FILE_BYTES, backupCount=1)

    def add(self, kind: str, step: int, values: Mapping[str, float], note: str = "") -> None:
        entry = Entry(kind, time.monotonic(), step, dict(values), note)
        self._entries[kind].append(entry)
        if self._file:
            finite = {name: value if math.isfinite(value) else None for name, value in values.items()}
            line = json.dumps({"version": FORMAT_VERSION, **vars(entry), "values": finite})
            self._file.emit(logging.makeLogRecord({"msg": line}))

    def entries(self, kind: str) -> list[Entry]:
        """The latest entries of one kind, oldest first. Safe to call from any thread."""
        return list(self._entries[kind].copy())

    def close(self) -> None:
        if self._file:
            self._file.close()
