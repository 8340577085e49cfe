"""What a rig's record holds of the time before the monitor began to watch."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from nzpc.arrays import Array
from nzpc_daemon.monitor.fleet import MAX_EVENTS
from nzpc_daemon.monitor.history import MAX_AGE, PER_SENSOR, History
from nzpc_daemon.monitor.messages import Event
from nzpc_daemon.record.reader import Chunk, Reader, Run, Span

MOST_TICKS = 200_000


class Past(NamedTuple):
    rows: Array  # as in `History`, with NaN for None
    events: list[Event]


def recall(record: Path, name: str, history: History, until: float = math.inf) -> Past:
    """The latest of the rig's runs in real time. It does not change `history`. Raises UsageError."""
    since, rows = time.time() - MAX_AGE, np.empty((0, 1 + history.width))
    events = deque[Event](maxlen=MAX_EVENTS)
    with closing(Reader(record)) as reader:
        runs = [run for run in reader.runs() if run.setup.name == name and not run.setup.virtual]
        for span in reversed(list(_latest(reader, runs, since, until))):
            following = -1
            for chunk in reader.chunks(span):
                more = _rows(span.run, chunk, history)
                rows = rows[rows[:, 0] < more[0, 0]]  # should the wall clock have been set back
                if len(rows) and chunk.ticks["number"][0] != following:
                    gap = np.r_[(rows[-1, 0] + more[0, 0]) / 2, np.full(history.width, np.nan)]
                    rows = np.vstack([rows, gap])
                rows, following = history.thinned(np.vstack([rows, more])), chunk.ticks["number"][-1] + 1
            for row in reader.events(span.run, since):
                with suppress(ValidationError):
                    events.append(Event.model_validate({"time": row.stamp, **row._asdict()}))
    return Past(rows, list(events))


def _latest(reader: Reader, runs: list[Run], since: float, until: float) -> Iterator[Span]:
    """Newest first, with MOST_TICKS in all."""
    room = MOST_TICKS
    for run in reversed(runs):
        span = reader.span(run, since, until)
        yield Span(run, max(span.first, span.end - room), span.end)
        room -= span.end - span.first
        if room <= 0 or run.began < since:
            return


def _rows(run: Run, chunk: Chunk, history: History) -> Array:
    """A channel that the run lacks, or had in another unit, is NaN."""
    ticks, setup = chunk.ticks, run.setup
    setpoint, low, high = chunk.target_sets[:, :, 0][ticks["targets"]].transpose(1, 0, 2)
    lower, upper = (np.roll(ticks["centre"] + side * ticks["half_width"], 1, axis=0) for side in (-1, 1))
    lower[0] = upper[0] = np.nan
    lines = {"setpoint": setpoint, "min": low, "max": high, "lower": lower, "upper": upper}
    sides = [lines.get(line, ticks["y"]) for line in PER_SENSOR], [ticks["u"]], [ticks["d"]]
    recorded = list(zip(setup.names, setup.units, strict=True))
    columns, unknown = [ticks["stamp"]], np.full(len(ticks), np.nan)
    for channels, side in zip(history.channels, sides, strict=True):
        own, recorded = recorded[: side[0].shape[1]], recorded[side[0].shape[1] :]
        for channel in channels:
            columns += [line[:, own.index(channel)] if channel in own else unknown for line in side]
    rows = np.column_stack(columns)
    latest = np.minimum.accumulate(rows[::-1, 0])[::-1]
    return rows[rows[:, 0] <= latest]
