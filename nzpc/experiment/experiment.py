"""The experiment, tick by tick: it watches, pulses, and then lets the controller tour the range."""

from collections.abc import Sequence

import numpy as np

from nzpc.arrays import INWARDS, Array
from nzpc.experiment import faults, sensors, tuning
from nzpc.experiment.pilot import Pilot, Submit, at_once
from nzpc.experiment.pulses import Pulses
from nzpc.experiment.review import Review
from nzpc.experiment.terms import Terms
from nzpc.experiment.tour import Tour
from nzpc.experiment.trace import Trace
from nzpc.result import Targets
from nzpc.settings import Output

MOST_ROWS = 100_000  # that are kept in memory


class Experiment(Pilot):
    """At each tick call `inputs` and then `record`. The next is due `period` later, until it has `ended`."""

    def __init__(
        self, terms: Terms, rng: np.random.Generator, earlier: Sequence[Trace] = (), submit: Submit = at_once
    ) -> None:
        super().__init__(terms, rng, earlier, submit)
        self.tour: Tour | None = None
        self._driven_until = 0.0
        self.fault: str | None = None
        self.responded = np.zeros(self._n_y, dtype=bool)  # by sensor, in any review
        self.complete = self.out_of_time = False

    @property
    def ended(self) -> bool:
        return bool(self.fault or self.out_of_time or self.complete)

    @property
    def watching(self) -> bool:
        return self._pulses is None

    @property
    def left(self) -> float:
        """The seconds that are expected to remain, or infinity while that is unknown."""
        if not (self.tour and self.latest):
            return np.inf
        return max(self._reviewed + self.latest.left, self._due) - self.time

    @property
    def why_no_more_time(self) -> str:
        if len(self._rows) < MOST_ROWS:
            return "which is the --max-duration"
        return f"which is {MOST_ROWS:,} ticks: the period is far too short for this rig"

    @property
    def pace(self) -> float:
        """The period that the rig would have by now if the devices allowed any."""
        return max(self.period, self.time / tuning.TICKS_SO_FAR)

    def aim(self, outputs: Sequence[Output]) -> None:
        super().aim(outputs)
        if self.tour and self.latest:
            self.tour = None
            self._follow(self.latest)

    def inputs(
        self, time: float, y: Sequence[float], d: Sequence[float], held: Sequence[float]
    ) -> list[float]:
        """From the readings, the measured disturbances, and the inputs until now."""
        if self.ended or not self._pulses:
            return self.terms.safe.tolist()
        if np.isnan(y).any():
            return list(held)
        return self._drive(time, np.array(y), d, np.array(held)).tolist()

    def record(self, time: float, y: Sequence[float], drives: Sequence[float]) -> None:
        self.time = time
        if not np.isnan(sum(y) + sum(drives)):
            self._rows.append((time, *y, *drives))
            if (self.terms.safe != drives[: self._n_u]).any():
                self._driven_until = time + self.period
            self._watch(np.array(y))
        self.out_of_time = time + self.period > self.terms.max_duration or len(self._rows) >= MOST_ROWS
        if self.ended:
            return
        since = time - self._reviewed + self.period
        test = bool(self.tour and self.tour.finished and self.latest and since >= self.latest.left)
        if found := self._review_when_due(test):
            self._adopt(found)
        if not self.tour:
            growing = (time - self._began) / tuning.TICKS_SO_FAR
            suits = self.latest.period / 2 if self.latest else np.inf  # short ticks add up to long ones
            finest = 0.0 if self.latest and self.latest.settled else growing / tuning.FINEST
            unit = suits if suits < np.inf else 1.0
            self._set_period(self.terms.periods.at_least(max(min(growing, suits), finest), unit))

    def last_review(self) -> Review | None:
        """Of all the data, once the time has run out. None if there is next to none."""
        return self._review(len(self._rows), True) if len(self._rows) >= tuning.LEAST_ROWS else None

    def _targets(self, y: Array, pinned: Array) -> Targets:
        assert self.tour
        return self.tour.targets(y, pinned)

    def _learn(self, found: Review) -> None:
        self.tour = self.tour or Tour(found.survey, self._rng)
        self.tour.learn(found.survey, found.period, found.length, found.left)

    def _watch(self, y: Array) -> None:
        """Start the pulses after a few ticks at rest, and stop a rig that runs away."""
        outside = bool((INWARDS * (y - self.terms.limits) < 0).any())
        if len(self._rows) < tuning.QUIET_TICKS or (self._pulses and not outside):
            return
        rows = np.array(self._rows[-tuning.TICKS_SO_FAR :])[:, : 1 + self._n_y]
        first, noise = np.array(self._rows[0][1 : 1 + self._n_y]), sensors.noises(rows[:, 1:])
        self.fault = faults.runaway(
            self.terms, first, rows[-tuning.RUNAWAY_TICKS :, 1:], noise, self.time - self._driven_until
        )
        if not (self._pulses or self._comes_back(first, rows, noise)):
            if self.time > tuning.GRACE:  # the wait says nothing of the rig's speed
                self._began, self._rows = self.time, self._rows[-1:]
            self._pulses = Pulses(self.terms, self._rng, self._began, y)

    def _comes_back(self, first: Array, rows: Array, noise: Array) -> bool:
        """Whether a reading that began beyond a limit is, or may yet be, on its own way well inside."""
        limits, spans = self.terms.limits, self.terms.spans(first, noise)
        beyond = (INWARDS * (first - limits) < 0) & (
            INWARDS * (rows[-1, 1:] - limits) < tuning.CLEARANCE * spans
        )
        earlier = rows[np.searchsorted(rows[:, 0], self.time / 2), 1:]
        gained = INWARDS * (rows[-1, 1:] - earlier) > tuning.CLEAR / 2 * noise + tuning.CREEP * spans
        return bool((beyond & (gained | (self.time <= tuning.GRACE))).any())

    def _adopt(self, found: Review) -> None:
        survey = found.survey
        self.responded = self.responded | survey.responds
        if not self.tour:
            moves = (np.ptp(survey.seen, axis=0) > 2 * tuning.CLEAR * survey.noise)[survey.silent].all()
            patience = max(
                tuning.LONGEST_SILENCE[int(moves)], tuning.LEAST_TICKS * self.terms.periods.shortest
            )
            self.fault = (
                faults.silence(survey, self.responded) if self.time - self._began >= patience else None
            )
            return
        tick = self.period * self.tour.least_pace
        least = max(tuning.REVIEW_TICKS * tick, survey.dead_time + tuning.MOVE_TICKS[1] * tick)
        left, wait = found.left, tuning.REVIEW_GROWTH * (found.length - found.left)
        if self.tour.finished:  # all that is left is fresh data, to test the present model on
            spare = (tuning.MOST_LENGTH - 1) * found.length if found.tested else 0.0
            wait = max(left + spare, wait / 2)
            self._conclude(found)
        self._due = self.time + max(wait, least)

    def _conclude(self, found: Review) -> None:
        """The tour has been everywhere that it can. Stop on evidence, or once more time will not bring it."""
        overdue = found.left - found.period <= (1 - tuning.MOST_LENGTH) * found.length
        idle = faults.idle(found.survey)
        self.fault = faults.out_of_reach(found.survey) or (idle if overdue else None)
        self.complete = not (self.fault or idle) and (found.error < 1 or (overdue and found.tested))
