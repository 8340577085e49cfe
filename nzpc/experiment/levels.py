"""Random levels for the inputs, and a pilot that follows them as far as the tube keeps the limits."""

import math
from dataclasses import replace

import numpy as np

from nzpc.arrays import INWARDS, Array, around
from nzpc.experiment import sensors, tuning
from nzpc.experiment.pilot import Pilot, Submit
from nzpc.experiment.pulses import Pulses
from nzpc.experiment.review import Review
from nzpc.experiment.survey import Survey
from nzpc.experiment.terms import Terms
from nzpc.model.tuning import MOST_IGNORED
from nzpc.mpc.modulator import largest_switch
from nzpc.result import Targets
from nzpc.settings import Settings

_MOST_ROWS = 20_000  # that are learned from


class Levels:
    """Each input jumps between values within `ends` (2, n_u), and keeps each for 1 to `hold` ticks."""

    def __init__(self, settings: Settings, rng: np.random.Generator, ends: Array, hold: int) -> None:
        self._rng, self._ends, self._hold = rng, ends, hold
        self._near = np.array(
            [tuning.FIRST_PULSE * (i.max - i.min) + largest_switch(i) for i in settings.inputs]
        )
        self._left, self._now = np.zeros(ends.shape[1], dtype=int), np.full(ends.shape[1], np.nan)
        self.centre, self.held_back = ends.mean(axis=0), False

    def lead(self, held: Array, ways: Array) -> bool:
        """Whether no level lies against `ways`."""
        return not ((self._now - held) * ways < 0).any()

    def next(self, held: Array, reach: Array, ways: Array | float = 0.0) -> Array:
        """For the next tick, as near as `reach` (2, n_u) allows. New levels lie to the side of `ways`."""
        self.held_back = bool((np.abs(held - self._now) > self._near).any())
        self._left -= 1
        ends = np.where(INWARDS * ways > 0, held.clip(*self._ends), self._ends)
        for j in np.flatnonzero(self._left <= 0):
            self._now[j] = np.clip(self._rng.uniform(*ends[:, j]), *reach[:, j])
            self._left[j] = round(self._hold ** math.sqrt(self._rng.random()))
        return self._now.copy()


class LevelPilot(Pilot):
    """The levels are the references of a controller that has no set-points. Its time is in ticks."""

    def __init__(self, terms: Terms, rng: np.random.Generator, levels: Levels, submit: Submit) -> None:
        super().__init__(terms, rng, submit=submit)
        self._levels, self._y, self._held = levels, np.empty(0), terms.rest
        self._widened = 0.0
        self._leaving = np.zeros((2, self._n_y), dtype=bool)
        self._strayed = np.zeros((2, self._n_y), dtype=bool)  # to which sides, while there was no model

    def step(self, y: Array, held: Array) -> Array:
        """From the readings, and the inputs that led to them."""
        if len(self._y):
            if len(self._rows) < _MOST_ROWS and not (self.controller and any(self.controller.ignored)):
                self._rows.append((self.time, *self._y, *held))
                self._note_new_ground()
                self._review_when_due()
            self.time += 1
        self._y, self._held = y, held
        if not self.controller:
            self._watch(y)
        if not self._pulses:
            return self.terms.rest.clip(held - self._max_step, held + self._max_step)
        chosen = self._drive(self.time, y, (), held)
        blind = self.controller and max(self.controller.ignored) > MOST_IGNORED
        return self.terms.safe if blind else chosen

    def _watch(self, y: Array) -> None:
        """Until there is a model: change inputs that take the rig out, and pulse once it is at rest."""
        if len(self._rows) < tuning.RUNAWAY_TICKS:
            return
        terms, rows = self.terms, np.array(self._rows[: tuning.TICKS_SO_FAR])
        first, last = rows[0, 1 : 1 + self._n_y], self._rows[-1][1 : 1 + self._n_y]
        noise = sensors.noises(rows[:, 1 : 1 + self._n_y])
        way = np.minimum(INWARDS * (first - y), INWARDS * (first - last))
        room, spans = INWARDS * (first - terms.limits), terms.spans(first, noise)
        far, beyond = (way > np.maximum(share * room, tuning.CLEAR * noise) for share in (tuning.APPROACH, 1))
        new, self._strayed = far & ~self._strayed, self._strayed | far
        if (terms.rest != terms.safe).any():
            if (new | beyond).any():
                self._rest_at(terms.safe)
        elif not self._pulses and (new & (way > tuning.MOVE_SIZE * spans)).any():
            self._rest_at(self._levels.centre)  # it drains, which stored heat beside a limit is no sign of
        if self._pulses or len(rows) < tuning.QUIET_TICKS:
            return
        change = np.abs(y - rows[-tuning.QUIET_TICKS, 1 : 1 + self._n_y])
        still = change <= np.maximum(tuning.CLEAR * noise, tuning.STILL * spans)
        if still.all() or self.time >= tuning.TICKS_SO_FAR - 1:
            self._rows = self._rows[-tuning.QUIET_TICKS :]
            self._began = self._rows[0][0]
            self._pulses = Pulses(self.terms, self._rng, self._began, y)

    def _rest_at(self, values: Array) -> None:
        self.terms = replace(self.terms, found=values.tolist())
        if self._pulses:
            self._pulses.terms = self.terms

    def _follow(self, found: Review) -> None:
        """A model that runs away is often the fit of a response that has only begun, and its plan would drive
        the inputs flat out. So the pulses and their relay take over, until a second fit in a row says so.
        """
        if found.controller and self.latest and (found.survey.unstable & ~self.latest.survey.unstable).any():
            found = Review(found.survey, found.period)
        super()._follow(found)

    def _learn(self, found: Review) -> None:
        """A level lies at most a `stride` from the present input: as far as moves a sensor by a stage."""
        survey, limited = found.survey, np.isfinite(self.terms.limits).any(axis=0)
        effects = survey.step_after(survey.dead_time + tuning.MOVE_TICKS[1])[limited] + 1e-300
        self._stride = (survey.stage[limited, None] / effects).min(axis=0, initial=1.0) * self.terms.ranges
        self._stride += [largest_switch(i) for i in self._inputs]
        self._due = 2 * self.time - self._began
        # A model that has just failed earns no more reach, and nor does a sensor that may be dead.
        alive = np.ptp(survey.seen, axis=0)[limited].all()
        if not self._widened or (alive and self.time >= self._widened * (1 + tuning.REVIEW_GROWTH)):
            self._reach, self._widened = survey.reach, self.time

    def _way(self, survey: Survey) -> Array:
        """(2, n_y): how far beyond the data each sensor may go under the present model."""
        room = INWARDS * (survey.seen - self.terms.limits) - tuning.CLEARANCE * survey.sizes
        open_stage = np.maximum(survey.stage, 2 * np.ptp(survey.seen, axis=0))
        stage = np.where(np.isfinite(room), survey.stage, open_stage)
        return np.minimum(np.minimum(tuning.APPROACH * room, room), stage)

    def _note_new_ground(self) -> None:
        """It brings the next fit forward, the more so if a reading has not been kept in."""
        if not self.latest:
            return
        survey = self.latest.survey
        way, new = self._way(survey), INWARDS * (survey.seen - self._y) - tuning.CLEAR / 2 * survey.noise
        if (new > way.clip(0)).any():
            self._due = min(self._due, self._reviewed + survey.dead_time + tuning.MOVE_TICKS[0])
        elif (new > np.maximum(way / 2, tuning.MOVED * survey.sizes)).any():
            self._due = min(self._due, self._reviewed * (1 + tuning.REVIEW_GROWTH))

    def _targets(self, y: Array, pinned: Array) -> Targets:
        assert self.latest and self.controller
        survey, held = self.latest.survey, self._held
        limits, near = self.terms.limits, tuning.ARRIVED * survey.sizes
        edges = np.sort(np.where(survey.responds, survey.seen - INWARDS * self._way(survey), limits), axis=0)
        # Riding an edge teaches nothing, so the levels lead away. An inverse response needs room to leave.
        riding = INWARDS * (y - edges) < near
        ways = ((INWARDS * riding).sum(axis=0) / survey.spans) @ (survey.steps[-1] * survey.paths)
        self._leaving = riding & (self._leaving | self._levels.lead(held, ways))
        low, high = (edges - INWARDS * near / 2 * self._leaving).clip(*limits)
        levels = self._levels.next(held, self._reach.clip(held - self._stride, held + self._stride), ways)
        # A plan that counts on braking flat out later has nothing left for the model's errors.
        later = np.arange(self.controller.settings.horizon)[:, None, None] > 0
        rows = self._reach + later * tuning.RESERVE * (self.terms.rest - self._reach)
        u_min, u_max = np.where(np.isnan(pinned), around(rows.swapaxes(0, 1), held), pinned)
        return Targets(None, low, high, u_min, u_max, levels)
