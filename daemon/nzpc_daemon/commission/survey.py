"""What the runs so far say about the rig: what responds, how fast, and where its set-points lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nzpc import Episode, Settings
from nzpc.arrays import Array
from nzpc.model.timing import update_interval
from nzpc_daemon.commission import sensors
from nzpc_daemon.commission.response import Binned, Response
from nzpc_daemon.commission.trace import Trace

RESPONDS = 40.0  # the evidence that it takes; noise alone gives up to about 25
_CLEAR = 6.0  # standard deviations of the noise, that the whole range of the actuators must move a sensor by
_SETTLES = 0.35  # the most of the time looked ahead in which 63% of the change may come; a ramp takes 0.63
_NONLINEAR = 0.05  # of a sensor's standard deviation
_CROSSINGS = 1.5  # of the travel, in the time scale of a rig that integrates
_REACHED = 0.85  # of the way to a set-point
_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays have a row for each sensor. Times are in seconds."""

    settings: Settings
    traces: Sequence[Trace]
    responses: Sequence[Response]
    evident: np.ndarray  # once is enough, for a nonlinear rig can later defeat the rough model

    @classmethod
    def of(cls, settings: Settings, traces: Sequence[Trace], before: "Survey | None") -> "Survey":
        binned = Binned(traces, np.array([i.safe_value for i in settings.inputs], dtype=float))
        fits = [binned.fit(k, before.responses[k] if before else None) for k in range(len(settings.outputs))]
        evident = np.array([fit.all_evidence > RESPONDS for fit in fits])
        return cls(settings, traces, fits, evident | (before.evident & before.responds if before else False))

    @cached_property
    def elapsed(self) -> float:
        return sum(trace.duration for trace in self.traces)

    @cached_property
    def y(self) -> Array:
        return np.vstack([trace.y for trace in self.traces])

    @cached_property
    def u(self) -> Array:
        return np.vstack([trace.drives[:, : len(self.ranges)] for trace in self.traces])

    @cached_property
    def ranges(self) -> Array:
        return np.array([i.max - i.min for i in self.settings.inputs], dtype=float)

    @cached_property
    def setpoints(self) -> Array:
        """NaN for a sensor that has none."""
        return np.array([o.setpoint for o in self.settings.outputs], dtype=float)

    @cached_property
    def noise(self) -> Array:
        return np.array([sensors.noise(column) for column in self.y.T])

    @cached_property
    def update_interval(self) -> float:
        """Of the slowest sensor that has to respond."""
        return max(update_interval(t.time, y) for t in self.traces for y in t.y.T[self.needed])

    @cached_property
    def needed(self) -> np.ndarray:
        """The sensors that have to respond: those with a set-point, or else any."""
        aimed = np.isfinite(self.setpoints)
        return aimed if aimed.any() else self.responds if self.responds.any() else ~aimed

    @cached_property
    def responds(self) -> np.ndarray:
        reach = np.abs(self._steps).max(axis=0) @ self.ranges
        steps = np.array([sensors.resolution(column) for column in self.y.T])
        return self.evident & (reach > _CLEAR * self.noise) & (np.ptp(self.y, axis=0) > 2.5 * steps)

    @cached_property
    def travel(self) -> Array:
        """How far each sensor is expected to go in use."""
        marks = np.array([(o.min, o.max) for o in self.settings.outputs], dtype=float).T
        marks = np.vstack([marks, self.y[0], self.setpoints])
        marks[~np.isfinite(marks)] = np.nan
        span = np.nanmax(marks, axis=0) - np.nanmin(marks, axis=0)
        wanted = np.clip(3 * np.nan_to_num(np.abs(self.setpoints - self.y[0]), nan=np.inf), span / 2, span)
        return np.maximum(wanted, 50 * self.noise + 1e-300)

    @cached_property
    def dead_times(self) -> Array:
        return np.array([response.shape.dead * response.bin for response in self.responses])

    @cached_property
    def rise_times(self) -> Array:
        """Until 63% of the change after a step, which is about the sum of the lags and the dead time.

        It is infinite for a sensor that has not shown where it settles.
        """
        times = []
        for steps, response in zip(self._steps.swapaxes(0, 1), self.responses, strict=True):
            curve = steps[:, (np.abs(steps[-1]) * self.ranges).argmax()]
            rise = self._ahead[(curve * curve[-1] >= 0.632 * curve[-1] ** 2).argmax()]
            ringing = 2 * np.pi * response.shape.lags * response.shape.damping**0.5 * response.bin
            rise = max(rise, ringing if response.shape.damping > 1 else 0.0)
            times.append(rise if rise <= _SETTLES * self._ahead[-1] else np.inf)
        return np.array(times)

    @cached_property
    def time_scale(self) -> float:
        """The slowest rise time, or infinity while that is unknown.

        For a rig that integrates, or nearly, it comes from how soon it can be taken through its travel.
        """
        used = self.needed & self.responds
        if not used.any():
            return np.inf
        strength = np.linalg.svd(
            self._steps[:, used] * self.ranges / self.travel[used, None], compute_uv=False
        )
        stays = np.minimum.accumulate(strength[::-1])[::-1] >= 1  # an inverse response or a swing won't do
        strongest, weakest = np.where(stays[-1], self._ahead[stays.argmax(axis=0)], np.inf)[[0, -1]]
        crossing = _CROSSINGS * max(min(weakest, 30 * strongest), self._ahead[1])
        return float(
            min(self.rise_times[used].max(), crossing if crossing <= self._ahead[-1] / 2 else np.inf)
        )

    @cached_property
    def misfits(self) -> Array:
        """What the rough model leaves unexplained beyond the noise, in standard deviations of the sensor."""
        shares = np.array([response.misfit for response in self.responses])
        return np.sqrt((shares**2 - self.noise**2 / (self.y.var(axis=0) + 1e-300)).clip(0)) * self.needed

    @property
    def nonlinear(self) -> bool:
        return bool(self.misfits.max() > _NONLINEAR)

    @cached_property
    def reached(self) -> np.ndarray:
        """Whether each sensor has been near its set-point."""
        return self.share_of_the_way(self.y.min(axis=0), self.y.max(axis=0)) >= _REACHED

    @cached_property
    def fully_tried(self) -> bool:
        """Whether every actuator has been through most of its range."""
        return bool((np.ptp(self.u, axis=0) >= 0.8 * self.ranges).all())

    def share_of_the_way(self, lowest: Array, highest: Array) -> Array:
        """From the first reading to the set-point. It is 1 if there is none, or no way to speak of."""
        way = self.setpoints - self.y[0]
        far = np.abs(way) > np.maximum(10 * self.noise, 0.05 * self.travel)
        return np.where(far, (np.where(way > 0, highest, lowest) - self.y[0]) / np.where(far, way, 1.0), 1.0)

    def episodes(self, period: float) -> list[Episode]:
        return [episode for trace in self.traces for episode in trace.episodes(period, len(self.ranges))]

    def steps(self, seconds: Array) -> Array:
        """(times, n_y, n_u): the change after a unit step of each actuator."""
        return np.stack([r.steps(seconds)[:, : len(self.ranges)] for r in self.responses], axis=1)

    def gains(self, seconds: float) -> Array:
        return self.steps(np.array([seconds]))[0]

    def outlook(self, seconds: float) -> tuple[Array, Array]:
        """Steady inputs, and the readings to which they lead after so long."""
        changes = [r.settling[: max(int(seconds / r.bin), 1)][-1] for r in self.responses]
        return self.responses[0].late_drives[: len(self.ranges)], self.y[-1] + changes

    @cached_property
    def _ahead(self) -> Array:
        """Three times as long as the rig has had to answer the first move."""
        first = self.traces[0]
        moved = (first.drives != first.drives[0])[:, : len(self.ranges)].any(axis=1)
        waited = first.time[max(moved.argmax() - 1, 0)] - first.time[0]
        return np.linspace(0, 3 * (self.elapsed - waited), _POINTS)

    @cached_property
    def _steps(self) -> Array:
        return self.steps(self._ahead)
