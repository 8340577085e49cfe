"""What the controller expects of a learner. Everything here is in scaled units."""

from abc import ABC, abstractmethod

import numpy as np

from nzpc.arrays import Array


class Learner(ABC):
    """Remembers samples, and turns them into a prediction and a tube. Stacked vectors run tick by tick."""

    order = 1  # of the model
    delays: tuple[int, ...]  # the dead time of each input and disturbance
    response = 30  # about how many ticks the loop takes to answer an event
    authority = np.inf  # what the inputs can do, in standard deviations of the noise
    ignored: tuple[int, ...]  # by output: the latest readings in a row that were too wild to believe
    blind = False  # whether too many readings were ignored to go on by prediction
    widening = 1.0  # the factor by which recent errors widen the tube
    y: Array  # the present outputs, as far as they are known
    u: Array  # the inputs that are applied

    @abstractmethod
    def push(self, y: Array, d: Array | None, *, deliberate: bool, learn: bool = True) -> None:
        """Start a tick, and hold the inputs. It is `deliberate` if more than feedback moved them."""

    def apply(self, u: Array) -> None:
        self.u[:] = u

    @abstractmethod
    def interrupt(self, missed: int = 0) -> None:
        """End the episode, so that no sample spans this point, and let `missed` ticks pass unmeasured."""

    @abstractmethod
    def restart(self) -> None:
        """Forget the recent past."""

    @property
    @abstractmethod
    def settled(self) -> bool:
        """Whether the present has a real past behind it."""

    @abstractmethod
    def predict(self, plan: Array) -> tuple[Array, Array]:
        """The tube's centre and half-width, if the inputs follow `plan` whatever the outputs do."""

    @abstractmethod
    def step_response(self, steps: int) -> Array:
        """(steps, n_y, drives), over the data as a whole."""

    @abstractmethod
    def steady_gain(self) -> Array:
        """(n_y, drives), and NaN if the model does not settle."""

    @property
    @abstractmethod
    def samples(self) -> int:
        """How many the model rests on."""

    @abstractmethod
    def excitation(self) -> Array:
        """How well the data shows the effect of each input and disturbance. Under 1 is too poor."""

    def evidence(self) -> Array | None:
        """In chi-squared, that each input and disturbance has any effect, if the fit says."""
        return None

    @property
    def slew_rates(self) -> dict[int, float]:
        """By input: the most that its actuator moves in a tick, where the data shows such a limit."""
        return {}

    def warning(self) -> str | None:
        """What has lately shown that the plant no longer fits the data."""
        return None

    @abstractmethod
    def state(self) -> dict[str, Array]:
        """A copy of what has been learned."""

    @abstractmethod
    def restore(self, state: dict[str, Array]) -> None:
        """Take back a `state` whose arrays have the right shapes."""
