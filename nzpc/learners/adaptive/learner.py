"""Algorithm 1 for a rig that nobody has modelled, over months. docs/method.md gives the reasons."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dposv

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.learners.adaptive.hull import Hull
from nzpc.learners.adaptive.margin import Margin
from nzpc.learners.adaptive.memory import Memory
from nzpc.learners.adaptive.renewal import Renewal
from nzpc.learners.base import Learner
from nzpc.model.history import Filters, History, samples_of
from nzpc.model.selection import choose_structure
from nzpc.result import Failure, NoPlanError
from nzpc.settings import Settings

_RIDGE = 1e-8  # makes the gain of an input that never moved zero
_FLOOR = 0.005  # the least nearness in the fit: a handful of near samples must not decide it alone
_WINDOW_SHARE = 0.5  # the most that the window may weigh, against the anchors


class AdaptiveLearner(Learner):
    def __init__(self, settings: Settings, episodes: Sequence[Episode], u: Array) -> None:
        horizon, structure = settings.horizon, choose_structure(settings, episodes)
        filters = Filters.suited_to(episodes, structure, horizon)
        super().__init__(structure, horizon, History(structure, horizon, filters, u))
        samples = samples_of(episodes, structure, horizon, filters)
        self._memory = Memory(structure, horizon, settings.window, samples)
        self._hull = Hull(self._memory, structure, horizon)
        self._margin = Margin(structure, horizon)
        self._renewal = Renewal(self._memory, horizon, self.response)
        self._ridge = _RIDGE * np.eye(structure.n_regressors)
        arriving = np.kron(np.eye(len(structure.delays)), np.tri(structure.order))
        self._partial_steps = np.pad(arriving, ((0, 0), (structure.drives.start, 0)))
        self._unseen = False  # whether the newest sample has yet to be compared with the model
        self._deliberate = False

    def remember(self, sample: Array, deliberate: bool) -> None:
        # What a sample means depends on its errors, which only `learn` finds.
        if self._unseen:
            with suppress(NoPlanError):
                self.learn()
        self._memory.add(sample)
        self._unseen, self._deliberate = True, deliberate

    def learn(self) -> tuple[Array, Array]:
        memory, history, first = self._memory, self.history, self._memory.n_anchors

        # Line 1, weighted towards the samples near the present output.
        nearness = memory.nearness(history.y)
        weights = (nearness + _FLOOR) * memory.trust
        anchored, recent = np.add.reduceat(weights, (0, first)).tolist()
        if recent > _WINDOW_SHARE * anchored:
            weights[first:] *= _WINDOW_SHARE * anchored / recent
            recent = _WINDOW_SHARE * anchored
        weights *= 1 / (anchored + recent)
        theta, spread = self._fit(weights)
        prediction = self._rollout(theta)
        if not history.filtered:
            history.trend[:] = history.baseline[:] = memory.traces[: len(history.trend)].dot(weights)

        # Lines 2 to 4 for each step of the horizon, and line 5 as a factor on them.
        typical = float(weights[:first].dot(nearness[:first])) * (anchored + recent) / anchored
        count = 1 / float(weights.dot(weights))
        hull, factor = self._hull(prediction, nearness, typical, count), self._margin.for_samples(count)
        if self._unseen:
            self._hull.note_newest()
            if self._deliberate:
                usual = self._hull.of_anchors() / nearness[:first].max() ** 0.5
                self._renewal.consider(memory.sample(0), self._hull.errors, usual, factor)
            self._unseen = False
        known = history.take(self._known)
        self._margin.update(hull * factor, nearness.max(), history, known, spread)

        split = self._rollout.n_known
        return prediction[:, :split].dot(known), prediction[:, split:]

    def _fit(self, weights: Array) -> tuple[Array, Array]:
        """θ, and the Cholesky factor of its regressors' weighted spread."""
        changes, n = self._memory.changes, len(self._ridge)
        gram = (changes[:n] * weights).dot(changes.T)
        spread, fitted, singular = dposv(gram[:, :n] + self._ridge, gram[:, n:], lower=1)
        if singular:
            raise NoPlanError(Failure.MODEL)
        return fitted.T, spread

    def half_width(self, plan: Array, centre: Array) -> Array:
        return self._margin.half_width(plan, centre)

    def judge(self, error: Array, half_width: Array) -> None:
        self._margin.judge(error, half_width)

    def typical_model(self) -> Array:
        return self._fit(self._memory.trust / self._memory.trust.sum())[0]

    def typical_noise(self) -> Array:
        memory, n = self._memory, len(self._ridge)
        residuals = memory.changes[n:] - self.typical_model() @ memory.changes[:n]
        return np.sqrt(np.square(residuals) @ memory.trust / memory.trust.sum())

    @property
    def samples(self) -> int:
        return int(np.count_nonzero(self._memory.trust))

    @property
    def widening(self) -> float:
        return self._margin.widening

    @property
    def changed(self) -> bool:
        return self._renewal.under_way

    def excitation(self) -> Array:
        """The effect of a step of each drive on the output that shows it best, in three standard errors.

        The error is the worst over the ticks in which the step arrives. Data that only ever moves slowly
        may show the size of an effect, but not when it comes.
        """
        structure, memory, n = self.structure, self._memory, len(self._ridge)
        changes, trust = memory.changes[:, : memory.n_anchors], memory.trust[: memory.n_anchors]
        gram = (changes * trust).dot(changes.T)
        inverse = np.linalg.inv(gram[:n, :n] + len(trust) * self._ridge)
        fitted = inverse @ gram[:n, n:]
        variance = (gram[n:, n:] - gram[n:, :n] @ fitted).diagonal() / max(np.count_nonzero(trust) - n, 1)
        steps = self._partial_steps
        spread = (steps @ inverse * steps).sum(axis=1).reshape(-1, structure.order).max(axis=1)
        effect = np.abs(steps[structure.order - 1 :: structure.order] @ fitted)
        return (effect / np.sqrt(np.outer(9 * spread, np.maximum(variance, 1e-18)))).max(axis=1)

    def state(self) -> dict[str, Array]:
        state = {"newest": np.array([self._unseen, self._deliberate], dtype=float)}
        for part in (self._memory, self._hull, self._renewal, self._margin):
            state |= part.state()
        return state

    def restore(self, state: dict[str, Array]) -> None:
        for part in (self._memory, self._hull, self._renewal, self._margin):
            part.restore(state)
        self._unseen, self._deliberate = map(bool, state["newest"])
