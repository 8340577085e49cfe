"""The learning phase in the rig's units: takes measurements in, and keeps the score of its predictions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array
from nzpc.episode import DataError, Episode
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.learners.base import Learner
from nzpc.learners.baseline import BaselineLearner
from nzpc.learners.paper import PaperLearner
from nzpc.model import tuning
from nzpc.model.scaling import Scale, Scaling
from nzpc.result import Quality, Tube
from nzpc.settings import Dynamics, Settings

# Below the first, a full swing of the inputs is lost within the tube, and a controller would steer blind.
LEAST_AUTHORITY, AMPLE_AUTHORITY = 4.0, 20.0
_REVIEW_TICKS = 250
_WILDEST = 1e6  # in scaled units; a reading further out is no reading


class Predictor:
    def __init__(
        self, settings: Settings, episodes: Sequence[Episode], dynamics: Dynamics | None = None
    ) -> None:
        _check(settings, episodes)
        self.scaling = Scaling.of(settings, episodes)
        safe = self.scaling.u.apply(np.array([i.safe_value for i in settings.inputs], dtype=float))
        self.learner = _learner(settings, episodes, dynamics, self.scaling, safe)
        self._shape = settings.horizon, len(settings.outputs)
        self._has_disturbances = bool(settings.disturbances)
        self._drives = settings.drive_names
        self.authority = self.learner.authority
        self._review()
        self._expected: tuple[Array, Array] | None = None

    def observe(
        self, y: ArrayLike | None, d: ArrayLike | None, *, deliberate: bool, learn: bool = True
    ) -> tuple[bool, bool | None]:
        """Start a tick. Returns whether the readings are usable, and whether y was in its predicted set."""
        outputs = _scaled("y", y, self.scaling.y)
        disturbances = _scaled("d", d, self.scaling.d) if self._has_disturbances else None
        if outputs is None or (self._has_disturbances and disturbances is None):
            self.interrupt(missed=1)
            return False, None
        inside = None
        if self._expected is not None:
            centre, half_width = self._expected
            error = np.abs(outputs - centre)
            inside = max((error - half_width).tolist()) <= 0
            self._expected = None
        self.learner.push(outputs, disturbances, deliberate=deliberate, learn=learn)
        return max(self.learner.ignored) <= tuning.LONGEST_DOUBT, inside

    def expect(self, centre: Array, half_width: Array) -> Tube:
        """Take a scaled tube as the prediction that the next tick is scored on, and return it unscaled."""
        n_y, scale = self._shape[1], self.scaling.y
        self._expected = centre[:n_y], half_width[:n_y] + 1e-12
        return Tube(scale.undo(centre.reshape(self._shape)), half_width.reshape(self._shape) * scale.size)

    def quality(self) -> Quality:
        """The data changes slowly, so it is reviewed only now and then."""
        learner = self.learner
        if self._until_review <= 0:
            self._review()
        self._until_review -= 1
        samples, least, warning = self._reviewed
        if learner.changed:
            warning = "the rig no longer behaves as it did: the model was refitted"
        return Quality(samples, least, learner.widening, warning)

    def _review(self) -> None:
        excitation = self.learner.excitation().tolist()
        poor = " and ".join(name for name, value in zip(self._drives, excitation, strict=True) if value < 1)
        warning = f"the data does not show what {poor} can do: excite the rig" if poor else None
        if self.authority < AMPLE_AUTHORITY:
            warning = "the inputs do little against the noise, so control is slow: lengthen the period"
        self._reviewed, self._until_review = (self.learner.samples, min(excitation), warning), _REVIEW_TICKS

    def withdraw(self) -> None:
        """The input that the prediction assumed was not applied."""
        self._expected = None

    def applied(self, u: Array) -> None:
        self.learner.apply(self.scaling.u.apply(u))

    def interrupt(self, missed: int = 0) -> None:
        self.learner.interrupt(missed)
        self._expected = None

    def state(self) -> dict[str, Array]:
        expected = np.zeros((2, self._shape[1])) if self._expected is None else np.array(self._expected)
        return {**self.learner.state(), "expected": expected}

    def restore(self, state: dict[str, Array]) -> None:
        self.learner.restore(state)
        self._until_review = 0
        centre, half_width = state["expected"].copy()
        self._expected = (centre, half_width) if half_width.all() else None


def _scaled(name: str, values: ArrayLike | None, scale: Scale) -> Array | None:
    if values is None:
        return None
    array = np.asarray(values, dtype=float)
    if array.shape != scale.size.shape:
        raise ValueError(f"{name} must hold {len(scale.size)} values, not shape {array.shape}")
    scaled = scale.apply(array)
    return scaled if sum(map(abs, scaled.tolist())) < _WILDEST else None


def _check(settings: Settings, episodes: Sequence[Episode]) -> None:
    wanted = len(settings.outputs), len(settings.inputs), len(settings.disturbances)
    for number, episode in enumerate(episodes):
        found = episode.y.shape[1], episode.u.shape[1], episode.d.shape[1]
        if found != wanted:
            raise DataError(f"episode {number} has {found} outputs, inputs and disturbances, not {wanted}")
    if settings.method != "rmpc-zono" and not any(len(episode) for episode in episodes):
        raise DataError("there is no data to learn from: record some while the inputs move")


def _learner(
    settings: Settings, episodes: Sequence[Episode], dynamics: Dynamics | None, scaling: Scaling, u: Array
) -> Learner:
    if settings.assumptions is None:
        return AdaptiveLearner(settings, [scaling.apply(episode) for episode in episodes], u)
    if settings.method == "paper":
        return PaperLearner(settings, settings.assumptions, episodes, scaling, u)
    return BaselineLearner(settings, settings.assumptions, dynamics, scaling, u)
