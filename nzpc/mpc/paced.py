"""Runs the default method in the ticks and felt inputs of a `Pacing`. Its callers see only their own."""

import numpy as np

from nzpc.arrays import Array
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.learners.predictor import Predictor
from nzpc.model.pacing import Clock, Pacing
from nzpc.model.scaling import Scaling
from nzpc.mpc.plan import Plan, fits
from nzpc.mpc.planner import AdaptivePlanner
from nzpc.mpc.qp import QuadraticProgram
from nzpc.mpc.references import References
from nzpc.mpc.solver import FAR
from nzpc.result import Status
from nzpc.settings import Settings


class PacedPredictor(Predictor):
    """Arrays over the horizon are scaled, a row to a tick."""

    def __init__(
        self, settings: Settings, scaling: Scaling, learner: AdaptiveLearner, pacing: Pacing
    ) -> None:
        super().__init__(settings, scaling, learner)
        self.flow = settings.disturbances[pacing.flow]
        self.pacing, self.clock = pacing, Clock(pacing, len(settings.outputs))
        self.u, self.felt = learner.u.copy(), learner.u.copy()  # as applied, and over the last model tick

    def _push(self, y: Array, d: Array | None, *, deliberate: bool, learn: bool) -> None:
        assert d is not None
        for felt, outputs in self.clock.advance(self.u, y, d):
            self.felt = felt
            self.learner.apply(felt)
            self.learner.push(outputs, d, deliberate=deliberate, learn=learn)
        self.learner.apply(self.felt)

    def applied(self, u: Array) -> None:
        self.u = self.scaling.u.apply(u)

    def interrupt(self, missed: int = 0) -> None:
        super().interrupt(int(missed * self.clock.pace))
        self.clock.running = False

    def predict(self, plan: Array, disturbances: Array) -> tuple[Array, Array]:
        """With the flow that followed, since a controller answers each change of it at once."""
        paces, gains = np.transpose([self.pacing.at(d) for d in disturbances])
        felt = self.pacing.felt(
            np.vstack([self.u, plan.reshape(len(gains), -1)]), np.r_[gains[0], gains][:, None]
        )
        times = self.clock.phase + np.r_[0.0, paces.cumsum()]
        edges = np.interp(np.arange(len(times)), np.r_[-1.0, times, FAR], np.r_[: len(times) + 1, FAR])
        return self.tube(*self.learner.predict(_means(felt, edges).ravel()), times[1:])

    def tube(self, centre: Array, half_width: Array, times: Array) -> tuple[Array, Array]:
        """At other `times`, which are in the model's ticks since its last."""
        centres = np.vstack([self.learner.y, centre.reshape(self._shape)])
        return _between(centres, times).ravel(), _between(half_width.reshape(self._shape), times - 1).ravel()

    def state(self) -> dict[str, Array]:
        return super().state() | {"clock": self.clock.state(), "paced_inputs": np.array([self.u, self.felt])}

    def restore(self, state: dict[str, Array]) -> None:
        super().restore(state)
        self.clock.restore(state["clock"])
        self.u, self.felt = state["paced_inputs"].copy()


class PacedPlanner(AdaptivePlanner):
    """It plans as if the flow stayed as it is.

    Between the model's ticks it plans again from the last, so that a new flow or target acts at once.
    """

    def __init__(
        self, settings: Settings, predictor: PacedPredictor, learner: AdaptiveLearner, qp: QuadraticProgram
    ) -> None:
        super().__init__(settings, predictor.scaling, learner, qp)
        self._predictor = predictor

    def advance(self, u: Array) -> None:
        super().advance(u)
        self._predictor.applied(u)

    def plan(self, references: References, time_limit: float | None) -> Plan:
        predictor, horizon = self._predictor, len(references.u_min)
        scale, felt, gain = predictor.scaling.u, predictor.pacing.felt, predictor.clock.gain
        # When the model's ticks are in the caller's, and the other way round.
        ticks, clock = np.arange(horizon + 1.0), predictor.clock
        times, model_times = (ticks - clock.phase) / clock.pace, clock.phase + ticks * clock.pace
        y_rows, u_rows = np.clip([times[1:] - 0.5, times[:-1]], 0, horizon - 1)

        def picked(stacked: Array, rows: Array) -> Array:
            return stacked.reshape(*stacked.shape[:-1], horizon, -1).take(rows.astype(int), axis=-2)

        u_limits = felt(picked(references.u_limits, u_rows), gain)
        paced = references._replace(
            setpoint=picked(references.setpoint, y_rows).ravel(),
            tracked=picked(references.tracked, y_rows).ravel(),
            y_limits=picked(references.y_limits, y_rows).reshape(2, -1),
            u_limits=u_limits.reshape(2, -1),
            u_min=scale.undo(u_limits[0]),
            u_max=scale.undo(u_limits[1]),
            u_reference=felt(references.u_reference, gain),
        )
        plan = super().plan(paced, time_limit)
        scaled = felt(_means(scale.apply(plan.inputs), model_times), 1 / gain)
        inputs = scale.undo(scaled).clip(references.u_min, references.u_max)
        centre, half_width = predictor.tube(plan.centre, plan.half_width, model_times[1:])
        status = plan.status if fits(centre, half_width, references.y_limits) else Status.RELAXED
        return Plan(inputs, scale.apply(inputs[0]), centre, half_width, status)


def _between(rows: Array, places: Array) -> Array:
    """Linear interpolation. The first row and the last go on."""
    return np.column_stack([np.interp(places, np.arange(len(rows)), column) for column in rows.T])


def _means(rows: Array, edges: Array) -> Array:
    """Between each two `edges`, of a signal that holds row k from k to k + 1, and the last for good."""
    sums = np.vstack([0 * rows[0], (rows - rows[-1]).cumsum(axis=0)])
    return rows[-1] + np.diff(_between(sums, edges), axis=0) / np.diff(edges)[:, None]
