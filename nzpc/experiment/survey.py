"""What a fit of the data so far says about the rig: what responds, which way, and how soon."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nzpc.arrays import INWARDS, Array, around
from nzpc.experiment import sensors, tuning
from nzpc.experiment.terms import Terms
from nzpc.experiment.trace import Trace
from nzpc.model.timing import update_interval


@dataclass(frozen=True, eq=False)
class Survey:
    """Matrices have a row for each sensor, and a column for each actuator. Times are in seconds."""

    terms: Terms
    traces: Sequence[Trace]
    period: float  # of the fit
    steps: Array  # (ticks, n_y, n_u): the change after a step of each actuator through its whole range
    evidence: Array  # in chi-squared, for each path

    @classmethod
    def of(
        cls, terms: Terms, traces: Sequence[Trace], period: float, steps: Array, evidence: Array
    ) -> "Survey":
        """From the response to unit steps of all the drives. An unstable one is followed only so far."""
        blank, n_u = cls.blank(terms, traces), len(terms.ranges)
        steps = steps[..., :n_u] * terms.ranges
        sane = (np.abs(steps) < tuning.BEYOND_USE * blank.spans[:, None]).all(axis=(1, 2))
        return cls(terms, traces, period, steps[: max(np.cumprod(sane).sum(), 1)], evidence[:, :n_u])

    @classmethod
    def blank(cls, terms: Terms, traces: Sequence[Trace]) -> "Survey":
        nothing = np.zeros((len(terms.settings.outputs), len(terms.ranges)))
        return cls(terms, traces, 1.0, nothing[None], nothing)

    @cached_property
    def elapsed(self) -> float:
        return sum(trace.duration for trace in self.traces)

    @cached_property
    def y(self) -> Array:
        return np.vstack([trace.y for trace in self.traces])

    @cached_property
    def seen(self) -> Array:
        """(2, n_y): the lowest and the highest readings."""
        return np.array([self.y.min(axis=0), self.y.max(axis=0)])

    @cached_property
    def tried(self) -> Array:
        """(2, n_u): the same of the actuators."""
        u = np.vstack([trace.drives[:, : len(self.terms.ranges)] for trace in self.traces])
        return np.array([u.min(axis=0), u.max(axis=0)])

    @cached_property
    def noise(self) -> Array:
        """Quick moves pass for noise, so the lower of the figures for the first ticks and for all counts."""
        both = [sensors.noises(y) for y in (self.y[: tuning.TICKS_SO_FAR], self.y)]
        return np.where(np.min(both, axis=0) > 0, np.min(both, axis=0), np.max(both, axis=0))

    @cached_property
    def spans(self) -> Array:
        return self.terms.spans(self.y[0], self.noise)

    @cached_property
    def sizes(self) -> Array:
        """(2, n_y): the spans, or less beside a limit that the rig was near to at rest."""
        room = INWARDS * (self.y[0] - self.terms.limits)
        return np.where(room > 0, np.minimum(self.spans, 2 * room), self.spans)

    @cached_property
    def stage(self) -> Array:
        """How far beyond the data a model from it is trusted to take each sensor."""
        return np.clip(2 * np.ptp(self.seen, axis=0), tuning.MOVED * self.spans, tuning.STAGE * self.spans)

    @cached_property
    def reach(self) -> Array:
        """(2, n_u): the same for the actuators, as their lowest and highest values."""
        terms = self.terms
        wider = np.maximum(np.ptp(self.tried, axis=0), tuning.USUAL_PULSE * terms.ranges)
        ends = np.array(around(self.tried - INWARDS * wider, terms.rest))
        return terms.with_levels(ends.clip(*terms.allowed))

    @cached_property
    def paths(self) -> NDArray[np.bool_]:
        """Whether each actuator has clearly moved each sensor."""
        moved = np.abs(self.steps).max(axis=0) * np.ptp(self.tried, axis=0) / self.terms.ranges
        moved = np.minimum(moved, np.ptp(self.seen, axis=0)[:, None])
        return (self.evidence > tuning.EVIDENT) & (moved > tuning.CLEAR * self.noise[:, None])

    @property
    def signs(self) -> Array:
        """Which way each path ends up, or 0 where there is none."""
        return np.sign(self.steps[-1]) * self.paths

    @property
    def responds(self) -> NDArray[np.bool_]:
        """By sensor."""
        return np.asarray(self.paths.any(axis=1))

    @property
    def found(self) -> NDArray[np.bool_]:
        """By actuator."""
        return np.asarray(self.paths.any(axis=0))

    @cached_property
    def needed(self) -> NDArray[np.bool_]:
        """The sensors that have to respond: those with a set-point, or else any."""
        aimed, responds = np.isfinite(self.terms.setpoints[0]), self.responds
        return aimed if aimed.any() else responds if responds.any() else ~aimed

    @property
    def silent(self) -> NDArray[np.bool_]:
        return self.needed & ~self.responds

    @cached_property
    def times_to_move(self) -> Array:
        """Until a full step has moved a sensor by a small share of its span, the way that it ends up."""
        far = np.maximum(tuning.MOVED * self.spans, 2 * tuning.CLEAR * self.noise)[:, None]
        return self._until(np.minimum(far, np.abs(self.steps[-1]) / 2))

    @cached_property
    def rise_times(self) -> Array:
        """Until 63% of the change. For a sensor that does not settle, that is most of `steps`."""
        return self._until(0.632 * np.abs(self.steps[-1]))

    @cached_property
    def dead_times(self) -> Array:
        return np.where(self.paths, (self.steps != 0).argmax(axis=0) * self.period, np.inf)

    @cached_property
    def loops(self) -> dict[int, int]:
        """For each actuator that has been found, the needed sensor that it moves soonest."""
        times = np.where(self.needed[:, None], self.times_to_move, np.inf)
        return {j: int(column.argmin()) for j, column in enumerate(times.T) if column.min() < np.inf}

    @cached_property
    def best_period(self) -> float:
        """What suits the quickest loop, as far as the slowest, the sensors and the devices allow."""
        periods, used = self.terms.periods, self._used
        if not used.any():
            return periods.longest
        relays = np.array([i.levels is not None for i in self.terms.settings.inputs])
        quick = np.minimum(
            self.times_to_move / (tuning.TICKS_TO_MOVE * (1 + relays)), self.rise_times / tuning.TICKS_TO_RISE
        )
        # On a very slow rig, the ticks that a fit needs must still fit into some hours.
        patient = max(quick[used].min() / 2, tuning.AMPLE_SECONDS / (2 * tuning.LEAST_TICKS))
        wanted = max(
            min(quick[used].min(), patient),
            self.period / tuning.FINEST,
            self.times_to_move[used].min(axis=1).max() / tuning.MOST_TICKS_TO_MOVE,
            self.dead_time / tuning.LONGEST_DEAD_TIME,
        )
        interval = self.update_interval
        return periods.near(max(wanted, interval), interval or 1.0)

    @cached_property
    def update_interval(self) -> float:
        """Of the slowest sensor that has to respond."""
        trace = self.traces[-1]
        ends = tuning.TICKS_SO_FAR * 2 ** np.arange(tuning.FINEST // 2)  # the first ticks are the shortest
        found = ([update_interval(trace.time[:end], y[:end]) for end in ends] for y in trace.y.T[self.needed])
        return max(next(filter(None, intervals), 0.0) for intervals in found)

    @cached_property
    def dead_time(self) -> float:
        """The longest that a needed sensor waits for its quickest actuator."""
        return float(self.dead_times[self._used].min(axis=1).max(initial=0.0))

    @cached_property
    def time_scale(self) -> float:
        """The rise time of the slowest needed sensor."""
        return float(self.main_rise_times[self._used].max(initial=0.0))

    @cached_property
    def main_rise_times(self) -> Array:
        """Of each sensor, by its strongest actuator."""
        strongest = np.abs(self.steps[-1] * self.paths).argmax(axis=1, keepdims=True)
        return np.take_along_axis(self.rise_times, strongest, axis=1)[:, 0]

    @cached_property
    def settles(self) -> NDArray[np.bool_]:
        """By sensor."""
        return self.main_rise_times <= tuning.SETTLES * len(self.steps) * self.period

    @property
    def _used(self) -> NDArray[np.bool_]:
        return self.needed & self.responds

    @cached_property
    def unstable(self) -> NDArray[np.bool_]:
        """By sensor: whether its response to a step grows ever faster. A ramp doubles in twice the time."""
        halfway, last = self.steps[[len(self.steps) // 2, -1]] * self.paths
        return np.asarray(((halfway * last > tuning.RUNS_AWAY * halfway**2) & (halfway != 0)).any(axis=1))

    def step_after(self, seconds: float) -> Array:
        """The size of the largest change within that time."""
        ticks = int(np.clip(np.ceil(seconds / self.period), 1, len(self.steps)))
        share = min(seconds / self.period, 1.0)
        return share * np.abs(self.steps[:ticks]).max(axis=0) * self.paths

    def _until(self, change: Array) -> Array:
        ahead = np.concatenate([0 * self.steps[:1], self.steps * np.sign(self.steps[-1])]) - change
        tick = (ahead >= 0).argmax(axis=0)[None]
        before, after = (np.take_along_axis(ahead, k, axis=0)[0] for k in (tick - 1, tick))
        share = after / np.where(self.paths, after - before, 1.0)
        return np.where(self.paths, (tick[0] - share) * self.period, np.inf)
