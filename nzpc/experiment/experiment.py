"""The experiment, tick by tick: it watches, pulses, and then lets the controller tour the range."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np

from nzpc.arrays import INWARDS, Array
from nzpc.controller import Controller
from nzpc.experiment import faults, sensors, tuning
from nzpc.experiment.pulses import Pulses
from nzpc.experiment.review import Review, review
from nzpc.experiment.terms import Terms
from nzpc.experiment.tour import Tour
from nzpc.experiment.trace import Trace
from nzpc.settings import Output

LEAST_ROWS, MOST_ROWS = 32, 100_000  # of a run that is reviewed, and that is kept in memory
_MOST_SHOWN = 100  # ticks of the past, to a new controller
Submit = Callable[[Callable[[], Review]], Future[Review]]


def at_once(work: Callable[[], Review]) -> Future[Review]:
    """For a virtual clock, which can wait."""
    done = Future[Review]()
    done.set_result(work())
    return done


class Experiment:
    """At each tick call `inputs` and then `record`. The next is due `period` later, until it has `ended`.

    Times count from the first tick. `earlier` are the runs that this one continues. Fits go to `submit`,
    which may run them in another thread.
    """

    def __init__(
        self, terms: Terms, rng: np.random.Generator, earlier: Sequence[Trace] = (), submit: Submit = at_once
    ) -> None:
        self.terms, self._rng, self._earlier, self._submit = terms, rng, earlier, submit
        self._n_y, self._n_u = len(terms.settings.outputs), len(terms.safe)
        self._max_step = np.array([i.max_step or np.inf for i in terms.settings.inputs], dtype=float)
        self._rows: list[tuple[float, ...]] = []  # the time, the sensors and the drives
        self._pulses: Pulses | None = None
        self.tour: Tour | None = None
        self._pending: Future[Review] | None = None
        self._began = self._due = self._reviewed = self._driven_until = self.time = self.period = 0.0
        self.latest: Review | None = None
        self.fault: str | None = None
        self.responded = np.zeros(self._n_y, dtype=bool)  # by sensor, in any review
        self.complete = self.out_of_time = False
        self._changed = np.full(self._n_u, -np.inf)  # when each actuator last did
        self._set_period(terms.periods.at_least(0))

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
        """Other limits or set-points are in force from now on."""
        self.terms = replace(self.terms, settings=replace(self.terms.settings, outputs=outputs))
        if self._pulses:
            self._pulses.terms = self.terms
        if self.tour and self.latest:
            self.tour = None
            self._follow(self.latest)

    def inputs(
        self, time: float, y: Sequence[float], d: Sequence[float], held: Sequence[float]
    ) -> list[float]:
        """From the readings, the measured disturbances, and the inputs until now."""
        readings, present = np.array(y), np.array(held)
        if self.ended or not self._pulses:
            return self.terms.safe.tolist()
        if np.isnan(readings).any():
            return list(held)
        holds = self.period * np.array(
            [i.hold_at(value) for i, value in zip(self._inputs, held, strict=True)]
        )
        briefest = self.period * np.array([i.min_hold for i in self._inputs])
        if self.tour and self.latest and (controller := self.latest.controller):
            pinned, found = np.full(self._n_u, np.nan), self.latest.survey.found
            if not found.all():
                pinned[~found] = self._pulses.step(time, readings, self.period, briefest)[~found]
            controller.applied(held)
            wanted = controller.step(readings, d or None, targets=self.tour.targets(readings, pinned)).u
        else:
            wanted = self._pulses.step(time, readings, self.period, briefest)
        wanted = wanted.clip(present - self._max_step, present + self._max_step)
        chosen = np.where(time - self._changed > holds - self.period * 0.99, wanted, present)
        self._changed[chosen != present] = time
        return chosen.tolist()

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
        if self._pulses and not self._pending and time >= self._due and len(self._rows) >= LEAST_ROWS:
            since = time - self._reviewed + self.period
            test = bool(self.tour and self.tour.finished and self.latest and since >= self.latest.left)
            self._pending, self._reviewed = self._submit(partial(self._review, len(self._rows), test)), time
        if self._pending and self._pending.done():
            found, self._pending = self._pending.result(), None
            self._adopt(found)
        if not self.tour:
            growing = (time - self._began) / tuning.TICKS_SO_FAR
            suits = self.latest.period / 2 if self.latest else np.inf  # short ticks add up to long ones
            finest = 0.0 if self.latest and self.latest.settled else growing / tuning.FINEST
            unit = suits if suits < np.inf else 1.0
            self._set_period(self.terms.periods.at_least(max(min(growing, suits), finest), unit))

    def last_review(self) -> Review | None:
        """Of all the data, once the time has run out. None if there is next to none."""
        return self._review(len(self._rows), True) if len(self._rows) >= LEAST_ROWS else None

    def _set_period(self, period: float) -> None:
        if period != self.period:
            self.period = period
            self._inputs = self.terms.at(period).inputs

    def _watch(self, y: Array) -> None:
        """Start the pulses after a few ticks at rest, and stop a rig that runs away."""
        outside = bool((INWARDS * (y - self.terms.limits) < 0).any())
        if len(self._rows) < tuning.QUIET_TICKS or (self._pulses and not outside):
            return
        rows = np.array(self._rows[-tuning.TICKS_SO_FAR :])[:, : 1 + self._n_y]
        first, noise = np.array(self._rows[0][1 : 1 + self._n_y]), sensors.noises(rows[:, 1:])
        self.fault = faults.runaway(self.terms, first, rows[-3:, 1:], noise, self.time - self._driven_until)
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
        gained = INWARDS * (rows[-1, 1:] - earlier) > tuning.CLEAR / 2 * noise + 1e-3 * spans
        return bool((beyond & (gained | (self.time <= tuning.GRACE))).any())

    def _review(self, rows: int, test: bool) -> Review:
        """It may run in another thread, where it changes nothing that a tick uses."""
        before, trace = self.latest, Trace.of(np.array(self._rows[:rows]), self._n_y)
        found = review(self.terms, [*self._earlier, trace], before, test)
        if found.controller and not (before and before.controller is found.controller):
            self._show(found.controller, trace, trace.grid(found.period)[-_MOST_SHOWN:])
        return found

    def _show(self, controller: Controller, trace: Trace, times: Array) -> None:
        """Give a new controller the recent past."""
        drives = np.vstack([trace.mean_drives(times), trace.drives[-1]])
        for y, row in zip(trace.readings(times), drives, strict=True):
            controller.observe(y, row[self._n_u :] if len(row) > self._n_u else None)
            controller.applied(row[: self._n_u])

    def _adopt(self, found: Review) -> None:
        survey, before = found.survey, self.latest and self.latest.controller
        missed = min(round((self.time - self._reviewed) / found.period), _MOST_SHOWN)
        if missed and found.controller and found.controller is not before:
            trace = Trace.of(np.array(self._rows[-tuning.FINEST * _MOST_SHOWN :]), self._n_y)
            self._show(found.controller, trace, trace.grid(found.period)[-missed:])
        self._follow(found)
        wait = tuning.REVIEW_GROWTH * (self.time - self._began)
        if not self.tour:
            enough_in = (found.ticks_to_begin + 1) * found.period - (self.time - self._began)
            self._due = self.time + (enough_in if 0 < enough_in < wait else wait)
            moves = (np.ptp(survey.seen, axis=0) > 2 * tuning.CLEAR * survey.noise)[survey.silent].all()
            patience = max(
                tuning.LONGEST_SILENCE[int(moves)], tuning.LEAST_TICKS * self.terms.periods.shortest
            )
            self.fault = (
                faults.silence(survey, self.responded) if self.time - self._began >= patience else None
            )
            return
        least = survey.dead_time + 1.5 * tuning.MOVE_TICKS[1] * self.period * self.tour.least_pace
        left, wait = found.left, tuning.REVIEW_GROWTH * (found.length - found.left)
        if self.tour.finished:  # all that is left is fresh data, to test the present model on
            spare = (tuning.MOST_LENGTH - 1) * found.length if found.tested else 0.0
            wait = max(left + spare, wait / 2)
            self._conclude(found)
        self._due = self.time + max(wait, least)

    def _follow(self, found: Review) -> None:
        assert self._pulses
        if found.survey.terms is not self.terms:  # an operator has changed them since the review began
            found = replace(found, survey=replace(found.survey, terms=self.terms))
        self.latest, self.responded = found, self.responded | found.survey.responds
        self._pulses.learn(found.survey, touring=found.controller is not None)
        if found.controller:
            self._set_period(found.period)
            self.tour = self.tour or Tour(found.survey, self._rng)
            self.tour.learn(found.survey, found.period, found.length, found.left)

    def _conclude(self, found: Review) -> None:
        """The tour has been everywhere that it can. Stop on evidence, or once more time will not bring it."""
        overdue = found.left - found.period <= (1 - tuning.MOST_LENGTH) * found.length
        idle = faults.idle(found.survey)
        self.fault = faults.out_of_reach(found.survey) or (idle if overdue else None)
        self.complete = not (self.fault or idle) and (found.error < 1 or (overdue and found.tested))
