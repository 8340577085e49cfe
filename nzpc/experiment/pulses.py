"""For actuators that the controller cannot use yet: pulses, under a relay once their sign is known."""

from collections import deque

import numpy as np

from nzpc.arrays import INWARDS, Array, around
from nzpc.experiment import sensors, tuning
from nzpc.experiment.survey import Survey
from nzpc.experiment.terms import Terms


class Pulses:
    """Each actuator leaves its value at rest and comes back at its own random times.

    Until it is found, its pulses grow longer and larger with the time, so a rig of any speed shows itself
    within a few of its own lags. From then on they suit the period, and give way to a relay with lead
    whenever its sensor leaves a band. That holds a rig that drifts, integrates or is unstable.
    """

    def __init__(self, terms: Terms, rng: np.random.Generator, began: float, start: Array) -> None:
        self.terms, self._rng, self._began, self._start = terms, rng, began, start
        n_u = len(terms.rest)
        self._recent: deque[Array] = deque(maxlen=tuning.TICKS_SO_FAR)  # the time and the readings
        self._first_age = 0.0
        self._ends, self._counts = np.zeros(n_u), np.zeros(n_u, dtype=int)
        self._sizes, self._now = np.full(n_u, tuning.FIRST_PULSE), terms.rest.copy()
        self._scales = np.ones(n_u)  # of the pulses of those that are not found
        self._doubled = 0.0  # when those last did, in the survey's time
        self._bounds = np.zeros((n_u, 2, len(start)))  # of the readings, at which each pulse is cut short
        self._swing = np.array([start, start])  # the lowest and the highest readings since the last review
        self._survey: Survey | None = None
        self._loops: dict[int, int] = {}
        self._signs = np.zeros((len(start), n_u))  # of each path, or 0 where the last two fits differ

    def learn(self, survey: Survey, touring: bool) -> None:
        """The pulses double if the controller can answer them, or if no dead time explains the silence."""
        before = self._survey.signs if self._survey else 0.0
        self._signs = np.sign(survey.signs + before)
        if touring or self._unanswered(survey):
            self._scales[~survey.found] *= 2
            self._doubled = survey.elapsed
        self._survey, self._loops = survey, {} if touring else survey.loops
        room, band = self.terms.room(self._start, survey.spans), tuning.BAND * survey.spans
        reach = tuning.PULSE_ROOM * np.where(room > 0, room, survey.spans)
        reach = np.where(survey.needed & np.isfinite(room).any(axis=0), np.minimum(reach, band), reach)
        self._band = self._start - INWARDS * np.maximum(reach, tuning.CLEAR * survey.noise)
        # A swing through both sides of the band is the pulses' own doing, as on a rig that rings.
        swings = ((self._swing - self._start) / (self._band - self._start)).min(axis=0)
        self._swing = np.array([self._start] * 2)
        for j, i in self._loops.items():
            swing = swings[survey.paths[:, j]].max()
            period = survey.best_period
            rates = np.array([o.max_rate or np.inf for o in self.terms.at(period).outputs]) / period
            length = survey.dead_times[i, j] + np.mean(tuning.MOVE_TICKS) * period
            effects = survey.step_after(length)[:, j] + 1e-300
            sharing = list(self._loops.values()).count(i)  # the relay moves those together
            suits = (np.ptp(self._band, axis=0) / 2 / effects).min() / sharing
            steepest = np.abs(np.diff(survey.steps[:, :, j], axis=0, prepend=0)).max(axis=0) / survey.period
            gentle = (tuning.APPROACH * rates / (steepest + 1e-300)).min()
            wanted = max(self._sizes[j] / max(swing / tuning.SWING, 1 / 2), tuning.FIRST_PULSE)
            self._sizes[j] = min(suits, gentle, wanted, 1.0)

    def _unanswered(self, survey: Survey) -> bool:
        """A sensor that stirs may be giving its answer, even if no fit can tell that from noise or drift.

        Then the present pulses get a whole dead time to show it.
        """
        trace, since = survey.traces[-1], self._survey.traces[-1].time[-1] if self._survey else -np.inf
        lately = trace.y[trace.time >= since]
        stirs = (np.ptp(lately, axis=0) > tuning.MOVED * survey.spans) & ~survey.responds
        return bool(survey.elapsed - self._doubled * stirs.any() > self.terms.longest_dead_time)

    def step(self, time: float, y: Array, period: float, briefest: Array) -> Array:
        """The inputs from `time` on. No pulse is briefer than `briefest`, by actuator."""
        self._recent.append(np.r_[time, y])
        self._swing = np.array(around(self._swing, y))
        outside = (INWARDS * (y - self._bounds) < 0).any(axis=(1, 2)) & (self._now != self.terms.rest)
        for j in np.flatnonzero((time >= self._ends - period / 2) | outside).tolist():
            if outside[j] and j not in self._loops:
                self._scales[j] /= 2**0.5
            self._switch(j, time, y, period, briefest[j], cut=outside[j])
        wanted = self._now.copy()
        for j, i in self._loops.items():
            if push := self._push(i, j):
                wanted[j] = self._level(j, push * self._sizes[j])
        return wanted

    def _switch(self, j: int, time: float, y: Array, period: float, briefest: float, cut: bool) -> None:
        """Begin the next pulse or pause of actuator j."""
        terms, noise = self.terms, sensors.noises(np.array(self._recent)[:, 1:])
        spans, rest = terms.spans(self._start, noise), terms.rest[j]
        self._counts[j] += 1
        if self._survey and j in self._loops:
            length = self._rng.uniform(*tuning.MOVE_TICKS) * self._survey.best_period / 2
            size = self._sizes[j] * self._rng.uniform(tuning.SMALLEST_PULSE, 1)
        else:
            blur = np.where(np.isnan(terms.setpoints[0]), 0.0, noise / spans).max()
            size, length = self._search(j, time - self._began, max(briefest, period), blur)
        down, up = INWARDS[:, 0] * (rest - terms.allowed[:, j]) / terms.ranges[j]
        if min(down, up) >= size / 2:  # either way in turn, so that a rig that integrates stays where it is
            side = -1.0 if self._now[j] > rest else 1.0
        else:
            side = 0.0 if self._now[j] != rest else 1.0 if up > down else -1.0
        self._now[j] = self._level(j, 0.0 if cut else side * size)
        if change := abs(self._now[j] - rest) / terms.ranges[j]:
            length *= min(size / change, 1.0)  # a relay's pulse is as much briefer as it is larger
        self._ends[j] = time + max(length, briefest)
        reach = np.maximum(tuning.PULSE_ROOM * terms.room(y, spans), tuning.CLEAR * noise)
        self._bounds[j] = y - INWARDS * reach

    def _search(self, j: int, age: float, briefest: float, blur: float) -> tuple[float, float]:
        """The size and length of a pulse for an actuator that is not found. `blur` is noise over span."""
        known = self.terms.longest_dead_time < np.inf  # then the first pulses can wait for their answer
        hidden = self.terms.longest_dead_time if known else 0.0
        self._first_age = self._first_age or max(age, briefest, hidden / 2)
        doubling = tuning.FIRST_PULSE * max(age / self._first_age, 1.0)
        slowly = tuning.USUAL_PULSE + tuning.PULSE_GROWTH * np.log2(doubling / tuning.USUAL_PULSE)
        # A rig that can just reach its set-point needs this much to rise clear of its noise.
        size = min(doubling, max(slowly, tuning.PULSE_SIGMAS * blur))
        self._sizes[j] = size = min(size * self._scales[j], 1.0)
        length = max(age / tuning.PULSES_SO_FAR, 2 * briefest) * self._rng.uniform(*tuning.PULSE_LENGTHS)
        kick = min(tuning.KICK * max(age / tuning.OVERDUE, 1.0), 1 / size)
        if self._counts[j] % 4 == 3 and length > kick * briefest and not known:
            return kick * size, length / (1 + kick)
        return size, length

    def _level(self, j: int, share: float) -> float:
        """The value that lies so far from rest, or the nearest level that is as far."""
        terms, levels = self.terms, self.terms.settings.inputs[j].levels
        wanted = float(np.clip(terms.rest[j] + share * terms.ranges[j], *terms.allowed[:, j]))
        if levels is None or wanted == terms.rest[j]:
            return wanted
        return min(levels, key=lambda level: ((level - wanted) * share < 0, abs(level - wanted)))

    def _push(self, i: int, j: int) -> float:
        """Which way the relay takes actuator j, going by where sensor i is heading. Within the band, 0."""
        assert self._survey
        rows = np.array(self._recent)
        delay = self._survey.times_to_move[i, j]
        earlier = rows[min(np.searchsorted(rows[:, 0], rows[-1, 0] - delay / 2), len(rows) - 2)]
        slope = (rows[-1, 1 + i] - earlier[1 + i]) / max(rows[-1, 0] - earlier[0], delay / 2)
        heading = rows[-1, 1 + i] + 2 * (delay - self._survey.dead_times[i, j] / 2) * slope
        side = float(heading < self._band[0, i]) - float(heading > self._band[1, i])
        return side * float(self._signs[i, j])
