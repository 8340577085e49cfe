"""Reads a file of offline data, step by step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import structlog

from nzpc import Episode
from nzpc_daemon.data.episodes import JITTER, cut
from nzpc_daemon.data.formulas import computed, read_logged
from nzpc_daemon.data.gaps import bridged, with_held_values
from nzpc_daemon.data.layout import Channel, Layout, Table
from nzpc_daemon.data.order import gathered, in_order, is_scattered, while_the_clock_runs
from nzpc_daemon.data.spikes import without_spikes

_JITTER_OF_EVENTS = 0.1  # rows that were logged on change keep their times, unless they are this regular
_MEASURED = 0.9  # of the readings

log = structlog.get_logger()


@dataclass(frozen=True)
class Recording:
    """What one file held. Each of `notes` says what was left out or changed."""

    episodes: list[Episode]
    notes: list[str]
    loss: str | None = None  # why the episodes hold much less than the rows do
    # The first rows, not resampled. Empty if many of their readings are interpolated.
    as_logged: list[Episode] = field(default_factory=list)


def read_file(path: Path, layout: Layout, period: float) -> Recording:
    """Raises DataError; the caller names the file."""
    notes: list[str] = []
    table, source, logged = read_logged(path, layout, period, notes)
    table = while_the_clock_runs(table, notes)
    if source.long or is_scattered(table):
        table = gathered(table, logged, period)
    table = in_order(table, notes)
    if not layout.keep_spikes:
        table = without_spikes(table, logged, notes)
    table, on_change = with_held_values(table, logged, period, notes)
    measured = np.isfinite(table.values[:, : len(logged.sensors)]).mean() > _MEASURED
    table = computed(bridged(table, logged, period, notes), logged, layout)
    if source.actuators_late:
        table = _with_earlier_actuators(table, layout)
    result = cut(table, source, layout, period, _JITTER_OF_EVENTS if on_change else JITTER, notes)
    return Recording(result.episodes, notes, result.loss, result.as_logged if measured else [])


def _with_earlier_actuators(table: Table, layout: Layout) -> Table:
    values = table.values.copy()
    values[:, layout.readings :] = np.roll(values[:, layout.readings :], -1, axis=0)  # the last is not used
    return replace(table, values=values)


def read_recording(
    path: Path,
    sensors: Sequence[str],
    actuators: Sequence[str],
    period: float,
    disturbances: Sequence[str] = (),
) -> Recording:
    """`read_file` for columns whose units and limits are not known."""
    sides = ([Channel(column) for column in side] for side in (sensors, actuators, disturbances))
    return read_file(path, Layout(next(sides), next(sides), next(sides)), period)


def read_episodes(
    path: Path,
    sensors: Sequence[str],
    actuators: Sequence[str],
    period: float,
    disturbances: Sequence[str] = (),
) -> list[Episode]:
    """The episodes of `read_recording`. Its notes are logged."""
    recording = read_recording(path, sensors, actuators, period, disturbances)
    for note in recording.notes:
        log.warning(note, file=str(path))
    return recording.episodes
