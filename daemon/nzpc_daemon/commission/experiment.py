"""The experiment, tick by tick: pulses until the rig's time scale shows, and then the test signal."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np

from nzpc import Exciter, Output
from nzpc.arrays import Array
from nzpc_daemon.commission import sensors
from nzpc_daemon.commission.plan import allowed_horizon
from nzpc_daemon.commission.pulses import LARGEST_SIZE, Pulses
from nzpc_daemon.commission.review import Plan, Review, Terms, review
from nzpc_daemon.commission.trace import Trace
from nzpc_daemon.commission.words import duration

LEAST_ROWS, MOST_ROWS = 32, 100_000  # of a run that is reviewed, and that is kept in memory
_TICKS_SO_FAR = 128  # the most that the time so far would hold, at the period of the pulses
_REVIEW_GROWTH = 1.25
_MOST_WARMING = 2000  # ticks
_MARGIN = 0.1  # of the way from a limit to the set-point
_BEYOND = 0.01  # of the way from the first reading to a limit

Work = Callable[[], tuple[Review, Exciter | None]]
Submit = Callable[[Work], Future[tuple[Review, Exciter | None]]]


def at_once(work: Work) -> Future[tuple[Review, Exciter | None]]:
    """For a virtual clock, which can wait."""
    done = Future[tuple[Review, Exciter | None]]()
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
        self._limits = np.array([(o.min, o.max) for o in terms.settings.outputs], dtype=float).T
        self._pulses = Pulses(terms.settings, [self._largest(k) for k in range(len(inputs))])
        self._rows: list[tuple[float, ...]] = []
        self._exciter: Exciter | None = None
        self._plan: Plan | None = None  # that of the exciter
        self._pending: Future[tuple[Review, Exciter | None]] | None = None
        self._reviewed = self._due = self._driven_until = self.time = 0.0
        self.latest: Review | None = review(terms, earlier, None) if earlier else None
        self.fault: str | None = None
        self.out_of_time = False
        self.period = terms.periods.at_least(0)
        if self.latest and self.latest.plan:
            self._adopt(self.latest, self._new_exciter(self.latest.plan))

    @property
    def ended(self) -> bool:
        return bool(self.fault or self.out_of_time or (self.latest and not self.latest.left))

    @property
    def exciting(self) -> bool:
        return self._exciter is not None

    @property
    def left(self) -> float:
        """The seconds that are expected to remain, or infinity while that is unknown."""
        left = max(self.latest.left - (self.time - self._reviewed), 0.0) if self.latest else np.inf
        return min(left, self.terms.max_duration - self.time) if left < np.inf else left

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
        if self.ended:
            return self._safe.tolist()
        if np.isnan(readings).any():
            return held
        if self._exciter:
            return self._exciter.step(readings, held).tolist()
        return self._pulses.step(time, readings).tolist()

    def record(self, time: float, y: Sequence[float], drives: Sequence[float]) -> None:
        self.time = time
        if not np.isnan(sum(y) + sum(drives)):
            self._rows.append((time, *y, *drives))
            if np.abs(self._safe - drives[: len(self._safe)]).max() > 0:
                self._driven_until = time + self.period
            self.fault = self.fault or self._runaway()
        self.out_of_time = time + self.period > self.terms.max_duration or len(self._rows) >= MOST_ROWS
        if self.ended or len(self._rows) < LEAST_ROWS:
            return
        if not self._pending and time >= self._due:
            self._pending, self._reviewed = self._submit(partial(self._review, len(self._rows))), time
        if self._pending and self._pending.done():
            result, self._pending = self._pending.result(), None
            self._adopt(*result)
        if not self._exciter:
            self.period = self.terms.periods.at_least(time / _TICKS_SO_FAR)

    def last_review(self) -> Review | None:
        """Of all the data, once the time has run out. None if there is next to none."""
        traces = self._traces(len(self._rows))
        return review(self.terms, traces, self._plan, last=True) if traces else None

    def _largest(self, k: int) -> float:
        actuator = self.terms.settings.inputs[k]
        return self.terms.amplitude.get(actuator.name, LARGEST_SIZE * (actuator.max - actuator.min))

    def _traces(self, rows: int) -> list[Trace]:
        n_y = self._limits.shape[1]
        return [*self._earlier, *([Trace.of(np.array(self._rows[:rows]), n_y)] if rows >= LEAST_ROWS else [])]

    def _review(self, rows: int) -> tuple[Review, Exciter | None]:
        """It may run in another thread, where it changes nothing that a tick uses."""
        traces = self._traces(rows)
        found = review(self.terms, traces, self._plan)
        if not found.plan or not found.left or found.fault or not _differs(found.plan, self._plan):
            return found, None
        exciter = self._new_exciter(found.plan)
        self._warm(exciter, traces[-1], traces[-1].grid(found.plan.period)[-_MOST_WARMING:])
        return found, exciter

    def _adopt(self, found: Review, exciter: Exciter | None) -> None:
        self.latest, self.fault = found, found.fault
        elapsed = found.survey.elapsed
        wait = min((_REVIEW_GROWTH - 1) * elapsed, max(found.plan.scale, elapsed / 12) if found.plan else np.inf)
        self._due = self._reviewed + min(wait, found.left)
        if found.plan and exciter:
            self._exciter, self._plan, self.period = exciter, found.plan, found.plan.period
            missed = np.arange(self._reviewed, self.time + self.period / 2, self.period)
            if len(missed) > 1:
                self._warm(exciter, Trace.of(np.array(self._rows[-_MOST_WARMING:]), self._limits.shape[1]), missed)

    def _new_exciter(self, plan: Plan) -> Exciter:
        settings, ticks = self.terms.settings, max(round(plan.scale / plan.period), 4)
        return Exciter(
            replace(settings, outputs=[_drawn_in(output) for output in settings.outputs], horizon=allowed_horizon(settings, ticks)),
            self._rng.spawn(1)[0],
            centre=plan.centre,
            amplitude=plan.amplitude,
            hold=ticks,
        )

    def _warm(self, exciter: Exciter, trace: Trace, grid: Array) -> None:
        """Show it what the rig has done, so that it need not start small again."""
        readings, drives = trace.readings(grid), trace.mean_drives(grid)[:, : len(self._safe)]
        for y, u in zip(readings[1:], drives, strict=True):
            exciter.step(y, u)

    def _runaway(self) -> str | None:
        """Three readings in a row that are beyond a limit, and further beyond it than the first was."""
        low, high = self._limits
        for k, output in enumerate(self.terms.settings.outputs, 1):
            now, first = [row[k] for row in self._rows[-3:]], self._rows[0][k]
            if min(now) > max(high[k - 1], first):
                limit, side, verb, excess = output.max, "max", "rising", min(now) - max(output.max, first)
            elif max(now) < min(low[k - 1], first):
                limit, side, verb, excess = output.min, "min", "falling", min(output.min, first) - max(now)
            else:
                continue
            values = np.array([row[k] for row in self._rows[-64:]])
            scale = max(abs(limit - first), abs((limit if output.setpoint is None else output.setpoint) - first))
            if len(values) < 8 or excess <= _BEYOND * scale + 4 * sensors.noise(values):
                continue
            calm = self.time - self._driven_until
            how = f", {duration(calm)} after the actuators went to their safe values" if calm > 0 else ""
            return (
                f"{output.name} runs away: it is {now[-1]:.4g}, past its {side} of {limit:g}, and {verb}{how}. "
                "Check that the safe values bring the rig to rest inside its limits, and that nothing else drives it"
            )
        return None


def _drawn_in(output: Output) -> Output:
    """The limits for the test signal, whose predictions are rough."""
    if output.setpoint is None or not output.min < output.setpoint < output.max:
        return output
    low, high = (output.setpoint + (1 - _MARGIN) * (limit - output.setpoint) for limit in (output.min, output.max))
    return replace(output, min=low, max=high)


def _differs(new: Plan, old: Plan | None) -> bool:
    if not old or new.period != old.period or not 0.7 < new.scale / old.scale < 1.4:
        return True
    moved = np.abs(new.centre - old.centre) + np.abs(new.amplitude - old.amplitude)
    return bool((moved > 0.25 * old.amplitude).any())
