"""The control phase: find a plan, and check it without trusting the solver."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nzpc.arrays import Array
from nzpc.learners.base import Learner
from nzpc.model.scaling import Scaling
from nzpc.mpc.cost import Cost
from nzpc.mpc.qp import Form, QuadraticProgram
from nzpc.mpc.references import References
from nzpc.mpc.solver import FAR
from nzpc.result import Failure, NoPlanError, Status
from nzpc.settings import Settings

# The width depends on the plan, so up to four solves share the time limit: two forms, at two widths.
_FIRST_SHARE, LEAST_SHARE = 1 / 3, 1 / 6

_INPUT_TOLERANCE = 5e-3  # in half-ranges; a plan further out of its limits is refused, a nearer one clipped
_ROUGH_TOLERANCE = 0.1  # the same for the relaxed problem, whose last iterate is better than no plan
_TUBE_TOLERANCE = 1e-2  # the share of its half-width by which solver error may push the tube over a limit
_TUBE_FLOOR = 1e-4  # the same in scaled units, for a tube of no width
_GROWTH = 1.1  # a plan that needs a tube this much wider than it was solved with is solved again


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """A checked plan with its tube, scaled and stacked."""

    inputs: Array
    centre: Array
    half_width: Array
    status: Status


class Planner:
    def __init__(self, settings: Settings, scaling: Scaling, learner: Learner) -> None:
        self._learner = learner
        self._adaptive = settings.method == "adaptive"
        self._n_u = len(settings.inputs)
        self._max_step = np.minimum([i.max_step or np.inf for i in settings.inputs] / scaling.u.size, FAR)
        self._stepped = bool((self._max_step < FAR).any())
        self._reach = np.outer(np.arange(1, settings.horizon + 1), self._max_step).ravel()
        self._each_input = np.tile(np.arange(self._n_u), settings.horizon)
        cost = Cost(settings, scaling, learner.typical_gain(), learner.typical_noise())
        forms = (Form.NOMINAL, Form.RELAXED) if self._adaptive else (Form.PAPER,)
        self._strict, *self._relaxed = (
            QuadraticProgram(form, cost, self._max_step, settings.horizon) for form in forms
        )

    def plan(self, references: References, guess: Array, time_limit: float | None) -> Plan:
        """Learn and solve, or raise NoPlanError. The tube's width starts from that of the plan `guess`."""
        learner = self._learner
        free, gain = learner.learn()
        limits = self._input_limits(references)
        half_width = learner.half_width(guess, free + gain.dot(guess))
        if not self._adaptive:
            return self._solve(self._strict, free, gain, half_width, references, limits, time_limit)

        first, second = (_FIRST_SHARE * time_limit, LEAST_SHARE * time_limit) if time_limit else (None, None)
        plan = self._solve_or_relax(free, gain, half_width, references, limits, first)
        needed = learner.half_width(plan.inputs, plan.centre)
        if (needed <= _GROWTH * half_width).all():
            return plan
        half_width = np.maximum(needed, half_width)
        if _fits(plan.centre, half_width, references):
            return Plan(plan.inputs, plan.centre, half_width, Status.OPTIMAL)
        plan = self._solve_or_relax(free, gain, half_width, references, limits, second)
        needed = learner.half_width(plan.inputs, plan.centre)
        half_width = np.maximum(needed / _GROWTH, half_width)
        status = Status.OPTIMAL if _fits(plan.centre, half_width, references) else Status.RELAXED
        return Plan(plan.inputs, plan.centre, half_width, status)

    def reset(self) -> None:
        for problem in (self._strict, *self._relaxed):
            problem.solver.reset()

    def _input_limits(self, references: References) -> Array:
        """The input limits, as far as the step limits let the plan get there."""
        if not self._stepped:
            return references.u_limits
        last = self._learner.history.u.take(self._each_input)
        return np.minimum(np.maximum(references.u_limits, last - self._reach), last + self._reach)

    def _solve_or_relax(
        self,
        free: Array,
        gain: Array,
        half_width: Array,
        references: References,
        limits: Array,
        time_limit: float | None,
    ) -> Plan:
        try:
            return self._solve(self._strict, free, gain, half_width, references, limits, time_limit)
        except NoPlanError:
            return self._solve(self._relaxed[0], free, gain, half_width, references, limits, time_limit)

    def _solve(
        self,
        problem: QuadraticProgram,
        free: Array,
        gain: Array,
        half_width: Array,
        references: References,
        limits: Array,
        time_limit: float | None,
    ) -> Plan:
        raw = problem.solve(free, gain, half_width, references, limits, self._learner.history.u, time_limit)
        inputs = np.minimum(np.maximum(raw, limits[0]), limits[1])
        if self._stepped:
            inputs = self._within_steps(inputs)
        centre = free + gain.dot(inputs)
        fits = _fits(centre, half_width, references)
        strict = problem is self._strict
        # Written so that a NaN fails.
        if not np.abs(raw - inputs).max() <= (_INPUT_TOLERANCE if strict else _ROUGH_TOLERANCE) or (
            strict and not fits
        ):
            problem.solver.reset()
            raise NoPlanError(Failure.SOLVER)
        return Plan(inputs, centre, half_width, Status.OPTIMAL if fits else Status.RELAXED)

    def _within_steps(self, inputs: Array) -> Array:
        """The first step is already exact. Later ones may be over by the solver's error."""
        rows = inputs.reshape(-1, self._n_u)
        if (np.abs(rows[1:] - rows[:-1]) > self._max_step + _INPUT_TOLERANCE).any():
            for before, row in pairwise(rows):
                row.clip(before - self._max_step, before + self._max_step, out=row)
        return inputs


def _fits(centre: Array, half_width: Array, references: References) -> bool:
    clearance = np.minimum(centre - references.y_limits[0], references.y_limits[1] - centre)
    return bool((clearance - (1 - _TUBE_TOLERANCE) * half_width).min() >= -_TUBE_FLOOR)
