"""A rig's recent values, as rows for charts, in bounded memory."""

from collections import deque
from itertools import islice

from nzpc_daemon.monitor.messages import Meta, Telemetry

MAX_ROWS = 5000
MAX_VALUES = 120_000
PER_SENSOR = ("y", "setpoint", "min", "max", "lower", "upper", "lowest", "highest")

Row = list[float | None]


class History:
    """A row is a time in seconds, `PER_SENSOR` for each sensor, each actuator, and each disturbance.

    `lower` and `upper` are what was predicted for that reading one tick before. `lowest` and `highest` take
    in the ticks that were not published. A row of None marks a gap. No step of a wall clock moves the times.
    """

    def __init__(self, meta: Meta) -> None:
        self._meta = meta
        self._width = len(PER_SENSOR) * len(meta.sensors) + len(meta.actuators) + len(meta.disturbances)
        self.capacity = min(MAX_ROWS, MAX_VALUES // (1 + self._width))
        self.count = 0  # of all rows so far
        self._rows: deque[Row] = deque(maxlen=self.capacity)
        self._previous: Telemetry | None = None
        self._time = self._received = 0.0

    def add(self, tick: Telemetry, now: float) -> None:
        meta, previous = self._meta, self._previous
        if previous:
            step = tick.elapsed - previous.elapsed
            restarted = step <= 0 or tick.tick <= previous.tick
            if restarted:
                step = max(now - self._received, meta.period)
            if restarted or step > max(1.0, 3 * meta.telemetry_interval):
                self._append([self._time + step / 2, *[None] * self._width])
            self._time += step
        tube = previous.tube if previous and previous.tick + 1 == tick.tick else None
        lowest, highest = (tick.span.y_min, tick.span.y_max) if tick.span else (tick.y, tick.y)
        row: Row = [round(self._time, 6)]
        for name in meta.sensors:
            row += [part.get(name) for part in (tick.y, tick.setpoint, tick.limits.min, tick.limits.max)]
            sides = (tube.lower, tube.upper) if tube else ({}, {})
            row += [next(iter(side.get(name, ())), None) for side in sides]
            row += [lowest.get(name), highest.get(name)]
        row += [tick.u.get(name) for name in meta.actuators]
        row += [tick.d.get(name) for name in meta.disturbances]
        self._append(row)
        self._previous, self._received = tick, now

    def since(self, count: int) -> list[Row]:
        """The rows that came after the first `count`, as far as they are kept."""
        return list(islice(self._rows, max(0, len(self._rows) - (self.count - count)), None))

    def _append(self, row: Row) -> None:
        self._rows.append(row)
        self.count += 1
