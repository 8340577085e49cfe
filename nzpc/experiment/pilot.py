"""Drives a rig while it is learned: by pulses, and then through the controller that their data gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from nzpc.arrays import Array
from nzpc.controller import Controller
from nzpc.experiment import tuning
from nzpc.experiment.pulses import Pulses
from nzpc.experiment.review import Review, review
from nzpc.experiment.terms import Terms
from nzpc.experiment.trace import Trace
from nzpc.result import Targets
from nzpc.settings import Output

T = TypeVar("T")
Submit = Callable[[Callable[[], Review]], Future[Review]]


def at_once(work: Callable[[], T]) -> Future[T]:
    """For a virtual clock, which can wait."""
    done = Future[T]()
    done.set_result(work())
    return done


class Pilot(ABC):
    """A subclass records the rows, says when the pulses begin and a review is due, and gives the targets.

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
        self._pending: Future[Review] | None = None
        self._began = self._due = self._reviewed = self.time = self.period = 0.0
        self.latest: Review | None = None
        self._changed = np.full(self._n_u, -np.inf)  # when each actuator last did
        self._set_period(terms.periods.at_least(0))

    @abstractmethod
    def _targets(self, y: Array, pinned: Array) -> Targets:
        """For the controller's next tick. Actuators are held where `pinned` is not NaN."""

    @abstractmethod
    def _learn(self, found: Review) -> None:
        """Its controller is in use from now on."""

    @property
    def controller(self) -> Controller | None:
        return self.latest.controller if self.latest else None

    def aim(self, outputs: Sequence[Output]) -> None:
        """Other limits or set-points are in force from now on."""
        self.terms = replace(self.terms, settings=replace(self.terms.settings, outputs=outputs))
        if self._pulses:
            self._pulses.terms = self.terms

    def _drive(self, time: float, y: Array, d: Sequence[float], held: Array) -> Array:
        assert self._pulses
        each = zip(self._inputs, held.tolist(), strict=True)
        holds = self.period * np.array([i.hold_at(value) for i, value in each])
        briefest = self.period * np.array([i.min_hold for i in self._inputs])
        if self.latest and (controller := self.controller):
            pinned, found = np.full(self._n_u, np.nan), self.latest.survey.found
            if not found.all():
                pinned[~found] = self._pulses.step(time, y, self.period, briefest)[~found]
            controller.applied(held)
            wanted = controller.step(y, d or None, targets=self._targets(y, pinned)).u
        else:
            wanted = self._pulses.step(time, y, self.period, briefest)
        wanted = wanted.clip(held - self._max_step, held + self._max_step)
        chosen = np.where(time - self._changed > holds - self.period * 0.99, wanted, held)
        self._changed[chosen != held] = time
        return chosen

    def _set_period(self, period: float) -> None:
        if period != self.period:
            self.period = period
            self._inputs = self.terms.at(period).inputs

    def _review_when_due(self, test: bool = False) -> Review | None:
        """Returns a review on the tick when it comes into use."""
        if (
            self._pulses
            and not self._pending
            and self.time >= self._due
            and len(self._rows) >= tuning.LEAST_ROWS
        ):
            work = partial(self._review, len(self._rows), test)
            self._pending, self._reviewed = self._submit(work), self.time
        if not (self._pending and self._pending.done()):
            return None
        found, self._pending = self._pending.result(), None
        missed = min(round((self.time - self._reviewed) / found.period), tuning.MOST_SHOWN)
        if missed and found.controller and found.controller is not self.controller:
            trace = Trace.of(np.array(self._rows[-tuning.FINEST * tuning.MOST_SHOWN :]), self._n_y)
            self._show(found.controller, trace, trace.grid(found.period)[-missed:])
        wait = tuning.REVIEW_GROWTH * (self.time - self._began)
        enough_in = (found.ticks_to_begin + 1) * found.period - (self.time - self._began)
        self._due = self.time + (enough_in if 0 < enough_in < wait else wait)
        self._follow(found)
        return found

    def _review(self, rows: int, test: bool) -> Review:
        """It may run in another thread, where it changes nothing that a tick uses."""
        before, trace = self.latest, Trace.of(np.array(self._rows[:rows]), self._n_y)
        found = review(self.terms, [*self._earlier, trace], before, test)
        if found.controller and not (before and before.controller is found.controller):
            self._show(found.controller, trace, trace.grid(found.period)[-tuning.MOST_SHOWN :])
        return found

    def _show(self, controller: Controller, trace: Trace, times: Array) -> None:
        """Give a new controller the recent past."""
        drives = np.vstack([trace.mean_drives(times), trace.drives[-1]])
        for y, row in zip(trace.readings(times), drives, strict=True):
            controller.observe(y, row[self._n_u :] if len(row) > self._n_u else None)
            controller.applied(row[: self._n_u])

    def _follow(self, found: Review) -> None:
        assert self._pulses
        if found.survey.terms is not self.terms:  # an operator has changed them since the review began
            found = replace(found, survey=replace(found.survey, terms=self.terms))
        self.latest = found
        self._pulses.learn(found.survey, touring=found.controller is not None)
        if found.controller:
            self._set_period(found.period)
            self._learn(found)
