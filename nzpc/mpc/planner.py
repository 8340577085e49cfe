"""The default method's control phase: tighten the limits by the tube, solve, and check the answer."""

from time import perf_counter

import numpy as np

from nzpc.arrays import INWARDS, ZERO, Array, largest, places
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.model.arx import ArxModel
from nzpc.model.scaling import Scaling
from nzpc.mpc.input_bounds import InputBounds
from nzpc.mpc.plan import Plan, fits
from nzpc.mpc.projection import time_left
from nzpc.mpc.qp import QuadraticProgram
from nzpc.mpc.rate_bounds import RateBounds
from nzpc.mpc.references import References
from nzpc.mpc.shared_bounds import SharedBounds
from nzpc.mpc.switching import Switching
from nzpc.mpc.tightening import Tightening
from nzpc.result import Status
from nzpc.settings import Settings

_OPTIMAL = Status.OPTIMAL  # which is slow to look up


class AdaptivePlanner:
    """Two rows are the lower and the upper side."""

    def __init__(
        self, settings: Settings, scaling: Scaling, learner: AdaptiveLearner, qp: QuadraticProgram
    ) -> None:
        self._learner, self._scale = learner, scaling.u.tiled(settings.horizon)
        self._n_y, n_u = len(settings.outputs), len(settings.inputs)
        self._qp, grid, self._tightening = qp, qp.grid, Tightening(learner, qp.grid)
        self._knots, self._first_knot = places(len(grid.knots), n_u), places(n_u)
        self._each_input = np.tile(qp.inputs_in_known, len(grid.knots))
        switched = any(i.switched for i in settings.inputs)
        self._switching = Switching(settings, scaling.u, learner) if switched else None

        self._input_bounds = InputBounds(settings, scaling.u, learner, qp)
        self._shared = (
            SharedBounds(settings, scaling.u, learner.model.f, qp) if settings.shared_limits else None
        )
        self._rates = RateBounds(settings, scaling.y, qp) if qp.rated.any() else None
        self._shapes = grid.shapes[: grid.horizon]
        self._shift = grid.shapes[np.minimum(grid.knots + 1, grid.steps - 1)]

        self._u = scaling.u.undo(learner.u)  # on the actuators, in the rig's units
        self._planned: Array | None = None  # the last plan, at this tick's knots
        self._clear = False  # whether its tube was clear of the limits
        self._model: ArxModel | None = learner.model  # that the QP has loaded
        self._references: References | None = None
        self._tracked = np.tile(qp.first_tracked, grid.horizon)

    def plan(self, references: References, time_limit: float | None) -> Plan:
        learner, qp, switching, n_y = self._learner, self._qp, self._switching, self._n_y
        model, known, now, ripple = learner.observer.model, learner.observer.known, learner.y, None
        tightening = self._tightening
        if references is not self._references or model is not self._model:
            self._prepare(references)
        if switching:
            known = known - switching.ripple
            now, ripple = model.g.undo(known[:n_y]), switching.half_width(known[:n_y])
        free, present = qp.free.dot(known), known[self._each_input]
        aim = tightening.update(now, ripple)
        if self._rates:
            aim = self._rates.ramped(aim, now)
            self._rates.update(model.g, known[:n_y], free)
        self._input_bounds.update(known, tightening.largest_moves())
        if self._shared:
            self._shared.update(known[qp.inputs_in_known])
        gradient = qp.gradient(known, model.g.apply_rows(aim, n_y), references.u_reference)
        x, centre, half_width = self._solve(gradient, free, present, time_limit)
        status = _OPTIMAL if self._clear or fits(centre, half_width, tightening.limits) else Status.RELAXED

        x += present
        learner.note_plan(self._input_bounds.count_free(x))
        knots = x[self._knots]
        self._planned, scaled = self._shift.dot(knots), model.f.undo(self._shapes.dot(knots))
        inputs = np.minimum(np.maximum(self._scale.undo(scaled), references.u_min), references.u_max)
        if switching:
            inputs = switching.realise(inputs, references.u_min, references.u_max)
        elif self._shared:
            inputs = self._shared.enforce(inputs, self._u, references.u_min, references.u_max)
        if switching or self._shared:
            scaled = self._scale.apply(inputs)
        shown = qp.grid.horizon * n_y
        return Plan(inputs, scaled[0], centre[:shown], half_width[:shown], status)

    def _solve(
        self, gradient: Array, free: Array, present: Array, time_limit: float | None
    ) -> tuple[Array, Array, Array]:
        """x and its tube. While that is clear of the outputs' limits, the plan is the same without them."""
        qp, g, began = self._qp, self._learner.observer.model.g, perf_counter()
        for inputs_only in (self._clear and not self._rates, False):
            if not inputs_only:
                self._bound_outputs(free, present)
            x = qp.solve(gradient, time_left(time_limit, began), inputs_only=inputs_only)
            predicted = g.undo_rows(free + qp.gain.dot(x), self._n_y)
            centre, half_width, self._clear = self._tightening.tube(predicted, x[self._first_knot])
            if self._clear or not inputs_only:
                break
        return x, centre, half_width

    def _bound_outputs(self, free: Array, present: Array) -> None:
        """A violation that neither holding nor the last plan avoids is undone only as fast as any error."""
        qp, bounds = self._qp, self._tightening.bounds(free)
        bounds = self._learner.model.g.apply_rows(bounds, self._n_y) - free
        violation = INWARDS * bounds
        if largest(violation.ravel()) > 0:
            if self._planned is not None:
                violation -= np.maximum(INWARDS * qp.gain.dot(self._planned.ravel() - present), ZERO)
            if (announced := self._tightening.announced) is not None:
                violation *= ~announced
            bounds -= INWARDS * qp.tolerated * np.maximum(violation, ZERO)
        qp.output_bounds[:] = bounds

    def _prepare(self, references: References) -> None:
        model = self._learner.model
        same = references.tracked is self._tracked or np.array_equal(references.tracked, self._tracked)
        if not same or model is not self._model:
            self._model = None
            self._qp.load(model, references.tracked.take(self._tightening.at_points).reshape(-1, self._n_y))
        self._model, self._tracked = model, references.tracked
        if self._references is None or references.u_limits is not self._references.u_limits:
            self._input_bounds.limit(references.u_limits)
        if self._references is None or references.y_limits is not self._references.y_limits:
            self._tightening.limit(references.y_limits)
        self._references = references
        self._tightening.aim(references.setpoint)

    def advance(self, u: Array) -> None:
        self._u = u
        if self._switching:
            self._switching.advance(u)

    def drop_plan(self, *, restart: bool = False) -> None:
        self._planned = None
        if restart and self._switching:
            self._switching.restart()

    def reset(self) -> None:
        self._clear = False
        self._qp.solver.reset()

    def state(self) -> dict[str, Array]:
        none = np.zeros(self._knots.size + 1)
        planned = none if self._planned is None else np.append(self._planned, 1.0)
        arrays = self._switching.arrays() if self._switching else {}
        return {"planned": planned} | {name: array.copy() for name, array in arrays.items()}

    def restore(self, state: dict[str, Array]) -> None:
        self._planned = state["planned"][self._knots] if state["planned"][-1] else None
        for name, array in (self._switching.arrays() if self._switching else {}).items():
            array[:] = state[name]
