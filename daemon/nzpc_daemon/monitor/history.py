"""A rig's past values, as rows for charts, in bounded memory."""

import secrets

import numpy as np

from nzpc.arrays import Array
from nzpc_daemon.monitor.messages import Meta, Telemetry

MAX_ROWS = 5000
MAX_VALUES = 120_000
MAX_AGE = 7 * 86_400.0
PER_SENSOR = ("y", "setpoint", "min", "max", "lower", "upper", "lowest", "highest")

Row = list[float | None]


class History:
    """A row is a time in seconds, `PER_SENSOR` for each sensor, each actuator, and each disturbance.

    `lower` and `upper` are what was predicted for that reading one tick before. `lowest` and `highest` take
    in the ticks that have no row. A row of None marks a gap. The times begin as Unix times, but no step of a
    wall clock moves them: a time plus `clock` is that moment on the rig's clock as it is now set.
    """

    def __init__(self, meta: Meta) -> None:
        self.channels = meta.channels
        self._sensors, self._actuators = list(meta.sensors), list(meta.actuators)
        self._disturbances = list(meta.disturbances)
        self.width = len(PER_SENSOR) * len(meta.sensors) + len(meta.actuators) + len(meta.disturbances)
        self.capacity = min(MAX_ROWS, MAX_VALUES // (1 + self.width))
        self.rows: list[Row] = []
        self.edition = secrets.token_hex(4)  # changes whenever `rows` does, other than by growing
        self.clock = 0.0
        self._previous: Telemetry | None = None
        self._time = self._received = self._interval = 0.0

    def add(self, tick: Telemetry, interval: float, now: float) -> None:
        """`interval` is the time until the next message is due."""
        if previous := self._previous:
            step = tick.elapsed - previous.elapsed
            restarted = step <= 0 or tick.tick <= previous.tick
            if restarted:
                step = max(now - self._received, 1e-3)
            broken = restarted or step > _longest_step(max(interval, self._interval))
        else:
            step = max(tick.time - self._time, 1e-3) if self.rows else tick.time
            broken = bool(self.rows) and step > _longest_step(interval)
        if broken:
            self.rows.append([self._time + step / 2, *[None] * self.width])
        self._time += step
        self.clock = tick.time - self._time
        tube = previous.tube if previous and previous.tick + 1 == tick.tick else None
        lowest, highest = (tick.span.y_min, tick.span.y_max) if tick.span else (tick.y, tick.y)
        row: Row = [round(self._time, 6)]
        for name in self._sensors:
            row += [part.get(name) for part in (tick.y, tick.setpoint, tick.limits.min, tick.limits.max)]
            sides = (tube.lower, tube.upper) if tube else ({}, {})
            row += [next(iter(side.get(name, ())), None) for side in sides]
            row += [lowest.get(name), highest.get(name)]
        row += [tick.u.get(name) for name in self._actuators]
        row += [tick.d.get(name) for name in self._disturbances]
        self.rows.append(row)
        self._previous, self._received, self._interval = tick, now, interval
        if len(self.rows) >= self.capacity:
            self._keep(np.array(self.rows, float))

    def begin_with(self, earlier: Array) -> None:
        """Put rows from the record, with NaN for None, before those that came as telemetry."""
        known = np.array(self.rows, float).reshape(-1, 1 + self.width)
        earlier = earlier[earlier[:, 0] < known[:, 0].min(initial=np.inf)]
        if not len(earlier):
            return
        if not len(known):
            self._time = float(earlier[-1, 0])
        elif (step := known[0, 0] - earlier[-1, 0]) > _longest_step(self._interval):
            earlier = np.vstack([earlier, np.r_[known[0, 0] - step / 2, np.full(self.width, np.nan)]])
        self._keep(np.vstack([earlier, known]))

    def thinned(self, rows: Array) -> Array:
        """At most half of `capacity`. Rows are merged in bins whose width grows with their age.

        A bin has the values of its first row, the extremes of its readings, and each actuator's mean.
        """
        rows = rows[rows[:, 0] >= rows[-1, 0] - MAX_AGE]
        gap = np.isnan(rows[:, 1:]).all(axis=1)
        octave = np.floor(np.log2(np.maximum(rows[-1, 0] - rows[:, 0], 1e-6)))
        for finer in range(12, -1, -1):  # an octave of age has about 2 ** finer bins
            bins = np.floor(rows[:, 0] / 2 ** (octave - finer))
            first = np.r_[True, (np.diff(bins) != 0) | (np.diff(octave) != 0)]
            if first.sum() <= self.capacity // 2:
                break
        kept = ~gap | (first & np.r_[first[1:], True])  # a gap that is narrower than its bin is closed
        rows, starts = rows[kept], np.flatnonzero(np.diff(np.cumsum(first)[kept], prepend=0))
        merged: Array = rows[starts]
        end = 1 + len(PER_SENSOR) * len(self._sensors)
        for line, extreme in (("lowest", np.fmin), ("highest", np.fmax)):
            columns = slice(1 + PER_SENSOR.index(line), end, len(PER_SENSOR))
            merged[:, columns] = extreme.reduceat(rows[:, columns], starts)
        u = rows[:, end : end + len(self._actuators)]
        sums, counts = np.add.reduceat(np.nan_to_num(u), starts), np.add.reduceat(1.0 * ~np.isnan(u), starts)
        merged[:, end : end + len(self._actuators)] = sums / np.where(counts, counts, np.nan)
        return merged

    def _keep(self, rows: Array) -> None:
        rows = self.thinned(rows)
        self.rows = np.where(np.isfinite(rows), rows, np.array(None)).tolist()
        self.edition = secrets.token_hex(4)


def _longest_step(interval: float) -> float:
    """A longer one between two rows is a gap."""
    return max(1.0, 3 * interval)
