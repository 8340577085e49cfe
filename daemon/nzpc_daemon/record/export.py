"""A record as offline data."""

import csv
import math
from collections.abc import Callable, Sequence
from typing import TextIO

import numpy as np

from nzpc_daemon.data.names import fold
from nzpc_daemon.record.blocks import MODES, STATUSES
from nzpc_daemon.record.reader import Reader, Span
from nzpc_daemon.record.setup import Setup
from nzpc_daemon.sinks.csv_file import cells, harmless, header, row

_FIELDS = ("number", "episode", "time", "mode", "status", "targets")


def write_csv(
    reader: Reader, spans: Sequence[Span], file: TextIO, progress: Callable[[int], None] = lambda ticks: None
) -> int:
    """The columns of `--out`, the wall-clock time, and the set-points. Returns the number of rows.

    `time` never runs back, whatever the wall clock did. An episode also ends with a run and at a gap.
    """
    writer, setup = csv.writer(file, lineterminator="\n"), spans[-1].run.setup
    writer.writerow([*header(setup.columns), "stamp (UTC)", *_setpoint_columns(setup)])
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
            columns = [ticks[name].tolist() for name in _FIELDS]
            values = np.hstack([ticks["y"], ticks["u"], ticks["d"]]).tolist()
            stamps = np.datetime_as_string(moments, timezone="UTC").tolist()
            setpoints = [cells(each) for each in chunk.target_sets[:, 0, 0].tolist()]
            for number, part, elapsed, mode, status, targets, channels, stamp in zip(
                *columns, values, stamps, strict=True
            ):
                episode += last != (number - 1, part)
                last, time = (number, part), elapsed + shift
                as_out = row(time, channels, episode, MODES[mode], STATUSES[status])
                writer.writerow([*as_out, stamp, *setpoints[targets]])
            rows += len(ticks)
            progress(len(ticks))
    return rows


def _setpoint_columns(setup: Setup) -> list[str]:
    """None may read as a channel's column, as it would beside an actuator named T_setpoint."""
    taken, columns = {fold(column) for column in setup.columns}, []
    for output in setup.settings.outputs:
        column = f"{output.name} setpoint"
        while fold(column) in taken:
            column += " in force"
        columns.append(harmless(column))
    return columns
