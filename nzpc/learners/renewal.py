"""Decides which samples may become anchors, and notices when the plant has changed."""

import numpy as np

from nzpc.arrays import Array
from nzpc.learners.memory import Memory

_FORGIVEN = 0.25  # of a strike, for each sample that the model explains


class Renewal:
    """Sees only deliberate samples. Under pure feedback a disturbance cannot be told from a change of gain.

    A sample whose errors are far beyond those of the anchors is a strike, and is kept out of them, since a
    glitch or a knock would be there for good. A run of strikes means that the anchors are out of date.
    """

    def __init__(self, memory: Memory, horizon: int) -> None:
        self._memory = memory
        self._enough = horizon + 4  # one bad reading spoils the `horizon` samples that look ahead to it
        self._strikes = 0.0
        self._first_strike = 0  # these two count samples, like `Memory.count`
        self._until = 0

    @property
    def under_way(self) -> bool:
        return self._memory.count < self._until

    def consider(self, sample: Array, errors: Array, usual: Array) -> None:
        """Judge the newest sample by its column of `errors`, against the `usual` largest ones."""
        memory = self._memory
        if (errors[:, memory.newest] <= usual).all():
            self._strikes = max(self._strikes - _FORGIVEN, 0.0)
            memory.offer(sample)
        elif self.under_way:
            memory.offer(sample, ceiling=usual)
        else:
            if not self._strikes:
                self._first_strike = memory.count
            self._strikes += 1
            if self._strikes >= self._enough:
                recent = min(memory.count - self._first_strike + 1, 4 * self._enough, memory.window)
                memory.retire(errors, spared=recent)
                for age in range(recent):
                    memory.offer(memory.sample(age), ceiling=usual)
                self._strikes, self._until = 0.0, memory.count + memory.window

    def state(self) -> dict[str, Array]:
        return {"renewal": np.array([self._strikes, self._first_strike, self._until], dtype=float)}

    def restore(self, state: dict[str, Array]) -> None:
        self._strikes, self._first_strike, self._until = float(state["renewal"][0]), *map(int, state["renewal"][1:])
