"""Notices the rows of several rigs that take turns in one file."""

from collections.abc import Mapping

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array
from nzpc_daemon.data.layout import Indices, Table
from nzpc_daemon.data.numbers import Column

_MOST_RIGS = 32
_LEAST_ROWS = 10  # of each rig
_STEADY = 0.8  # the share of a rig's rows that come at its usual interval
_ROUGHER = 2.0  # the steps of a reading from rig to rig, over those within each


def refuse_interleaved(table: Table, sensors: int, others: Mapping[int, Column]) -> None:
    """`others` hold the top of the columns that are not read, any of which may label the rigs."""
    found = [column for column in others.values() if _tells_apart(column, table, sensors)]
    if found:
        names = " or ".join(f'"{column.name}"' for column in found[:3])
        labels = ", ".join(map(repr, dict.fromkeys(found[0].cells)))[:100]
        raise DataError(
            f"has the rows of several rigs in turn, which its column {names} tells apart ({labels}); "
            "keep the rows of one rig"
        )


def _tells_apart(column: Column, table: Table, sensors: int) -> bool:
    codes = dict[str, int]()
    labels = np.fromiter((codes.setdefault(cell, len(codes)) for cell in column.cells), np.intp)
    if not 1 < len(codes) <= _MOST_RIGS:
        return False
    top = np.flatnonzero(table.lines[:, 0] <= column.lines[-1])
    labels = labels[np.searchsorted(column.lines, table.lines[top, 0])]
    for readings in table.values[top, :sensors].T:
        known = np.isfinite(readings + table.time[top])
        if _take_turns(labels[known], table.time[top][known], readings[known]):
            return True
    return False


def _take_turns(labels: Indices, time: Array, readings: Array) -> bool:
    """Each label has its rows at a steady rate, and its readings run smoother alone than with the others."""
    rigs = [labels == label for label in np.flatnonzero(np.bincount(labels) >= _LEAST_ROWS)]
    turns = np.diff(labels) != 0
    if len(rigs) < 2 or turns.sum() < _LEAST_ROWS:
        return False
    for rows in rigs:
        steps = np.diff(time[rows])
        usual = np.median(steps)
        if np.mean(np.abs(steps - usual) < 0.4 * abs(usual)) < _STEADY:
            return False
    within = np.concatenate([np.abs(np.diff(readings[rows])) for rows in rigs])
    # A label that stays for several rows is a phase of one rig's run.
    alone = max(np.mean(np.diff(np.flatnonzero(rows)) > 1) for rows in rigs)
    return bool(alone > _STEADY and np.abs(np.diff(readings))[turns].mean() > _ROUGHER * within.mean())
