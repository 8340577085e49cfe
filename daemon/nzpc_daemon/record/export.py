"""A record as offline data."""

import csv
import math
from collections.abc import Callable, Sequence
from typing import TextIO

import numpy as np

from nzpc_daemon.record.blocks import MODES, STATUSES
from nzpc_daemon.record.reader import Reader, Span
from nzpc_daemon.sinks.csv_file import header, row


def write_csv(
    reader: Reader, spans: Sequence[Span], file: TextIO, progress: Callable[[int], None] = lambda ticks: None
) -> int:
    """The columns of `--out`, and the wall-clock time. Returns the number of rows.

    `time` never runs back, whatever the wall clock did. An episode also ends with a run and at a gap.
    """
    writer, setup = csv.writer(file, lineterminator="\n"), spans[-1].run.setup
    writer.writerow([*header(setup.columns), "stamp (UTC)"])
    rows, episode, time, origin = 0, -1, -setup.period, math.nan
    for span in spans:
        shift, last = None, None
        for chunk in reader.chunks(span):
            ticks = chunk.ticks
            if shift is None:
                began = float(ticks["stamp"][0] - ticks["time"][0])
                origin = origin if rows else began
                shift = max(round(began - origin, 3), time + setup.period - float(ticks["time"][0]))
                shift = shift if rows else 0.0
            moments = (ticks["stamp"] * 1e3).round().astype("datetime64[ms]")
            columns = [ticks[name].tolist() for name in ("number", "episode", "time", "mode", "status")]
            values = np.hstack([ticks["y"], ticks["u"], ticks["d"]]).tolist()
            stamps = np.datetime_as_string(moments, timezone="UTC").tolist()
            for number, part, elapsed, mode, status, cells, stamp in zip(
                *columns, values, stamps, strict=True
            ):
                episode += last != (number - 1, part)
                last, time = (number, part), elapsed + shift
                writer.writerow([*row(time, cells, episode, MODES[mode], STATUSES[status]), stamp])
            rows += len(ticks)
            progress(len(ticks))
    return rows
