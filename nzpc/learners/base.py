"""What the controller expects of a learner. Everything here is in scaled units."""

from abc import ABC, abstractmethod

import numpy as np

from nzpc.arrays import Array
from nzpc.model.arx import ArxStructure
from nzpc.model.history import History
from nzpc.model.rollout import Rollout


class Learner(ABC):
    """Remembers samples, and turns them into a prediction and a tube. Stacked vectors run tick by tick."""

    def __init__(self, structure: ArxStructure, horizon: int, history: History) -> None:
        self.structure = structure
        self.horizon = horizon
        self.history = history
        self.response = max(4 * horizon, 30)  # about how many ticks the loop takes to answer an event
        self._rollout = Rollout(structure, horizon)
        self._known = history.index_of_known(horizon)

    @abstractmethod
    def remember(self, sample: Array, deliberate: bool) -> None:
        """Store a sample. It is `deliberate` if something other than feedback moved its inputs."""

    @abstractmethod
    def learn(self) -> tuple[Array, Array]:
        """Run Algorithm 1 now. Returns (free, gain), where the tube's centre is free + gain·plan."""

    @abstractmethod
    def half_width(self, plan: Array, centre: Array) -> Array:
        """The tube (N·n_y,) of the last `learn`, around the `centre` that `plan` gives."""

    @abstractmethod
    def typical_model(self) -> Array:
        """The one-step model θ (n_y, regressors) over the data as a whole."""

    def typical_gain(self) -> Array:
        return self._rollout(self.typical_model())[:, self._rollout.n_known :]

    def typical_noise(self) -> Array:
        """The standard deviation (n_y,) of that model's error, where the method estimates one."""
        return np.zeros(self.structure.n_y)

    def authority(self) -> float:
        """How far the inputs can move the best placed output within the horizon, in units of that noise."""
        n_y, n_u = self.structure.n_y, self.structure.n_u
        response = self.typical_gain().reshape(self.horizon, n_y, self.horizon, n_u).sum(axis=2)
        return float((2 * np.abs(response).sum(axis=2) / (self.typical_noise() + 1e-9)).max())

    @property
    @abstractmethod
    def samples(self) -> int:
        """How many are in memory."""

    @abstractmethod
    def excitation(self) -> Array:
        """How well the data shows the effect of each input and disturbance. Under 1 is too poor."""

    @property
    def widening(self) -> float:
        """The factor by which recent errors widened the last tube."""
        return 1.0

    @property
    def changed(self) -> bool:
        """Whether samples were lately retired because the plant no longer fits them."""
        return False

    def judge(self, error: Array, half_width: Array) -> None:  # noqa: B027 - few learners respond
        """Hear how a prediction did: the size of each output's one-step error, and what was allowed."""

    @abstractmethod
    def state(self) -> dict[str, Array]:
        """A copy of what has been learned, apart from the history."""

    @abstractmethod
    def restore(self, state: dict[str, Array]) -> None:
        """Take back a `state` whose arrays have the right shapes."""
