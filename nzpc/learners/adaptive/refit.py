"""Line 1 of Algorithm 1: least squares on the sliding window, and the checks that a refit must pass."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import sqrt

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.sparse.csgraph import connected_components

from nzpc.arrays import ZERO, Array, places, spread
from nzpc.episode import Episode
from nzpc.model import tuning
from nzpc.model.arx import ArxModel
from nzpc.model.fit import cholesky, covariance, variances

_SURPRISING, _MOST_GAINED = tuning.SURPRISE**2, tuning.REFIT_EVIDENCE / tuning.REFIT_SAMPLES


class Refit:
    """Refits, for each output, the gain of each drive and the slowest poles: what a closed loop can show.

    The regressors are the terms of the offline model, and the target is its error. Both are filtered by Δ/C,
    which removes a steady load and whitens the noise. Only *deliberate* samples have weight, because under
    pure feedback a load cannot be told from a change of gain. A prior at the model in use stands for the
    directions that the window does not show, so no amount of idling erases anything.
    """

    def __init__(self, base: ArxModel, episodes: Sequence[Episode], window: int, stretch: float) -> None:
        self._base = self.model = base
        n_y, (_, lags, n_v) = base.n_y, base.B.shape
        # From [z(t + 1), z(t), … | v(t), …] to each output's [effect of each drive | levels | error].
        self._coupled = (base.A.any(axis=1) | np.eye(n_y, dtype=bool))[:, None] / base.order
        self._groups = connected_components(base.A.any(axis=1), directed=False)[1]
        width = n_v + n_y + 1
        of_outputs, of_drives = np.zeros((n_y, width, base.order + 1, n_y)), np.zeros((n_y, width, lags, n_v))
        of_outputs[:, n_v:-1, 1:] = self._coupled[:, None] * np.eye(n_y)[:, None]
        of_outputs[:, -1] = np.concatenate([np.eye(n_y)[:, None], -base.A], axis=1)
        of_drives[:, :n_v], of_drives[:, -1] = base.B[:, None] * np.eye(n_v)[:, None], -base.B
        self._terms = np.hstack([part.reshape(n_y * width, -1) for part in (of_outputs, of_drives)])
        self._past = np.zeros(self._terms.shape[1])
        self._newest_z, self._older_z, self._v = np.split(self._past, [n_y, base.n_states])
        self._newer_z = self._past[: base.n_states - n_y]

        def colour(a: Array) -> Array:
            noise = variances(a, (0.0, 2 / tuning.RESPONSE_TICKS / stretch))
            column = cholesky(covariance(a, noise), np.arange(500)[::-1])[:, 480]
            return column[1:] / column[0]

        # row(t) = terms(t) − terms(t − 1) − Σⱼ Cⱼ·row(t − j), from a delay line that holds those in turn,
        # with a place for row(t) after the terms.
        C = np.repeat([colour(np.r_[1.0, -base.A[i, :, i]]) for i in range(n_y)], width, axis=0).T
        self._taps = np.vstack([np.outer([1.0, -1.0, 0.0], np.ones(len(self._terms))), -C])
        self._line, self._over_taps = np.zeros(self._taps.shape), np.ones(len(self._taps))
        self._later, self._earlier = self._line[1:].ravel(), self._line[:-1].ravel()
        self._newest_terms, self._newest_row = self._line[0], self._line[2]
        self._unbroken, self._warm_up = 0, max(base.order, lags) + 1

        self._settling = round(
            tuning.REFIT_SETTLING * base.order * stretch
        )  # ticks, for the filter to forget its start
        found = (self._row(*tick) for episode in episodes for tick in self._ticks_of(episode))
        rows = np.array([row for row in found if row is not None]).reshape(-1, n_y, width)
        gram = _grams(rows) / max(len(rows), 1)
        self._variance: list[float] = (gram[:, -1, -1] + 1e-10).tolist()
        self._prior = tuning.PRIOR_SAMPLES * gram[:, :-1, :-1] + 1e-12 * np.eye(width - 1)
        # A weak path must not be free to take on a huge gain, just because the data had little to say of it.
        self._gain_prior = np.diag(np.arange(width - 1) < n_v) / (tuning.MOST_GAIN_ERROR / 2) ** 2
        self._down, self._across = spread((n_y, width, 1), gram.shape), spread((n_y, 1, width), gram.shape)
        self._each_output = spread((n_y, 1), (n_y, width)).ravel()
        self._twice, self._over_terms = np.tile(places(n_y, width), (2, 1)), np.ones(width)
        # Each row times the root of its weight. It is filled now, so that no tick waits for its memory.
        self.window = np.full((window, n_y, width), 0.0)
        self._slots, self._roots = self.window.reshape(window, -1), np.ones(n_y)
        self._weighted = [False] * window
        self._recent = np.zeros((round(tuning.REFIT_TRIAL * stretch), len(self._past)))  # unfiltered
        self._gram = np.zeros_like(gram)
        # For each output, [its parameters | −1] of the model in use, and then the same of the refit.
        self._models = np.tile(-np.eye(width)[-1], (2 * n_y, 1))
        self._used, self._fitted = np.split(self._models[:, :-1], 2)
        self._evidence = [0.0] * n_y
        self._misfit = [1.0] * n_y  # the refit's recent squared error, in units of the data's
        self._count = 0
        self.changed_at = -window  # the count at the last large change
        self.interrupt()

    @property
    def samples(self) -> int:
        return min(self._count, len(self.window))

    def changed(self) -> bool:
        return self._count - self.changed_at < len(self._weighted)

    def interrupt(self) -> None:
        self._unbroken = 0

    def add(self, z: Array, drives: Array, deliberate: bool) -> None:
        """Slide the window on, with the outputs that followed `drives`, and refit."""
        if (row := self._row(z, drives)) is not None:
            self._recent[self._count % len(self._recent)] = self._past
            self._slide(row if deliberate and self._unbroken > self._warm_up + self._settling else None)

    def learn(self, episode: Episode) -> None:
        """Take in a scaled episode of deliberate moves."""
        for z, drives in self._ticks_of(episode):
            self.add(z, drives, deliberate=True)
        self.interrupt()

    def _ticks_of(self, episode: Episode) -> Iterator[tuple[Array, Array]]:
        base, drives = self._base, np.zeros(self._base.B.shape[1:])
        z, v = base.g.apply(episode.y), base.f.apply(np.hstack([episode.u, episode.d]))
        self.interrupt()
        yield z[0], drives.ravel()
        for k in range(len(episode)):
            drives[1:], drives[0] = drives[:-1].copy(), v[k]
            yield z[k + 1], drives.ravel()

    def _row(self, z: Array, drives: Array) -> Array | None:
        self._older_z[...] = self._newer_z
        self._newest_z[...], self._v[...] = z, drives
        self._later[...] = self._earlier
        self._terms.dot(self._past, self._newest_terms)
        self._unbroken += 1
        if self._unbroken <= self._warm_up:
            self._line[2:] = 0.0
            return None
        self._newest_row[...] = row = self._over_taps.dot(self._taps * self._line)
        return row

    def _slide(self, row: Array | None) -> None:
        slot = self._count % len(self._weighted)
        self._count += 1
        if row is None and not self._weighted[slot]:
            return  # a sample without weight in place of another leaves the fit as it is
        kept, missed = self._slots[slot], []
        if self._weighted[slot]:
            self._gram -= kept[self._down] * kept[self._across]
        self._weighted[slot] = row is not None
        if row is None:
            kept[...] = ZERO
        else:
            missed = self._judge(row)
            np.multiply(row, self._roots[self._each_output], kept)
            self._gram += kept[self._down] * kept[self._across]
        if not slot:  # so that rounding errors cannot add up
            self._gram[...] = _grams(self.window)
        for i in missed:
            self._solve(i)
        for i in missed:
            if self._evidence[i] > tuning.REFIT_EVIDENCE:
                self._adopt(i, missed)

    def _judge(self, row: Array) -> list[int]:
        """Score both models on a sample that neither has seen, and weigh it: a sudden large error less.

        Returns the outputs to solve for. A refit must halve the errors, which none can while they are as
        small as in the offline data.
        """
        errors = (row[self._twice] * self._models).dot(self._over_terms).tolist()
        n_y, missed = len(self._evidence), []
        for i in range(n_y):
            used, fitted, variance, misfit = errors[i], errors[n_y + i], self._variance[i], self._misfit[i]
            used, fitted = used * used / variance, fitted * fitted / variance
            gained = (used - 1.0) * 0.5 - fitted
            evidence = self._evidence[i] + (gained if gained < _MOST_GAINED else _MOST_GAINED)
            weight = 1.0 / (1.0 + fitted / (_SURPRISING * misfit))
            misfit += (fitted * weight - misfit) / tuning.REFIT_SAMPLES
            self._evidence[i] = evidence if evidence > 0.0 else 0.0
            self._misfit[i], self._roots[i] = misfit if misfit > 1.0 else 1.0, sqrt(weight)
            if evidence > 0.0 or used > _SURPRISING:
                missed.append(i)
        return missed

    def _solve(self, i: int) -> None:
        """(XᵀX + prior)·(fitted − used) = Xᵀ·(target − X·used), for output i."""
        n_v, gram, used, fitted = self._base.B.shape[2], self._gram[i], self._used[i], self._fitted[i]
        squares = gram[:-1, :-1].copy()
        normal = squares + self._prior[i] + self._variance[i] * self._misfit[i] * self._gain_prior
        gradient = gram[-1, :-1] - squares.dot(used)
        for _ in range(n_v + 1):
            _, step, failed = dposv(normal, gradient)
            fitted[...] = used if failed else used + step
            gains = fitted[:n_v].tolist()
            if _in_range(1 + min(gains)) and _in_range(1 + max(gains)):
                break
            # It stays as it is. A weak path that the fit would flip must not hold up the others.
            wild = [k for k, gain in enumerate(gains) if not _in_range(1 + gain)]
            normal[wild], normal[:, wild], gradient[wild] = 0.0, 0.0, 0.0
            normal[wild, wild] = 1.0

    def _adopt(self, i: int, solved: list[int]) -> None:
        """Try output i's refit. Outputs that drive each other go together, since their terms may balance."""
        group = self._groups == self._groups[i]
        for member in np.flatnonzero(group).tolist():
            self._evidence[member] = 0.0
            if member not in solved:
                self._solve(member)
        parameters = np.where(group[:, None], self._fitted, self._used)
        if not acceptable(model := self._with(parameters), self._base, len(self._recent)):
            return
        ticks = np.roll(self._recent, -self._count, axis=0)[-(self._unbroken - self._warm_up) :]
        new, old = (simulation_error(m, ticks) for m in (model, self.model))
        if new[i] < old[i] / 2 and np.prod(new[group] / (old[group] + 1e-300)) < 1:
            paths = self._base.B.any(axis=1)
            ratios = ((1 + parameters) / (1 + self._used))[:, : paths.shape[1]][paths]
            if np.abs(np.log(ratios)).max(initial=0) > np.log(tuning.REPORTED_CHANGE):
                self.changed_at = self._count
            self.model, self._used[...] = model, parameters
            self.window[:, group] *= tuning.REFIT_MEMORY**0.5
            self._gram[group] *= tuning.REFIT_MEMORY

    def _with(self, parameters: Array) -> ArxModel:
        base, (gains, levels) = self._base, np.split(parameters[:, None], [-len(parameters)], axis=2)
        return replace(base, A=base.A + levels * self._coupled, B=base.B * (1 + gains))

    def state(self) -> dict[str, Array]:
        return {name: array.copy() for name, array in self._arrays().items()} | {
            "refit_counts": np.array([self._count, self.changed_at, self._unbroken], dtype=float),
            "refit_evidence": np.array(self._evidence),
            "refit_misfit": np.array(self._misfit),
        }

    def restore(self, state: dict[str, Array]) -> None:
        same = np.array_equal(state["refit_used"], self._used)
        for name, array in self._arrays().items():
            array[:] = state[name]
        self._count, self.changed_at, self._unbroken = map(int, state["refit_counts"])
        self._evidence, self._misfit = state["refit_evidence"].tolist(), state["refit_misfit"].tolist()
        self._weighted = [bool(row.any()) for row in self.window]
        self.model = self.model if same else self._with(self._used)

    def _arrays(self) -> dict[str, Array]:
        return {
            "window": self.window,
            "refit_gram": self._gram,
            "refit_used": self._used,
            "refit_fitted": self._fitted,
            "refit_recent": self._recent,
            "refit_past": self._past,
            "refit_filtered": self._line[2:-1],
            "refit_last": self._newest_terms,
        }


def _grams(rows: Array) -> Array:
    """XᵀX for each output, from (samples, n_y, terms)."""
    return rows.transpose(1, 2, 0) @ rows.transpose(1, 0, 2)


def _in_range(ratio: float) -> bool:
    return 1 / tuning.REFIT_RANGE < ratio < tuning.REFIT_RANGE


def acceptable(model: ArxModel, base: ArxModel, steps: int) -> bool:
    """Whether a refit is as stable as the offline model, and keeps the sign and rough size of its gains.

    Where outputs drive each other, a gain is the sum of many terms. So it is judged after so many `steps`.
    """
    if model.radius > max(base.radius, 1.0) + tuning.REFIT_GROWTH:
        return False
    was, now = (m.step_response(m.B.shape[1] + steps)[-(steps // 2) :] for m in (base, model))
    sizes = np.linalg.norm(was, axis=0)
    strong = sizes > tuning.STRONG_INPUT * sizes.max(axis=1, keepdims=True)
    if not all(map(_in_range, (now * was).sum(axis=0)[strong] / sizes[strong] ** 2)):
        return False
    # Gains that each keep their sign can still reverse a direction, where the outputs are much alike.
    old, new = was.mean(axis=0), now.mean(axis=0)
    directions = np.linalg.eigvals(np.linalg.pinv(old) @ (new - old)) + 1
    return bool((directions.real > 1 / tuning.REFIT_RANGE).all())


def simulation_error(model: ArxModel, ticks: Array) -> Array:
    """By output, over rows [z(t + 1), z(t), … | v(t), …], from the start and load that suit it best."""
    n_y, n = model.n_y, model.n_states
    errors = ticks[:, :n_y] - ticks[:, n_y:] @ np.delete(model.transition[:n_y], np.s_[n - n_y : n], axis=1).T
    errors = model.filtered(errors[..., None]).ravel()
    free = model.free_response(len(ticks))[..., :n].reshape(-1, n)
    return np.square(errors - free @ np.linalg.lstsq(free, errors)[0]).reshape(-1, n_y).sum(axis=0)
