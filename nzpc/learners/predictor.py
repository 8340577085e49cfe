"""The learning phase in the rig's units: takes measurements in, and keeps the score of its predictions."""

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, largest, places
from nzpc.learners.base import Learner
from nzpc.model import tuning
from nzpc.model.scaling import Scale, Scaling
from nzpc.result import Quality, Tube
from nzpc.settings import Settings

_ROUNDING, _FLOAT = 1e-12, np.dtype(np.float64)


class Predictor:
    flow: str | None = None  # the disturbance that paces the rig

    def __init__(self, settings: Settings, scaling: Scaling, learner: Learner) -> None:
        self.scaling, self.learner = scaling, learner
        self._shape = settings.horizon, len(settings.outputs)
        self._over_horizon, self._rows = scaling.y.tiled(settings.horizon), places(*self._shape)
        self._first_row = self._rows[0]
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
            inside = largest(np.abs(outputs - centre) - half_width) <= _ROUNDING
            self._expected = None
        self._push(outputs, disturbances, deliberate=deliberate, learn=learn)
        return not self.learner.blind, inside

    def _push(self, y: Array, d: Array | None, *, deliberate: bool, learn: bool) -> None:
        self.learner.push(y, d, deliberate=deliberate, learn=learn)

    def predict(self, plan: Array, disturbances: Array) -> tuple[Array, Array]:
        """As the learner's, which does not know the scaled `disturbances` that come with the plan."""
        return self.learner.predict(plan)

    def expect(self, centre: Array, half_width: Array) -> Tube:
        """Take a scaled tube as the prediction that the next tick is scored on, and return it unscaled."""
        scale, self._expected = self._over_horizon, (centre[self._first_row], half_width[self._first_row])
        return Tube(scale.undo(centre[self._rows]), half_width[self._rows] * scale.size)

    def quality(self) -> Quality:
        """The data changes slowly, so it is reviewed only now and then."""
        learner = self.learner
        if self._until_review <= 0:
            self._review()
        self._until_review -= 1
        samples, least, warning = self._reviewed
        return Quality(samples, least, learner.widening, learner.warning() or warning)

    def _review(self) -> None:
        excitation = self.learner.excitation().tolist()
        poor = " and ".join(name for name, value in zip(self._drives, excitation, strict=True) if value < 1)
        warning = f"the data does not show what {poor} can do: excite the rig" if poor else None
        if self.authority < tuning.AMPLE_AUTHORITY:
            warning = "the inputs do little against the noise, so control is slow: lengthen the period"
        self._reviewed = self.learner.samples, min(excitation), warning
        self._until_review: int = tuning.REVIEW_TICKS

    def withdraw(self) -> None:
        """The input that the prediction assumed was not applied."""
        self._expected = None

    def applied(self, u: Array) -> None:
        self.learner.apply(self.scaling.u.apply(u))

    def interrupt(self, missed: int = 0) -> None:
        self.learner.interrupt(missed)
        self._expected = None

    def state(self) -> dict[str, Array]:
        expected = np.zeros((2, self._shape[1]))
        if self._expected is not None:
            expected[:] = self._expected[0], np.maximum(self._expected[1], np.finfo(float).tiny)
        return {**self.learner.state(), "expected": expected}

    def restore(self, state: dict[str, Array]) -> None:
        self.learner.restore(state)
        self._until_review = 0
        centre, half_width = state["expected"].copy()
        self._expected = (centre, half_width) if half_width.all() else None


def _scaled(name: str, values: ArrayLike | None, scale: Scale) -> Array | None:
    if values is None:
        return None
    array: Array = np.asarray(values, _FLOAT)
    if array.shape != scale.size.shape:
        raise ValueError(f"{name} must hold {len(scale.size)} values, not shape {array.shape}")
    scaled = scale.apply(array)
    return scaled if largest(np.abs(scaled)) < tuning.NO_READING else None
