"""Algorithm 2: one decision for each measurement."""

import logging
import traceback
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked, largest
from nzpc.description import Description, described
from nzpc.episode import DataError, Episode
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.learners.migration import episodes_of, present_of
from nzpc.model import tuning
from nzpc.mpc.methods import build
from nzpc.mpc.paced import PacedPredictor
from nzpc.mpc.references import ReferenceMaker
from nzpc.mpc.shared_limits import SharedLimits
from nzpc.result import Failure, NoPlanError, Result, Status, Targets
from nzpc.settings import Dynamics, Settings
from nzpc.snapshot import checked_copy, has_same_model, require_same_meaning, stamp

_DEFAULT_TARGETS = Targets()


class Controller:
    """Call `step` once a period, or `observe` on ticks where something else sets the inputs.

    `dynamics`, the plant's f(x, u), is for method "rmpc-zono" alone. Before the first step the inputs are
    taken to be at their safe values; call `applied` first if they are not.
    """

    def __init__(
        self, settings: Settings, episodes: Sequence[Episode], dynamics: Dynamics | None = None
    ) -> None:
        self.settings, self.episodes = settings, episodes
        self._predictor, self._planner = build(settings, episodes, dynamics)
        if self._predictor.authority < tuning.LEAST_AUTHORITY:
            raise DataError(
                "in this data no input moves an output beyond its noise, so no limit could be kept. "
                "Lengthen the period, or record data with larger moves"
            )
        self._learner, self._scaling = self._predictor.learner, self._predictor.scaling
        self._structure = self._learner.order, *self._learner.delays, *[-1] * bool(self._predictor.flow)
        self._make_references = ReferenceMaker(settings, self._scaling)
        self._targets, self._references = _DEFAULT_TARGETS, self._make_references(_DEFAULT_TARGETS)
        self._setpoint = self._references.setpoint
        self._safe = np.array([i.safe_value for i in settings.inputs], dtype=float)
        self._max_step = np.array([i.max_step or np.inf for i in settings.inputs], dtype=float)
        self._switched = np.array([i.levels is not None for i in settings.inputs])
        self._shared = SharedLimits(settings.shared_limits, settings.inputs)
        self._stepped = bool(np.isfinite(self._max_step).any())
        self._lowest, self._highest = np.array([(i.min, i.max) for i in settings.inputs], dtype=float).T
        self._u = self._safe  # on the actuators now
        self._rest = self._no_plan = np.empty((0, len(self._safe)))  # what is left of the last good plan
        self._before = self._u, self._rest  # as they were when this tick began
        self._inside: bool | None = None
        self._logged: set[tuple[str, int | None]] = set()  # the lines of code that have raised
        self._deliberate = self._learner.response  # ticks for which more than feedback moves the inputs

    def step(
        self,
        y: ArrayLike | None,
        d: ArrayLike | None = None,
        *,
        targets: Targets | None = None,
        time_limit: float | None = None,
    ) -> Result:
        """Remember y and the measured disturbances d, learn, solve, check, and return the first input.

        `time_limit` is the seconds that the solver may take. A missing or non-finite reading, or a solve that
        fails, raises nothing: the result then holds the rest of the last good plan, or the safe values.
        """
        self._aim(targets or _DEFAULT_TARGETS)
        self._before = self._u, self._rest
        if not self._remember(y, d):
            return self._fall_back(Failure.MEASUREMENT)
        if time_limit is not None and not time_limit > 0:
            return self._fall_back(Failure.LATE)
        try:
            plan = self._planner.plan(self._references, time_limit)
            quality = self._predictor.quality()
        except NoPlanError as error:
            return self._fall_back(error.failure)
        except Exception as error:  # whatever the solver or a user's equations raise, the rig needs a value
            self._log_once(error)
            self._planner.reset()
            return self._fall_back(Failure.SOLVER)

        inputs = plan.inputs
        if self._stepped:
            inputs[0] = self._reachable(inputs[0])
        kept = inputs.copy()
        self._u, self._rest = kept[0], kept[1:]
        self._learner.apply(plan.first)
        tube = self._predictor.expect(plan.centre, plan.half_width)
        return Result(inputs[0], plan.status, None, tube, inputs, self._inside, quality)

    def observe(self, y: ArrayLike | None, d: ArrayLike | None = None) -> None:
        """Remember a tick without deciding anything. Follow it with `applied`, or the inputs are held."""
        self._remember(y, d)
        self._rest = self._no_plan
        self._planner.drop_plan()

    def applied(self, u: ArrayLike | None) -> None:
        """Say what the device really took on this tick. None means unconfirmed, and ends the episode."""
        if u is None:
            self._predictor.interrupt()
            return
        taken = np.array(u, dtype=float)
        if taken.tolist() == self._u.tolist():
            return
        taken = checked("u", taken, len(self._safe))
        if (np.abs(taken - self._u) > tuning.SAME_INPUT * self._scaling.u.size).any():
            self._predictor.withdraw()
            self._deliberate = self._learner.response
        self._u = taken
        self._predictor.applied(taken)

    def interrupt(self, skipped: int = 0) -> None:
        """End the episode, so that no sample spans this point. The last plan moves on by `skipped` ticks."""
        self._predictor.interrupt(skipped)
        self._rest = self._rest[skipped:]

    def discard(self) -> Result:
        """Drop the plan of the last `step`, which came too late to use, and return what to apply instead.

        What the step learned is kept, as after a failed solve. So is the solver's warm start.
        """
        self._u, self._rest = self._before
        return self._fall_back(Failure.LATE)

    def snapshot(self) -> dict[str, Array]:
        """A copy of all that the controller has learned and planned, in arrays for `numpy.savez`."""
        rest = np.zeros((self.settings.horizon, len(self._safe)))
        rest[: len(self._rest)] = self._rest
        return {
            **stamp(self.settings, self._scaling, self._structure),
            "u": self._u.copy(),
            "rest": rest,
            "progress": np.array([len(self._rest), self._deliberate], dtype=float),
            "setpoint": self._setpoint.copy(),
            **self._predictor.state(),
            **self._planner.state(),
        }

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Carry on from a `snapshot`. If time has passed since, follow with `resume`.

        Raises DataError, and changes nothing, if the snapshot is damaged or is from other channels, input
        limits, horizon, window or offline data.
        """
        if np.array_equal(snapshot.get("version", ()), 1):
            snapshot = self._from_version_1(snapshot)
        elif np.array_equal(snapshot.get("version", ()), 2):
            snapshot = self._from_version_2(snapshot)
        require_same_meaning(snapshot, self.settings, self._scaling, self._structure)
        state = checked_copy(snapshot, self.snapshot())
        self._predictor.restore(state)
        planned, self._deliberate = map(int, state["progress"])
        self._u, self._rest = state["u"], state["rest"][:planned]
        self._planner.restore(state)
        self._targets, self._setpoint = Targets(), state["setpoint"]
        self._planner.reset()

    def resume(self) -> None:
        """Keep what was learned, and forget the present: the plan, the recent past and the inputs."""
        self._rest, self._deliberate = self._no_plan, self._learner.response
        self.applied(self._safe)
        self._predictor.interrupt()
        self._learner.restart()
        self._planner.drop_plan(restart=True)

    def describe(self, steps: int) -> Description:
        """As `nzpc.describe`, with no second fit, and a step response of so many steps."""
        return described(self._predictor, self.episodes, steps)

    @property
    def ignored(self) -> tuple[int, ...]:
        """For each output, how many of its latest readings in a row were too wild to act on or learn from."""
        return self._learner.ignored

    def _from_version_1(self, old: Mapping[str, Array]) -> dict[str, Array]:
        """In today's form. `adaptive` keeps its samples, but not its present."""
        settings, learner = self.settings, self._learner
        try:
            kept = {name: old[name] for name in ("u", "rest", "progress", "setpoint")}
            present = present_of(old, settings, self._scaling)
            if not isinstance(learner, AdaptiveLearner):
                return {**old, **stamp(settings, self._scaling, self._structure), "present": present}
            episodes = episodes_of(old, settings)
        except DataError:
            raise
        except (LookupError, ValueError, TypeError):
            raise DataError("the learned state is damaged") from None
        before = self.snapshot()
        try:
            if isinstance(self._predictor, PacedPredictor):
                episodes = self._predictor.pacing.resampled(episodes)
            learner.learn_from(episodes)
            learner.restart()
            learner.apply(present[-len(self._safe) :])
            return self.snapshot() | kept
        finally:
            self.restore(before)

    def _from_version_2(self, old: Mapping[str, Array]) -> dict[str, Array]:
        """As from version 1."""
        learner, meaning = self._learner, (self.settings, self._scaling, self._structure)
        same_model = has_same_model(old, *meaning)
        if not isinstance(learner, AdaptiveLearner):
            return {**old, **stamp(*meaning)}
        before = self.snapshot()
        names = {"u", "rest", "progress", "setpoint", "modulator"} & before.keys()
        kept = checked_copy(old, {name: before[name] for name in names})
        try:
            learner.take_up(old, same_model=same_model)
            return self.snapshot() | kept
        finally:
            self.restore(before)

    def _remember(self, y: ArrayLike | None, d: ArrayLike | None) -> bool:
        self._planner.advance(self._u)
        usable, self._inside = self._predictor.observe(y, d, deliberate=self._deliberate > 0)
        self._deliberate -= self._deliberate > 0
        if self._deliberate > self._learner.response and self._arrived():
            self._deliberate = self._learner.response
        return usable

    def _arrived(self) -> bool:
        """The landing at a set-point shows most of the rig there, however long the way has been."""
        references, y = self._references, self._learner.y
        errors = (references.setpoint[: len(y)] - y) * references.tracked[: len(y)]
        return largest(np.abs(errors)) < tuning.REAL_CHANGE

    def _aim(self, targets: Targets) -> None:
        if targets is self._targets:
            return
        references = self._make_references(targets)
        if largest(np.abs(references.setpoint - self._setpoint)) > tuning.REAL_CHANGE:
            self._deliberate = tuning.LONGEST_APPROACH * self._learner.response
            self._setpoint = references.setpoint
        self._targets, self._references = targets, references

    def _reachable(self, u: Array) -> Array:
        """`u` within one step of the present input, and within the hard limits above all."""
        near = np.minimum(np.maximum(u, self._u - self._max_step), self._u + self._max_step)
        return np.minimum(np.maximum(near, self._lowest), self._highest)

    def _log_once(self, error: Exception) -> None:
        frame, line = list(traceback.walk_tb(error.__traceback__))[-1]
        if (place := (frame.f_code.co_filename, line)) not in self._logged:
            self._logged.add(place)
            logging.getLogger("nzpc").error("a step raised an exception, and fell back", exc_info=error)

    def _fall_back(self, failure: Failure) -> Result:
        self._predictor.withdraw()
        self._planner.drop_plan()
        if len(self._rest):
            u = self._reachable(self._rest[0].clip(self._references.u_min[0], self._references.u_max[0]))
            u = np.where(self._switched & (u != self._rest[0]), self._safe, u)  # it may be between two levels
            u = u if self._shared.kept_by(u) else self._safe
            status, self._rest = Status.LAST_PLAN, self._rest[1:]
        else:
            u, status = self._safe, Status.SAFE
        self._u = u
        self._predictor.applied(u)
        return Result(u.copy(), status, failure, inside=self._inside)
