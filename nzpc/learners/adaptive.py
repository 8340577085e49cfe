"""Algorithm 1 for a rig that nobody has modelled, over months. docs/method.md gives the reasons for each part."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dposv

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.history import Filters, History, samples_of
from nzpc.learners.base import Learner
from nzpc.memory import Memory
from nzpc.order import choose_structure, LEAST_SAMPLES
from nzpc.result import Failure, Quality
from nzpc.settings import Settings
from nzpc.solver import NoPlanError

class P:
    RIDGE = 1e-8
    BW = 1.0
    SHARE = 0.5
    TREND = 2.0
    SLOW = 0.25
    MARGIN = 1.4
    FEW = 0.3
    LEV = 8.0
    HULLBW = 0.25
    SURPRISE = 1.0
    FAR = 0.25
    FARS = 0.5
    RET = 0.5
    CAP = 20
    MISS = 1.5
    STALE = 0.02


class AdaptiveLearner(Learner):
    def __init__(self, settings: Settings, episodes: Sequence[Episode], u: Array) -> None:
        horizon, structure = settings.horizon, choose_structure(settings, episodes)
        trend = P.TREND / (horizon + 4)
        lengths = np.array([len(episode) for episode in episodes]) - structure.lags - horizon + 2
        total = np.maximum(lengths, 0).sum()
        settling = max(s for s in range(round(1 / trend) + 1) if np.maximum(lengths - s, 0).sum() >= 0.7 * total)
        self._filters = filters = Filters(trend, trend * P.SLOW, max(settling, 1))
        super().__init__(structure, horizon, History(structure, horizon, filters, u))
        self.memory = memory = Memory(
            structure, self.history.n_features, settings.window, samples_of(episodes, structure, horizon, filters)
        )
        n_y, n = structure.n_y, structure.n_regressors
        self._n = n
        self._query = np.ones(n_y + 2)
        self._bw = 1 / (P.BW**2 * n_y)
        self._ridge = P.RIDGE * np.eye(n)
        self._errors_map = np.zeros((horizon * n_y, len(memory.traces)), dtype=np.float32)
        self._errors_map[:, self._rollout.n_given :] = -np.eye(horizon * n_y)
        self._errors = np.zeros((horizon * n_y, len(memory.trust)), dtype=np.float32)
        ages = np.arange(settings.window)[::-1]
        self._fade = np.tile(np.exp(-((3 * ages / settings.window) ** 2)), 2)
        self._regressors = (len(structure.pair) + structure.pairs_in_trace(horizon))[:, :n]
        self._steps = np.sqrt(np.repeat(np.arange(1, horizon + 1), n_y) * n)
        self._each_output = np.tile(np.arange(n_y), horizon)
        self._widening = np.zeros(n_y)
        self._calm = 1 - 1 / (2 * horizon + 10)
        self._pending: Array | None = None
        self._streak = 0
        self._strikes = 0
        self.changes = 0

    def remember(self, sample: Array, deliberate: bool) -> None:
        self.memory.add(sample)
        self._pending = sample if deliberate else None

    def _fit(self, weights: Array) -> Array:
        changes, n = self.memory.changes, self._n
        gram = (changes * weights).dot(changes.T)
        self._factor, fitted, singular = dposv(gram[:n, :n] + self._ridge, gram[:n, n:], lower=1)
        if singular:
            raise NoPlanError(Failure.MODEL)
        return fitted.T

    def learn(self) -> tuple[Array, Array]:
        memory, history, first = self.memory, self.history, self.memory.n_anchors
        y = history.y
        self._query[:-2], self._query[-2], self._query[-1] = -2 * self._bw * y, self._bw, 1 + self._bw * y.dot(y)
        near = 1 / self._query.dot(memory.places)
        near *= near
        weights = near * memory.trust
        anchored, recent = weights[:first].sum(), weights[first:].sum()
        if recent > P.SHARE * anchored:
            weights[first:] *= P.SHARE * anchored / recent
        weights /= weights.sum()
        prediction = self._rollout(self._fit(weights))
        if not history.filtered:
            history.trend[:] = history.baseline[:] = memory.traces[: len(history.trend)].dot(weights)

        self._errors_map[:, : self._rollout.n_given] = prediction
        errors = np.dot(self._errors_map, memory.traces, out=self._errors)
        np.abs(errors, out=errors)
        typical = weights[:first].dot(near[:first]) / weights[:first].sum()
        relevance = np.minimum(near / typical, 1) ** P.HULLBW * np.sqrt(memory.trust) 
        start = -memory.count % memory.window
        relevance[first:] *= self._fade[start : start + memory.window]
        errors *= relevance.astype(np.float32)
        hull = errors.max(axis=1)
        count = 1 / weights.dot(weights)
        self.hull, self.count, self.near = hull, count, near
        margin = P.MARGIN + P.FEW / count**0.5 * self._steps
        if self._pending is not None:
            closest = (near[:first] * (memory.trust[:first] > 0)).max()
            surprise = (errors[:, memory.newest] / (errors[:, :first].max(axis=1) * margin + 1e-6)).max()
            self._consider(self._pending, surprise * closest**P.FARS > P.SURPRISE, near)
            self._pending = None
        margin *= (near * (memory.trust > 0)).max() ** -P.FAR
        if not history.settled:
            margin *= 2
        base = hull * margin + 1e-6
        self._base = base * np.maximum(self._widening / base[: len(y)], 1).take(self._each_output)
        self._known_now = history.take(self._known)
        split = self._rollout.n_known
        return prediction[:, :split].dot(self._known_now), prediction[:, split:]

    def _consider(self, sample: Array, surprising: bool, near: Array) -> None:
        if not surprising:
            self.memory.offer(sample)
            if self._strikes:
                self._streak += 1
                self._strikes = max(self._strikes - 0.25, 0)
            if not self._strikes:
                self._streak = 0
            return
        self._streak += 1
        self._strikes += 1
        if self._strikes >= max(self.horizon / 2, 5):
            spared = min(self._streak, self.memory.window)
            self.memory.retire(P.STALE ** (near ** P.RET), spared)
            for age in range(spared):
                self.memory.offer(self.memory.sample(age))
            self._streak = self._strikes = 0
            self.changes += 1

    def half_width(self, plan: Array, centre: Array) -> Array:
        moves = np.concatenate([self._known_now, plan, centre]).take(self._regressors)
        moves -= self.history.baseline[: self._n]
        whitened = dtrsm(1.0, self._factor, moves.T, lower=1)
        distance = np.maximum.accumulate(np.einsum("ij,ij->j", whitened, whitened))
        self.lev = np.sqrt(1 + distance / (P.LEV * self._n))
        return (self._base.reshape(self.horizon, -1) * self.lev[:, None]).ravel()

    def judge(self, excess: Array) -> None:
        self._widening = np.maximum(self._widening * self._calm, P.MISS * excess)

    def typical_model(self) -> Array:
        trust = self.memory.trust
        return self._fit(trust / trust.sum())

    @property
    def samples(self) -> int:
        return int(np.count_nonzero(self.memory.trust))

    def excitation(self) -> Array:
        """The effect of a step of each drive, over three times its standard error."""
        first, n, structure = self.memory.n_anchors, self._n, self.structure
        changes = self.memory.changes[:, :first]
        gram = (changes * self.memory.trust[:first]).dot(changes.T)
        inverse = np.linalg.inv(gram[:n, :n] + first * self._ridge)
        fitted = inverse @ gram[:n, n:]
        variance = np.diag(gram[n:, n:] - gram[n:, :n] @ fitted) / max(self.memory.trust[:first].sum() - n, 1)
        steps = np.zeros((len(structure.delays), n))
        steps[:, structure.drives] = np.kron(np.eye(len(steps)), np.ones(structure.order))
        error = np.sqrt(np.outer(np.einsum("ij,jk,ik->i", steps, inverse, steps), np.maximum(variance, 1e-18)))
        return (np.abs(steps @ fitted) / (3 * error)).max(axis=1)

    def state(self) -> dict[str, Array]:
        return {**self.memory.state(), "widening": self._widening.copy()}

    def restore(self, state: dict[str, Array]) -> None:
        self.memory.restore(state)
        self._widening = state["widening"]
