"""Turns wanted inputs into ones that a relay or a stepped actuator can take, and that average to them."""

from collections.abc import Sequence

import numpy as np

from nzpc.arrays import Array
from nzpc.settings import Input


class Modulator:
    """A sigma-delta modulator, in the rig's units: it takes the level that best pays back what is owed.

    At each tick, call `took` and then `choose`. An input that is not switched passes through.
    """

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._switched = [(k, i) for k, i in enumerate(inputs) if i.switched]
        self._through = np.array([not i.switched for i in inputs])
        self._most_owed = np.array([i.min_hold * (largest_switch(i) or i.max - i.min) for i in inputs])
        # For each input: what it holds, for how long, what was wanted, and the sum of wanted less taken.
        self.state = np.zeros((5, len(inputs)))
        self._held, self._age, self._wanted, self._owed, self._chosen = self.state
        self.restart()

    def restart(self) -> None:
        self._age[:] = -1

    def took(self, u: Array) -> Array:
        """The actuators have held `u` for the last tick. Returns the inputs that this stood for."""
        fresh = self._age < 0
        self._age[:] = np.where(fresh, 1e6, np.where(u == self._held, self._age + 1, 1))
        ours = ~(fresh | self._through) & (u == self._chosen)
        self._wanted[:] = np.where(ours, self._wanted, u)
        self._owed[:] = (ours * (self._owed + self._wanted - u)).clip(-self._most_owed, self._most_owed)
        self._held[:] = u
        return self._wanted.copy()

    def choose(self, wanted: Array, limits: Array | None = None) -> Array:
        """`limits` (2, n_u) narrows the choice. To get inside it, a hold is cut short."""
        self._wanted[:] = self._chosen[:] = wanted
        for k, actuator in self._switched:
            low, high = (actuator.min, actuator.max) if limits is None else limits[:, k]
            held, step = self._held[k], actuator.max_step or np.inf
            if self._age[k] < actuator.min_hold and low <= held <= high:
                self._chosen[k] = held
                continue
            due = min(max(wanted[k] + self._owed[k] / actuator.min_hold, held - step, low), held + step, high)
            if actuator.levels is not None:
                near = [level for level in actuator.levels if abs(level - held) <= step] or actuator.levels
                due = min(near, key=lambda level: (max(low - level, level - high, 0), abs(level - due)))
            self._chosen[k] = due
        return self._chosen.copy()


def largest_switch(actuator: Input) -> float:
    """The widest gap between two levels, and 0 for an input without any."""
    return 0.0 if actuator.levels is None else float(np.diff(actuator.levels).max())
