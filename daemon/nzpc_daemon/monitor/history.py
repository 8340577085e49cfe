"""A rig's past values, as rows for charts, in bounded memory."""

import math
import secrets
from typing import TYPE_CHECKING

from nzpc_daemon.monitor.messages import Meta, Telemetry

if TYPE_CHECKING:
    from nzpc.arrays import Array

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
            self._keep(self.rows)

    def begin_with(self, earlier: list[Row]) -> None:
        """Put rows from the record before those that came as telemetry."""
        earlier = [row for row in earlier if _time(row) < self.began]
        if not earlier:
            return
        if not self.rows:
            self._time = _time(earlier[-1])
        elif (step := self.began - _time(earlier[-1])) > _longest_step(self._interval):
            earlier.append([self.began - step / 2, *[None] * self.width])
        self._keep(earlier + self.rows)

    @property
    def began(self) -> float:
        return _time(self.rows[0]) if self.rows else math.inf

    def thinned(self, rows: "Array | list[Row]") -> "Array":
        """At most half of `capacity`, with the extremes of the readings, and each actuator's mean."""
        from nzpc_daemon.monitor.thinning import thinned  # `nzpc ctl` starts faster without numpy

        each = len(PER_SENSOR)
        end = 1 + each * len(self._sensors)
        lowest, highest = (slice(1 + PER_SENSOR.index(line), end, each) for line in ("lowest", "highest"))
        return thinned(
            rows, self.capacity // 2, MAX_AGE, lowest, highest, slice(end, end + len(self._actuators))
        )

    def _keep(self, rows: list[Row]) -> None:
        self.rows = [[v if math.isfinite(v) else None for v in row] for row in self.thinned(rows).tolist()]
        self.edition = secrets.token_hex(4)


def _time(row: Row) -> float:
    return row[0] or 0.0


def _longest_step(interval: float) -> float:
    """A longer one between two rows is a gap."""
    return max(1.0, 3 * interval)
