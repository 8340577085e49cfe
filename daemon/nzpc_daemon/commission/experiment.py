"""The experiment, tick by tick: pulses until the rig's time scale shows, and then the test signal."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np

from nzpc import Exciter, Input, Output
from nzpc.arrays import Array, around
from nzpc_daemon.commission.faults import about_to_cross, runaway
from nzpc_daemon.commission.plan import allowed_horizon
from nzpc_daemon.commission.pulses import Pulses
from nzpc_daemon.commission.review import Plan, Review, Terms, review
from nzpc_daemon.commission.trace import Trace

LEAST_ROWS, MOST_ROWS = 32, 100_000  # of a run that is reviewed, and that is kept in memory
_TICKS_SO_FAR = 128  # the most that the time so far would hold, at the period of the pulses
_REVIEW_GROWTH = 1.25
_MOST_WARMING = 2000  # ticks
_MARGIN = 0.1  # of the way from a limit to the set-point

Reviewed = tuple[Review, Exciter | None]  # with a new exciter, if the plan calls for one
Submit = Callable[[Callable[[], Reviewed]], Future[Reviewed]]


def at_once(work: Callable[[], Reviewed]) -> Future[Reviewed]:
    """For a virtual clock, which can wait."""
    done = Future[Reviewed]()
    done.set_result(work())
    return done


class Experiment:
    """At each tick call `inputs` and then `record`. The next is due `period` later, until it has `ended`.

    Times count from the first tick. `earlier` are the runs that this one continues.
    """

    def __init__(
        self, terms: Terms, rng: np.random.Generator, earlier: Sequence[Trace] = (), submit: Submit = at_once
    ) -> None:
        self.terms, self._rng, self._earlier, self._submit = terms, rng, earlier, submit
        inputs = terms.settings.inputs
        self._safe = np.array([i.safe_value for i in inputs], dtype=float)
        self._max_step = np.array([i.max_step or np.inf for i in inputs], dtype=float)
        self._n_y = len(terms.settings.outputs)
        self._pulses = Pulses(terms.settings, terms.amplitude)
        self._rows: list[tuple[float, ...]] = []
        self._exciter: Exciter | None = None
        self._plan: Plan | None = None  # that of the exciter
        self._reviewed = self._due = self._driven_until = self.time = self.period = 0.0
        self.latest: Review | None = None
        self.fault: str | None = None
        self.out_of_time, self._expected_end = False, np.inf
        self._changed = np.full(len(inputs), -np.inf)  # when each actuator last did
        self._set_period(terms.periods.at_least(0))
        self._pending = submit(partial(self._review, 0)) if earlier else None

    @property
    def ended(self) -> bool:
        return bool(self.fault or self.out_of_time or self.complete)

    @property
    def complete(self) -> bool:
        return bool(self.latest and self.latest.enough and not self.left)

    @property
    def exciting(self) -> bool:
        return self._exciter is not None

    @property
    def left(self) -> float:
        """The seconds that are expected to remain, or infinity while that is unknown."""
        return max(self._expected_end - self.time, 0.0)

    @property
    def why_no_more_time(self) -> str:
        if len(self._rows) < MOST_ROWS:
            return "which is the --max-duration"
        return f"which is {MOST_ROWS:,} ticks: the period is far too short for this rig"

    @property
    def pace(self) -> float:
        """The period that the rig would have by now if the devices allowed any."""
        return max(self.period, (self._plan.scale * 2 if self._plan else self.time) / _TICKS_SO_FAR)

    def inputs(self, time: float, y: Sequence[float], held: Sequence[float]) -> Sequence[float]:
        readings = np.array(y)
        if self.ended or (self._earlier and not self.latest):
            return self._safe.tolist()
        if np.isnan(readings).any():
            return held
        if self._exciter:
            wanted = self._exciter.step(readings, held).clip(*around(self._envelope, np.array(held)))
            if about_to_cross(self.terms.settings.outputs, self._rows, y):
                wanted = self._safe
        else:
            wanted = self._pulses.step(time, readings, self._briefest)
        wanted = wanted.clip(held - self._max_step, held + self._max_step)
        chosen = np.where(time - self._changed > self._briefest - self.period * 0.99, wanted, held)
        self._changed[chosen != held] = time
        return chosen.tolist()

    def aim(self, outputs: Sequence[Output]) -> None:
        """Other limits or set-points are in force from now on."""
        self.terms = replace(self.terms, settings=replace(self.terms.settings, outputs=outputs))
        self._pulses.aim(outputs)
        if self._plan:
            self._exciter, self._pending, self._due = self._new_exciter(self._plan), None, 0.0

    def record(self, time: float, y: Sequence[float], drives: Sequence[float]) -> None:
        self.time = time
        if not np.isnan(sum(y) + sum(drives)):
            self._rows.append((time, *y, *drives))
            if np.abs(self._safe - drives[: len(self._safe)]).max() > 0:
                self._driven_until = time + self.period
            self.fault = self.fault or runaway(
                self.terms.settings.outputs, self._rows, time - self._driven_until
            )
        self.out_of_time = time + self.period > self.terms.max_duration or len(self._rows) >= MOST_ROWS
        if self.ended:
            return
        if not self._pending and time >= self._due and len(self._rows) >= LEAST_ROWS:
            self._pending, self._reviewed = self._submit(partial(self._review, len(self._rows))), time
        if self._pending and self._pending.done():
            result, self._pending = self._pending.result(), None
            self._adopt(*result)
        if not self._exciter:
            self._set_period(self.terms.periods.at_least(time / _TICKS_SO_FAR))

    def last_review(self) -> Review | None:
        """Of all the data, once the run has ended. None if there is next to none."""
        traces = self._traces(len(self._rows))
        return review(self.terms, traces, self.latest, last=True) if traces else None

    def _set_period(self, period: float) -> None:
        if period != self.period:
            self.period = period
            self._briefest = period * np.array([i.min_hold for i in self.terms.inputs_at(period)])

    def _traces(self, rows: int) -> list[Trace]:
        return [
            *self._earlier,
            *([Trace.of(np.array(self._rows[:rows]), self._n_y)] if rows >= LEAST_ROWS else []),
        ]

    def _review(self, rows: int) -> Reviewed:
        """It may run in another thread, where it changes nothing that a tick uses."""
        traces = self._traces(rows)
        found = review(self.terms, traces, self.latest)
        if not found.plan or found.fault or not _differs(found.plan, self._plan):
            return found, None
        exciter = self._new_exciter(found.plan)
        if rows:
            self._warm(exciter, traces[-1], traces[-1].grid(found.plan.period)[-_MOST_WARMING:])
        return found, exciter

    def _adopt(self, found: Review, exciter: Exciter | None) -> None:
        self.latest, self.fault = found, found.fault
        elapsed, self._expected_end = found.survey.elapsed, self._reviewed + found.left
        wait = (_REVIEW_GROWTH - 1) * elapsed
        if found.plan:
            scale = found.plan.scale
            wait = min(wait, max(scale, min(elapsed / 12, found.left - scale)))
        self._due = np.inf if found.enough else self._reviewed + wait
        if found.plan:
            self._envelope = _envelope(found.plan, self.terms.settings.inputs)
        if found.plan and exciter:
            self._exciter, self._plan = exciter, found.plan
            self._set_period(found.plan.period)
            missed = np.arange(self._reviewed, self.time + self.period / 2, self.period)
            if len(missed) > 1 and len(self._rows) >= LEAST_ROWS:
                self._warm(exciter, Trace.of(np.array(self._rows[-_MOST_WARMING:]), self._n_y), missed)

    def _new_exciter(self, plan: Plan) -> Exciter:
        settings, ticks = self.terms.settings, max(round(plan.scale / plan.period), 4)
        foresight = ticks * (0.4 + 0.6 * plan.blindness)  # with less, it grows sooner
        inputs = self.terms.inputs_at(plan.period)
        outputs = [_drawn_in(output) for output in settings.outputs]
        return Exciter(
            replace(settings, inputs=inputs, outputs=outputs, horizon=allowed_horizon(settings, foresight)),
            self._rng.spawn(1)[0],
            centre=plan.centre,
            amplitude=plan.amplitude,
            hold=max(ticks, *(4 * i.min_hold for i in inputs)),
        )

    def _warm(self, exciter: Exciter, trace: Trace, grid: Array) -> None:
        """Show it what the rig has done, so that it need not start small again."""
        readings, drives = trace.readings(grid), trace.mean_drives(grid)[:, : len(self._safe)]
        for y, u in zip(readings[1:], drives, strict=True):
            exciter.step(y, u)


def _envelope(plan: Plan, inputs: Sequence[Input]) -> Array:
    """(2, n_u): where the test signal may look for a way back. Early on, it can mistake the direction."""
    reach = np.where([i.levels is None for i in inputs], (2 - plan.blindness) * plan.amplitude, np.inf)
    ends = np.array([plan.centre - reach, plan.centre + reach, [i.safe_value for i in inputs]])
    return np.array([ends.min(axis=0), ends.max(axis=0)])


def _drawn_in(output: Output) -> Output:
    """The limits for the test signal, whose predictions are rough."""
    if output.setpoint is None or not output.min < output.setpoint < output.max:
        return output
    low, high = (
        output.setpoint + (1 - _MARGIN) * (limit - output.setpoint) for limit in (output.min, output.max)
    )
    return replace(output, min=low, max=high)


def _differs(new: Plan, old: Plan | None) -> bool:
    if not old or new.period != old.period or not 0.7 < new.scale / old.scale < 1.4:
        return True
    moved = np.abs(new.centre - old.centre) + np.abs(new.amplitude - old.amplitude)
    return bool((moved > 0.25 * old.amplitude).any())
