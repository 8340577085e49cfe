"""Line 1 of Algorithm 1: least squares on the sliding window, and the checks that a refit must pass."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.sparse.csgraph import connected_components

from nzpc.arrays import HALF, ONE, ZERO, Array, spread
from nzpc.episode import Episode
from nzpc.model import tuning
from nzpc.model.arx import ArxModel
from nzpc.model.fit import cholesky, covariance, variances

_SHARE, _SURPRISING = np.array(1 / tuning.REFIT_SAMPLES), np.array(tuning.SURPRISE**2)
_MOST_GAINED = np.array(tuning.REFIT_EVIDENCE / tuning.REFIT_SAMPLES)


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

        self._colour = np.repeat(
            [colour(np.r_[1.0, -base.A[i, :, i]]) for i in range(n_y)], width, axis=0
        ).T.copy()
        self._filtered, self._last = np.zeros_like(self._colour), np.zeros(len(self._terms))
        self._newest_row, self._later_rows = np.split(self._filtered.ravel(), [n_y * width])
        self._earlier_rows = self._filtered[:-1].ravel()
        self._over_lags = np.ones(len(self._colour))
        self._unbroken, self._warm_up = 0, max(base.order, lags) + 1

        self._settling = round(
            tuning.REFIT_SETTLING * base.order * stretch
        )  # ticks, for the filter to forget its start
        found = (self._row(*tick) for episode in episodes for tick in self._ticks_of(episode))
        rows = np.array([row for row in found if row is not None]).reshape(-1, n_y, width)
        gram = np.einsum("kij,kil->ijl", rows, rows) / max(len(rows), 1)
        self._variance = gram[:, -1, -1] + 1e-10
        self._prior = tuning.PRIOR_SAMPLES * gram[:, :-1, :-1] + 1e-12 * np.eye(width - 1)
        # A weak path must not be free to take on a huge gain, just because the data had little to say of it.
        self._gain_prior = np.diag(np.arange(width - 1) < n_v) / (tuning.MOST_GAIN_ERROR / 2) ** 2
        self._down, self._across = spread((n_y, width, 1), gram.shape), spread((n_y, 1, width), gram.shape)
        places = np.arange(n_y * width).reshape(n_y, width)  # within a sample
        self._regressors, self._targets = places[:, :-1].copy(), places[:, -1].copy()
        self._each_output, self._over_terms = places.ravel() // width, np.ones(width - 1)
        self.window = np.zeros((window, n_y, width))  # each row times the root of its weight
        self._weighted = [False] * window
        self._recent = np.zeros((round(tuning.REFIT_TRIAL * stretch), len(self._past)))  # unfiltered
        self._gram = np.zeros_like(gram)
        self._used, self._fitted = np.zeros((2, n_y, width - 1))
        self._evidence = np.zeros(n_y)
        self._misfit = np.ones(n_y)  # the refit's recent squared error, in units of the data's
        self._count = 0
        self.changed_at = -window  # the count at the last large change
        self.interrupt()

    @property
    def samples(self) -> int:
        return min(self._count, len(self.window))

    @property
    def changed(self) -> bool:
        return self._count - self.changed_at < len(self.window)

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
        terms, last = self._terms.dot(self._past), self._last
        self._last = terms
        self._unbroken += 1
        if self._unbroken <= self._warm_up:
            self._filtered[:] = 0.0
            return None
        row = terms - last - self._over_lags.dot(self._colour * self._filtered)
        self._later_rows[...] = self._earlier_rows
        self._newest_row[...] = row
        return row

    def _slide(self, row: Array | None) -> None:
        slot = self._count % len(self.window)
        self._count += 1
        if row is None and not self._weighted[slot]:
            return  # a sample without weight in place of another leaves the fit as it is
        kept, squares = self.window[slot], [0.0] * len(self._used)
        if self._weighted[slot]:
            self._gram -= self._outer(kept)
        self._weighted[slot] = row is not None
        if row is None:
            kept[...] = ZERO
        else:
            kept[...], squares = self._judged(row)
            self._gram += self._outer(kept)
        if not slot:  # so that rounding errors cannot add up
            self._gram = np.einsum("kij,kil->ijl", self.window, self.window)
        # A refit must halve the errors, which none can while they are as small as in the offline data.
        evidence = self._evidence.tolist()
        for i, square in enumerate(squares):
            if evidence[i] or square > tuning.SURPRISE**2:
                self._solve(i)
        if max(evidence) > tuning.REFIT_EVIDENCE:
            self._adopt()

    def _outer(self, rows: Array) -> Array:
        """Each output's row times itself."""
        return rows.ravel()[self._down] * rows.ravel()[self._across]

    def _judged(self, row: Array) -> tuple[Array, list[float]]:
        """Score both models on a sample that neither has seen. A sudden large error weighs less.

        Returns the weighted sample, and the squared errors of the model in use, in units of the data's.
        """
        regressors, target = row[self._regressors], row[self._targets]
        used = target - (regressors * self._used).dot(self._over_terms)
        fitted = target - (regressors * self._fitted).dot(self._over_terms)
        used, fitted = used * used / self._variance, fitted * fitted / self._variance
        gained = np.minimum(HALF * used - fitted - HALF, _MOST_GAINED)
        self._evidence = np.maximum(self._evidence + gained, ZERO)
        weights = ONE / (ONE + fitted / (_SURPRISING * self._misfit))
        self._misfit = np.maximum(self._misfit + (fitted * weights - self._misfit) * _SHARE, ONE)
        weighted = row * np.sqrt(weights)[self._each_output]
        return weighted.reshape(len(used), -1), used.tolist()

    def _solve(self, i: int) -> None:
        """(XᵀX + prior)·(fitted − used) = Xᵀ·(target − X·used), for output i."""
        n_v, gram, used, fitted = self._base.B.shape[2], self._gram[i], self._used[i], self._fitted[i]
        squares = gram[:-1, :-1].copy()
        normal = squares + self._prior[i] + self._variance.item(i) * self._misfit.item(i) * self._gain_prior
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

    def _adopt(self) -> None:
        """Outputs that drive each other are refitted together, since their terms may balance."""
        ticks = np.roll(self._recent, -self._count, axis=0)[-(self._unbroken - self._warm_up) :]
        n_v = self._base.B.shape[2]
        for i in np.flatnonzero(self._evidence > tuning.REFIT_EVIDENCE):
            if not self._evidence[i]:
                continue
            group = self._groups == self._groups[i]
            for member in np.flatnonzero(group).tolist():
                self._solve(member)
            parameters, self._evidence[group] = np.where(group[:, None], self._fitted, self._used), 0.0
            if not acceptable(model := self._with(parameters), self._base, len(self._recent)):
                continue
            new, old = (simulation_error(m, ticks) for m in (model, self.model))
            if new[i] < old[i] / 2 and np.prod(new[group] / (old[group] + 1e-300)) < 1:
                ratios = ((1 + parameters) / (1 + self._used))[:, :n_v][self._base.B.any(axis=1)]
                if np.abs(np.log(ratios)).max(initial=0) > np.log(tuning.REPORTED_CHANGE):
                    self.changed_at = self._count
                self.model, self._used = model, parameters
                self.window[:, group] *= tuning.REFIT_MEMORY**0.5
                self._gram[group] *= tuning.REFIT_MEMORY

    def _with(self, parameters: Array) -> ArxModel:
        base, (gains, levels) = self._base, np.split(parameters[:, None], [-len(parameters)], axis=2)
        return replace(base, A=base.A + levels * self._coupled, B=base.B * (1 + gains))

    def state(self) -> dict[str, Array]:
        counts = np.array([self._count, self.changed_at, self._unbroken], dtype=float)
        return {name: array.copy() for name, array in self._arrays().items()} | {"refit_counts": counts}

    def restore(self, state: dict[str, Array]) -> None:
        same = np.array_equal(state["refit_used"], self._used)
        for name, array in self._arrays().items():
            array[:] = state[name]
        self._count, self.changed_at, self._unbroken = map(int, state["refit_counts"])
        self._weighted = [bool(row.any()) for row in self.window]
        self.model = self.model if same else self._with(self._used)

    def _arrays(self) -> dict[str, Array]:
        return {
            "window": self.window,
            "refit_gram": self._gram,
            "refit_used": self._used,
            "refit_fitted": self._fitted,
            "refit_evidence": self._evidence,
            "refit_misfit": self._misfit,
            "refit_recent": self._recent,
            "refit_past": self._past,
            "refit_filtered": self._filtered,
            "refit_last": self._last,
        }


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
