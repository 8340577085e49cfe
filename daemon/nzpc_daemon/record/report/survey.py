"""One pass over the ticks, in constant memory: totals, and the extremes within each of a few bins."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nzpc.arrays import Array
from nzpc_daemon.record.blocks import FAILURES, INSIDE, MODES, STATUSES, Ticks
from nzpc_daemon.record.reader import Chunk, Span
from nzpc_daemon.runtime.summary import Durations

BINS = 1000
MOST_LISTED = 200

Places = NDArray[np.int64]


class Envelope:
    """The least and the greatest of each channel in each bin, so that no spike is lost. NaN where empty."""

    def __init__(self, bins: int, channels: int) -> None:
        self.low, self.high = np.full((2, bins, channels), np.nan)

    def add(self, bins: Places, values: Array) -> None:
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        touched, values = bins[starts], np.where(np.isfinite(values), values, np.nan)
        self.low[touched] = np.fmin(self.low[touched], np.fmin.reduceat(values, starts))
        self.high[touched] = np.fmax(self.high[touched], np.fmax.reduceat(values, starts))


class Tracking:
    """Each sensor's reading less its set-point, over the ticks in `auto` that have both."""

    def __init__(self, sensors: int) -> None:
        self.ticks, self.absolute, self.squared, self.largest = np.zeros((4, sensors))
        self.last = np.full(sensors, np.nan)

    def add(self, errors: Array) -> None:
        for k, column in enumerate(errors.T):
            if len(known := column[np.isfinite(column)]):
                self.ticks[k] += len(known)
                self.absolute[k] += np.abs(known).sum()
                self.squared[k] += known @ known
                self.largest[k], self.last[k] = max(self.largest[k], np.abs(known).max()), known[-1]


@dataclass
class Excursion:
    """Consecutive ticks with one sensor outside its limits. `value` and `limit` are of the worst."""

    run: int
    sensor: int
    first: int
    end: int
    stamp: float
    value: float
    limit: float

    @property
    def depth(self) -> float:
        return abs(self.value - self.limit)


@dataclass(frozen=True)
class Gap:
    run: int
    first: int
    end: int
    before: float  # the stamp of the tick that follows


class Survey:
    """The spans are laid end to end, tick by tick, and cut into bins."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self.setup = spans[-1].run.setup
        n_y, n_u = len(self.setup.settings.outputs), len(self.setup.settings.inputs)
        self._length = max(sum(span.end - span.first for span in spans), 1)
        self.bins = bins = min(BINS, self._length)
        self.y, self.setpoint, self.y_min, self.y_max, self.tube, self.margin = (
            Envelope(bins, n_y) for _ in range(6)
        )
        self.u, self.d = Envelope(bins, n_u), Envelope(bins, len(self.setup.settings.disturbances))
        self.timing, self.stamps = Envelope(bins, 4), Envelope(bins, 1)
        self.counts: dict[str, Array] = {}  # of ticks in each bin, by mode or condition
        self.durations = {name: Durations() for name in ("step_s", "lateness", "read_s", "write_s")}
        self.closest = [(math.inf, math.nan)] * n_y  # each sensor's least margin, and its stamp
        self.tracking = Tracking(n_y)
        self.outside = np.zeros(n_y, int)  # ticks
        self.excursions: list[list[Excursion]] = [[] for _ in range(n_y)]  # the deepest of each sensor
        self.excursion_count = self.missing = self.skipped = 0
        self.gaps: list[Gap] = []
        self.ticks_of = Counter[int]()  # by run
        self.run_starts: list[float] = []  # in bins
        self._start = 0

    def total(self, condition: str) -> int:
        return int(self.counts[condition].sum()) if condition in self.counts else 0

    def begin(self, span: Span) -> None:
        """Follow it with `add` for each of the span's chunks."""
        self._span, self._following, self._offset = span, span.first, self._start - span.first
        if span.end and self._start:
            self.run_starts.append(self._start * self.bins / self._length - 0.5)
        self._start += span.end - span.first

    def add(self, chunk: Chunk) -> None:
        ticks = chunk.ticks
        if (first := int(ticks["number"][0])) > self._following:
            self._add_gap(Gap(self._span.run.id, self._following, first, float(ticks["stamp"][0])))
        self._following = first + len(ticks)
        self.ticks_of[self._span.run.id] += len(ticks)
        bins, y = self._bins(ticks["number"]), ticks["y"]
        setpoint, y_min, y_max = chunk.target_sets[:, :, 0][ticks["targets"]].transpose(1, 0, 2)
        margin = np.minimum(y - y_min, y_max - y)
        for envelope, values in (
            (self.y, y),
            (self.setpoint, setpoint),
            (self.y_min, y_min),
            (self.y_max, y_max),
            (self.margin, margin),
            (self.u, ticks["u"]),
            (self.d, ticks["d"]),
            (self.stamps, ticks["stamp"][:, None]),
        ):
            envelope.add(bins, values)
        predicted = self._bins(np.minimum(ticks["number"] + 1, self._span.end - 1))
        for side in (-1, 1):
            self.tube.add(predicted, ticks["centre"] + side * ticks["half_width"])
        self._add_conditions(bins, ticks, (margin < 0).any(axis=1))
        self._add_timing(bins, ticks)
        self.tracking.add((y - setpoint)[ticks["mode"] == MODES.index("auto")])
        for sensor in range(y.shape[1]):
            limit = np.where(y[:, sensor] < y_min[:, sensor], y_min[:, sensor], y_max[:, sensor])
            self._add_margins(
                sensor, ticks, np.nan_to_num(margin[:, sensor], nan=np.inf, posinf=np.inf), limit
            )

    def _bins(self, numbers: Places) -> Places:
        return (numbers + self._offset) * self.bins // self._length

    def _count(self, condition: str, bins: Places) -> None:
        self.counts[condition] = self.counts.get(condition, 0) + np.bincount(bins, minlength=self.bins) * 1.0

    def _add_gap(self, gap: Gap) -> None:
        self.missing += gap.end - gap.first
        self.gaps = [*self.gaps[1 - MOST_LISTED :], gap]
        first, last = self._bins(np.array([gap.first, gap.end - 1]))
        self._count("not recorded", np.arange(first, last + 1))

    def _add_conditions(self, bins: Places, ticks: Ticks, violation: NDArray[np.bool_]) -> None:
        self.skipped += int(ticks["skipped"].sum())
        conditions = {mode: ticks["mode"] == code for code, mode in enumerate(MODES)} | {
            "violation": violation,
            "predicted": ticks["inside"] != INSIDE.index(None),
            "outside the tube": ticks["inside"] == INSIDE.index(False),
            "relaxed": ticks["status"] == STATUSES.index("relaxed"),
            "no new plan": ticks["failure"] != FAILURES.index(None),
            "fault": ticks["fault"],
            "overran": ticks["overran"],
            "deadline missed": ticks["overran"] | (ticks["skipped"] > 0),
        }
        for condition, holds in conditions.items():
            self._count(condition, bins[holds])

    def _add_timing(self, bins: Places, ticks: Ticks) -> None:
        seconds = np.column_stack([ticks[name] for name in self.durations]).astype(float)
        seconds[ticks["mode"] != MODES.index("auto"), 0] = np.nan
        self.timing.add(bins, seconds)
        for durations, column in zip(self.durations.values(), seconds.T, strict=True):
            for value in column[np.isfinite(column)].tolist():
                durations.add(value)

    def _add_margins(self, sensor: int, ticks: Ticks, margin: Array, limit: Array) -> None:
        least = margin.argmin()
        if margin[least] < self.closest[sensor][0]:
            self.closest[sensor] = float(margin[least]), float(ticks["stamp"][least])
        self.outside[sensor] += (margin < 0).sum()
        kept, number = self.excursions[sensor], int(ticks["number"][0])
        for start, stop in np.flatnonzero(np.diff(margin < 0, prepend=False, append=False)).reshape(-1, 2):
            worst = start + margin[start:stop].argmin()
            found = Excursion(
                self._span.run.id, sensor, number + int(start), number + int(stop),
                float(ticks["stamp"][start]), float(ticks["y"][worst, sensor]), float(limit[worst]),
            )  # fmt: skip
            if kept and (last := kept[-1]).run == found.run and last.end == found.first:
                deepest = max(last, found, key=lambda excursion: excursion.depth)
                last.end, last.value, last.limit = found.end, deepest.value, deepest.limit
            else:
                self.excursion_count += 1
                kept.append(found)
        # The latest stays last, since the next chunk may continue it.
        kept[:-1] = sorted(kept[:-1], key=lambda excursion: -excursion.depth)[: MOST_LISTED - 1]
