"""Decides which samples may become anchors, and notices when the plant has changed."""

import numpy as np

from nzpc.arrays import Array, Singles
from nzpc.learners.adaptive.memory import Memory

_FORGIVEN = 0.25  # of a strike, for each sample that the model explains
_RESPONSES_IN_DOUBT = 3


class Renewal:
    """Sees only deliberate samples. Under pure feedback a disturbance cannot be told from a change of gain.

    A sample whose errors are far beyond those of the anchors is a strike, and is kept out of them. One run of
    strikes may be a glitch or a knock, and only raises a doubt. A second, separate run before the doubt has
    worn off means that the anchors are out of date. `response` is how many ticks one event can spoil.
    """

    def __init__(self, memory: Memory, horizon: int, response: int) -> None:
        self._memory, self._response = memory, response
        self._run = horizon // 2 + 3
        self._strikes = 0.0
        self._doubt = 0  # the explained samples that it takes to clear it
        # These three count samples, like `Memory.count`.
        self._first_strike = self._deaf_until = self._renewing_until = 0
        self._errors_before = np.zeros_like(memory.ceiling)  # of the anchors, when the trouble began

    @property
    def under_way(self) -> bool:
        return self._memory.count < self._renewing_until

    def consider(self, sample: Array, errors: Singles, hull: Array, factor: Array) -> None:
        """Judge the newest sample by its column of `errors`, against the anchors' `hull` times its `factor`.

        A new anchor never counts for more than it was judged against, or a drift would widen the hull a
        little with each sample, and never be noticed.
        """
        memory = self._memory
        if self.under_way:
            memory.offer(sample, hull)
        elif (errors[:, memory.newest] <= hull * factor).all():
            self._strikes, self._doubt = max(self._strikes - _FORGIVEN, 0.0), max(self._doubt - 1, 0)
            if not self._doubt:
                memory.offer(sample, hull)
        elif memory.count >= self._deaf_until:
            self._strike(errors, hull * factor)

    def _strike(self, errors: Singles, allowed: Array) -> None:
        memory = self._memory
        if not self._strikes:
            self._first_strike = memory.count
            if not self._doubt:
                self._errors_before[:] = errors[:, : memory.n_anchors]
        self._strikes += 1
        if self._strikes < self._run:
            return
        self._strikes = 0.0
        if not self._doubt:
            self._doubt, self._deaf_until = (
                _RESPONSES_IN_DOUBT * self._response,
                memory.count + self._response,
            )
            return
        recent = min(memory.count - self._first_strike + 1, self._response, memory.window)
        memory.retire(self._errors_before, spared=recent)
        for age in range(recent):
            memory.offer(memory.sample(age), allowed)
        self._doubt, self._renewing_until = 0, memory.count + memory.window

    def state(self) -> dict[str, Array]:
        counts = [self._strikes, self._doubt, self._first_strike, self._deaf_until, self._renewing_until]
        return {"renewal": np.array(counts, dtype=float), "errors_before": self._errors_before.astype(float)}

    def restore(self, state: dict[str, Array]) -> None:
        self._strikes, *counts = state["renewal"].tolist()
        self._doubt, self._first_strike, self._deaf_until, self._renewing_until = map(int, counts)
        self._errors_before[:] = state["errors_before"]
