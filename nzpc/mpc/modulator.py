"""Turns wanted inputs into ones that a relay or a stepped actuator can take, and that average to them."""

from collections.abc import Sequence

import numpy as np

from nzpc.arrays import Array
from nzpc.mpc.shared_limits import SharedLimits
from nzpc.settings import Input, Settings

_NO_CHOICE = 1e300  # equals no input, and a snapshot takes it, which NaN it would not


class Modulator:
    """A sigma-delta modulator, in the rig's units: it takes the level that best pays back what is owed.

    At each tick, call `took` and then `choose`. An input that is not switched passes through, unless it
    shares a limit with one that is. It then gives way while the other is on, and catches up afterwards.
    """

    def __init__(self, settings: Settings) -> None:
        self._inputs = inputs = settings.inputs
        self._shared = SharedLimits(settings.shared_limits, inputs)
        switched, holds = np.array([i.switched for i in inputs]), np.array([i.longest_hold for i in inputs])
        together = (self._shared.weights.T != 0) @ (self._shared.weights != 0)
        self._through = ~(switched | together @ switched)
        self._holds = np.where(switched, holds, 1)  # the ticks over which a debt is paid back
        longest = np.maximum(holds, (together * holds).max(axis=1)) * together.sum(axis=1).clip(1)
        self._most_owed = longest * np.array([largest_switch(i) or i.max - i.min for i in inputs])
        self._own = np.array([(i.min, i.max) for i in inputs], dtype=float).T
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
        self._held[:], self._chosen[:] = u, _NO_CHOICE  # on a tick that is only observed, none is made
        return self._wanted.copy()

    def choose(self, wanted: Array, limits: Array | None = None) -> Array:
        """`limits` (2, n_u) narrows the choice. To get inside it, a hold is cut short."""
        self._wanted[:] = wanted
        due = wanted + self._owed / self._holds
        choices = [
            self._choices(k, *ends) for k, ends in enumerate((self._own if limits is None else limits).T)
        ]
        low, high = np.array([(min(values), max(values)) for values in choices]).T
        levels = {k: choices[k] for k, i in enumerate(self._inputs) if i.levels}
        chosen = self._shared.nearest(due, low, high, levels)
        if chosen is None:  # a shared limit comes before holds, steps and `limits`
            levels = {k: i.levels for k, i in enumerate(self._inputs) if i.levels}
            chosen = self._shared.nearest(due.clip(low, high), self._own[0], self._own[1], levels)
        self._chosen[:] = self._shared.safe if chosen is None else chosen
        return self._chosen.copy()

    def _choices(self, k: int, low: float, high: float) -> Sequence[float]:
        """The levels that input k may take now, or the ends of its range if it has none."""
        actuator, held = self._inputs[k], self._held[k]
        step = actuator.max_step or np.inf
        if self._age[k] < actuator.hold_at(held) and low <= held <= high:
            return [held]
        if actuator.levels is None:
            return [min(max(held - step, low), high), max(min(held + step, high), low)]
        near = [level for level in actuator.levels if abs(level - held) <= step] or actuator.levels
        within = [level for level in near if low <= level <= high]
        return within or [min(near, key=lambda level: max(low - level, level - high))]


def largest_switch(actuator: Input) -> float:
    """The widest gap between two levels, and 0 for an input without any."""
    return 0.0 if actuator.levels is None else float(np.diff(actuator.levels).max())
