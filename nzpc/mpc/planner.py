"""The default method's control phase: tighten the limits by the tube, solve, and check the answer.

With half-width = w + γ·|centre − y|, the tube is inside a limit if the centre moves towards it by at most
(distance − w)/(1 + γ). So a width that depends on the plan still gives plain bounds on the centre, and a
limit is approached in shrinking steps.
"""

import numpy as np

from nzpc.arrays import Array
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.model import tuning
from nzpc.model.arx import ArxModel
from nzpc.model.scaling import Scaling
from nzpc.mpc.plan import INPUT_TOLERANCE, INWARDS, Plan, fits
from nzpc.mpc.qp import QuadraticProgram
from nzpc.mpc.references import References
from nzpc.mpc.solver import FAR
from nzpc.mpc.switching import Switching
from nzpc.result import Failure, NoPlanError, Status
from nzpc.settings import Settings

_SPARE = (1 + tuning.CLEARANCE) / 2  # the bounds lie between the tube and the aim, to absorb the slack


class AdaptivePlanner:
    """Arrays over the outputs run point by point of the grid. Two rows are the lower and upper side."""

    def __init__(
        self, settings: Settings, scaling: Scaling, learner: AdaptiveLearner, qp: QuadraticProgram
    ) -> None:
        self._learner, self._scale = learner, scaling.u
        timing, found, model = learner.timing, learner.calibration, learner.model
        self._n_y, self._n_u = n_y, n_u = len(settings.outputs), len(settings.inputs)
        self._qp, grid = qp, qp.grid
        switched = any(i.switched for i in settings.inputs)
        self._switching = Switching(settings, scaling.u, learner) if switched else None

        self._each_output = each = np.tile(np.arange(n_y), len(grid.points))
        self._each_input = np.tile(np.arange(n_u), len(grid.knots))
        self._at_points = np.repeat(np.minimum(grid.points, grid.horizon - 1) * n_y, n_y) + each
        self._shapes = np.kron(grid.shapes[: grid.horizon], np.eye(n_u))
        self._shift = np.kron(grid.shapes[np.minimum(grid.knots + 1, grid.steps - 1)], np.eye(n_u))
        self._gain_error = found.gain_error.take(each)
        self._shrinking = 1 / (1 + _SPARE * self._gain_error)
        self._spread = self._spreading()

        unsure = found.per_motion[:, None] + tuning.CURVE_DOUBT * model.bends[:, :n_u]
        per_move = unsure * found.speeds[:, :n_u] + 1 / FAR
        self._per_move = per_move.T.tolist()
        self._first_error = ((grid.points[:, None] == timing.delays)[..., None] * per_move).reshape(-1, n_u)

        # Past the first tick, a step limit is kept where its input's curve is flattest.
        self._max_step = np.minimum([i.max_step or FAR for i in settings.inputs] / scaling.u.size, FAR)
        rate = self._max_step * [
            np.exp(model.f.of[i].log_slopes.min()) if i in model.f.of else 1.0 for i in range(n_u)
        ]
        qp.step_bounds[:] = -INWARDS * np.outer(np.diff(grid.knots), rate).ravel()[qp.stepped]
        self._later_reach = INWARDS * np.outer(grid.knots, rate).ravel() if qp.stepped.any() else None

        self._planned: Array | None = None  # the last plan, at this tick's knots
        self._model: ArxModel | None = model
        self._references: References | None = None
        self._tracked = np.ones(grid.horizon * n_y)

    def _spreading(self) -> Array:
        """From each output's [y, rest, doubt, ripple] to the rows that `plan` unpacks."""
        timing, points = self._learner.timing, self._qp.grid.points
        # Errors grow until feedback can answer them. At rest that is at once, and no faster than a random
        # walk. An error that lasts, as in motion, takes the loop a whole response.
        soon, later = (
            np.minimum(points[:, None], np.add(timing.delays, ticks))
            for ticks in (round(timing.stretch), timing.response)
        )
        at_rest, growth = (
            np.take_along_axis(self._learner.calibration.growth, at, axis=0) for at in (soon, later)
        )
        at_rest = np.minimum(at_rest, np.sqrt(soon + 1))
        y, rest, doubt, ripple = np.eye(4)[:, None, None]
        calm = rest * at_rest[..., None] + ripple
        rows = y, calm, doubt * growth[..., None], _SPARE * calm, tuning.CLEARANCE * calm[-1]
        factors = np.array(np.broadcast_arrays(*rows))
        return np.einsum("rkis,ij->rkijs", factors, np.eye(self._n_y)).reshape(-1, 4 * self._n_y)

    def plan(self, references: References, time_limit: float | None) -> Plan:
        learner, qp, switching, n_y, n_u = self._learner, self._qp, self._switching, self._n_y, self._n_u
        model, known, now, ripple = learner.model, learner.observer.known, learner.y, [0.0] * n_y
        if references is not self._references or model is not self._model:
            self._prepare(references)
        if switching:
            known = known - switching.ripple
            now, ripple = model.g.undo(known[:n_y]), switching.half_width(known[:n_y]).tolist()
        free, v = qp.free.dot(known), known[model.n_states : model.n_states + n_u]
        present = v.take(self._each_input)
        sizes = zip(now.tolist(), learner.residuals, ripple, strict=True)
        flat = [size for y, r, extra in sizes for size in (y, r.rest, r.width - r.rest, extra)]
        y, rest, doubt, back_off, clearance = self._spread.dot(flat).reshape(5, -1)

        doubt = np.minimum(doubt, np.maximum(doubt[:n_y], tuning.MOST_DOUBT).take(self._each_output))
        # The room to each limit. Doubt can use it all up, and so halts an approach, but it never pushes back.
        distance = INWARDS * (y - self._y_limits)
        room = distance - back_off
        halted = np.maximum(room - doubt, 0.0) * self._shrinking
        if not learner.settled:  # the doubt of a start is no reason to brake what the rig does by itself
            halted = np.maximum(halted, INWARDS * (y - model.g.undo(free.reshape(-1, n_y)).ravel()))
        room = np.minimum(room, halted)
        if self._announced is not None:
            needed = (distance - (rest + back_off) / 2 - doubt) / (1 - self._gain_error)
            room = np.where(self._announced, np.minimum(room, needed), room)
        bounds, aims = y - INWARDS * room, self._y_limits + INWARDS * clearance
        if (
            np.maximum.reduce(bounds[0] - bounds[1]) > 0
            or 2 * max(clearance[:n_y].tolist()) > self._narrowest
        ):
            for pair in (aims, bounds):  # where the two sides cross, the middle is the best place
                pair[:] = np.where(pair[0] > pair[1], pair.mean(axis=0), pair)
        aim = np.minimum(np.maximum(self._setpoint, aims[0]), aims[1])
        if model.g.of:
            aim, bounds = (
                model.g.apply(aim.reshape(-1, n_y)).ravel(),
                model.g.apply(bounds.reshape(-1, n_y)).reshape(2, -1),
            )
        self._bound_outputs(bounds - free, present)
        self._bound_inputs(present, distance[:, :n_y].tolist(), rest[:n_y].tolist())

        raw = qp.solve(known, aim, v, time_limit)
        x = np.minimum(np.maximum(raw, qp.input_bounds[0]), qp.input_bounds[1])
        if not np.maximum.reduce(np.abs(raw - x)) <= INPUT_TOLERANCE:  # written so that a NaN fails
            self.reset()
            raise NoPlanError(Failure.SOLVER)
        centre = model.g.undo((free + qp.gain.dot(x)).reshape(-1, n_y)).ravel()
        half_width = rest + np.maximum(doubt, self._first_error.dot(np.abs(x[:n_u])))
        half_width += self._gain_error * np.abs(centre - y)
        status = Status.OPTIMAL if fits(centre, half_width, self._y_limits) else Status.RELAXED

        x += present
        self._planned = self._shift.dot(x)
        scaled = model.f.undo(self._shapes.dot(x).reshape(-1, n_u))
        inputs = np.minimum(np.maximum(self._scale.undo(scaled), references.u_min), references.u_max)
        if switching:
            inputs = switching.realise(inputs, references.u_min, references.u_max)
            scaled = self._scale.apply(inputs)
        shown = self._qp.grid.horizon * n_y
        return Plan(inputs, scaled[0], centre[:shown], half_width[:shown], status)

    def _bound_outputs(self, bounds: Array, present: Array) -> None:
        """A violation that neither holding nor the last plan avoids is undone only as fast as any error."""
        qp, violation = self._qp, INWARDS * bounds
        qp.output_bounds[:] = bounds
        if np.maximum.reduce(violation, axis=None) > 0:
            if self._planned is not None:
                violation -= np.maximum(INWARDS * qp.gain.dot(self._planned - present), 0.0)
            if self._announced is not None:
                violation *= ~self._announced
            qp.output_bounds -= INWARDS * qp.forgiven * np.maximum(violation, 0.0)

    def _bound_inputs(self, present: Array, distances: list[list[float]], rests: list[float]) -> None:
        """A move may at first act otherwise than the model says, so near a limit it is made in parts."""
        bounds, n_u = self._qp.input_bounds, self._n_u
        np.subtract(self._v_limits, present, out=bounds)
        rooms = [max(abs(min(pair)) - rest, rest) for *pair, rest in zip(*distances, rests, strict=True)]
        for i, errors in enumerate(self._per_move):
            largest, low, high = min(map(float.__truediv__, rooms, errors)), bounds[0, i], bounds[1, i]
            bounds[0, i], bounds[1, i] = min(max(low, -largest), high), max(min(high, largest), low)
        if self._later_reach is not None:
            f, v = self._learner.model.f, present[:n_u]
            first = f.apply(f.undo(v) - INWARDS * self._max_step) - v
            bounds.clip(*(first.take(self._each_input, axis=1) - self._later_reach), out=bounds)

    def _prepare(self, references: References) -> None:
        """Past the horizon, its last row holds."""
        model, grid = self._learner.model, self._qp.grid
        same = references.tracked is self._tracked or np.array_equal(references.tracked, self._tracked)
        if not same or model is not self._model:
            self._model = None
            self._qp.load(model, references.tracked.take(self._at_points).reshape(-1, self._n_y))
        self._model, self._tracked = model, references.tracked
        if self._references is None or references.u_limits is not self._references.u_limits:
            self._v_limits = model.f.apply(grid.knot_limits(references.u_limits)).reshape(2, -1)
        self._references, self._setpoint = references, references.setpoint.take(self._at_points)
        self._y_limits = references.y_limits.take(self._at_points, axis=1)
        # A limit that tightens further ahead is no surprise, so it is to be met in full.
        tighter = INWARDS * (self._y_limits - self._y_limits.take(self._each_output, axis=1)) > 0
        self._announced = tighter if tighter.any() else None
        self._narrowest = np.minimum.reduce(self._y_limits[1] - self._y_limits[0])

    def advance(self, u: Array) -> None:
        if self._switching:
            self._switching.advance(u)

    def drop_plan(self, *, restart: bool = False) -> None:
        self._planned = None
        if restart and self._switching:
            self._switching.restart()

    def reset(self) -> None:
        self._qp.solver.reset()

    def state(self) -> dict[str, Array]:
        planned = np.zeros(len(self._shift) + 1) if self._planned is None else np.append(self._planned, 1.0)
        arrays = self._switching.arrays() if self._switching else {}
        return {"planned": planned} | {name: array.copy() for name, array in arrays.items()}

    def restore(self, state: dict[str, Array]) -> None:
        self._planned = state["planned"][:-1] if state["planned"][-1] else None
        for name, array in (self._switching.arrays() if self._switching else {}).items():
            array[:] = state[name]
