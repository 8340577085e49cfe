"""Algorithm 2: one decision for each measurement."""

import logging
import traceback
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked
from nzpc.episode import DataError, Episode
from nzpc.learners.predictor import LEAST_AUTHORITY, Predictor
from nzpc.mpc.planner import Planner
from nzpc.mpc.references import ReferenceMaker
from nzpc.result import Failure, NoPlanError, Result, Status, Targets
from nzpc.settings import Dynamics, Settings
from nzpc.snapshot import accepted, stamp

_DEFAULT_TARGETS = Targets()
_REAL_CHANGE = 0.2  # of a set-point, in standard deviations of the data; a smaller one teaches nothing
_SAME_INPUT = 0.02  # in half-ranges: a device that rounds by less has still applied the planned input


class Controller:
    """Call `step` once a period, or `observe` on ticks where something else sets the inputs.

    `dynamics`, the plant's f(x, u), is for method "rmpc-zono" alone. Before the first step the inputs are
    taken to be at their safe values; call `applied` first if they are not.
    """

    def __init__(
        self, settings: Settings, episodes: Sequence[Episode], dynamics: Dynamics | None = None
    ) -> None:
        self.settings, self.episodes = settings, episodes
        self._predictor = Predictor(settings, episodes, dynamics)
        if self._predictor.authority < LEAST_AUTHORITY:
            raise DataError(
                "in this data no input moves an output beyond its noise within the horizon, so no limit "
                "could be kept. Lengthen the period or the horizon, or record data with larger moves"
            )
        self._learner, self._scaling = self._predictor.learner, self._predictor.scaling
        self._planner = Planner(settings, self._scaling, self._learner)
        self._make_references = ReferenceMaker(settings, self._scaling)
        self._targets, self._references = _DEFAULT_TARGETS, self._make_references(_DEFAULT_TARGETS)
        self._setpoint = self._references.setpoint
        self._safe = np.array([i.safe_value for i in settings.inputs], dtype=float)
        self._max_step = np.array([i.max_step or np.inf for i in settings.inputs], dtype=float)
        self._stepped = bool(np.isfinite(self._max_step).any())
        self._lowest, self._highest = np.array([(i.min, i.max) for i in settings.inputs], dtype=float).T
        self._u = self._safe  # on the actuators now
        self._rest = self._no_plan = np.empty((0, len(self._safe)))  # what is left of the last good plan
        self._guess = np.tile(self._learner.history.u, settings.horizon)  # at the next plan, scaled
        self._before = self._u, self._rest, self._guess  # as they were when this tick began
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
        self._before = self._u, self._rest, self._guess
        if not self._remember(y, d):
            return self._fall_back(Failure.MEASUREMENT)
        if time_limit is not None and not time_limit > 0:
            return self._fall_back(Failure.LATE)
        try:
            plan = self._planner.plan(self._references, self._guess, time_limit)
            quality = self._predictor.quality()
        except NoPlanError as error:
            return self._fall_back(error.failure)
        except Exception as error:  # whatever the solver or a user's equations raise, the rig needs a value
            self._log_once(error)
            self._planner.reset()
            return self._fall_back(Failure.SOLVER)

        references, n_u = self._references, len(self._safe)
        inputs = self._scaling.u.undo(plan.inputs.reshape(-1, n_u))
        inputs = np.minimum(np.maximum(inputs, references.u_min), references.u_max)
        if self._stepped:
            inputs[0] = self._reachable(inputs[0])
        self._u, self._rest = inputs[0].copy(), inputs[1:].copy()
        self._learner.history.u[:] = plan.inputs[:n_u]
        self._guess = np.concatenate([plan.inputs[n_u:], plan.inputs[-n_u:]])
        tube = self._predictor.expect(plan.centre, plan.half_width)
        return Result(inputs[0], plan.status, None, tube, inputs, self._inside, quality)

    def observe(self, y: ArrayLike | None, d: ArrayLike | None = None) -> None:
        """Remember a tick without deciding anything. Follow it with `applied`, or the inputs are held."""
        self._remember(y, d)
        self._rest = self._no_plan

    def applied(self, u: ArrayLike | None) -> None:
        """Say what the device really took on this tick. None means unconfirmed, and ends the episode."""
        if u is None:
            self._predictor.interrupt()
            return
        taken = np.array(u, dtype=float)
        if taken.tolist() == self._u.tolist():
            return
        taken = checked("u", taken, len(self._safe))
        if (np.abs(taken - self._u) > _SAME_INPUT * self._scaling.u.size).any():
            self._predictor.withdraw()
            self._deliberate = self._learner.response
            self._guess = np.tile(self._scaling.u.apply(taken), self.settings.horizon)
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
        self._u, self._rest, self._guess = self._before
        return self._fall_back(Failure.LATE)

    def snapshot(self) -> dict[str, Array]:
        """A copy of all that the controller has learned and planned, in arrays for `numpy.savez`."""
        rest = np.zeros((self.settings.horizon, len(self._safe)))
        rest[: len(self._rest)] = self._rest
        return {
            **stamp(self.settings, self._scaling, self._learner.structure),
            "u": self._u.copy(),
            "rest": rest,
            "guess": self._guess.copy(),
            "progress": np.array([len(self._rest), self._deliberate], dtype=float),
            "setpoint": self._setpoint.copy(),
            **self._predictor.state(),
        }

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Carry on from a `snapshot`. If time has passed since, follow with `resume`.

        Raises DataError, and changes nothing, if the snapshot is damaged or is from other channels, input
        limits, horizon, window or offline data.
        """
        state = accepted(snapshot, self.snapshot())
        self._predictor.restore(state)
        planned, self._deliberate = map(int, state["progress"])
        self._u, self._rest, self._guess = state["u"], state["rest"][:planned], state["guess"]
        self._targets, self._setpoint = Targets(), state["setpoint"]
        self._planner.reset()

    def resume(self) -> None:
        """Keep what was learned, and forget the present: the plan, the recent past and the inputs."""
        self._rest, self._deliberate = self._no_plan, self._learner.response
        self.applied(self._safe)
        self._predictor.interrupt()
        self._learner.history.restart()

    def _remember(self, y: ArrayLike | None, d: ArrayLike | None) -> bool:
        usable, self._inside = self._predictor.observe(y, d, deliberate=self._deliberate > 0)
        self._deliberate = max(self._deliberate - 1, 0)
        return usable

    def _aim(self, targets: Targets) -> None:
        if targets is self._targets:
            return
        references = self._make_references(targets)
        if np.abs(references.setpoint - self._setpoint).max() > _REAL_CHANGE:
            self._deliberate = self._learner.response
        self._targets, self._references, self._setpoint = targets, references, references.setpoint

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
        if len(self._rest):
            u = self._reachable(self._rest[0].clip(self._references.u_min[0], self._references.u_max[0]))
            status, self._rest = Status.LAST_PLAN, self._rest[1:]
        else:
            u, status = self._safe, Status.SAFE
        self._u = u
        self._predictor.applied(u)
        return Result(u.copy(), status, failure, inside=self._inside)
