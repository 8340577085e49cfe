"""A rough model of one sensor, in seconds: a dead time and two poles, with a gain for each drive.

It needs no period, so it can choose one. An inverse response adds a zero. The controller never sees it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from nzpc.arrays import Array
from nzpc_daemon.commission.trace import Trace

_BINS = 256
_LEAST_BINS = 8  # of a run that is fitted
_DAMPINGS = (0.02, 0.2, 1.5, 20.0)
_SHIFT = (1.0, 0.0, 0.0)  # a shape is searched on the logarithm of this plus itself
_ZERO_WORTH = 2.0  # how many times it must cut the squared error


class Shape(NamedTuple):
    """exp(−dead · s) / (1 + lags · s + damping · (lags · s)²), in bins. Over 0.25, `damping` rings."""

    dead: float
    lags: float
    damping: float

    def stretched(self, factor: float) -> "Shape":
        return Shape(self.dead * factor, self.lags * factor, self.damping)

    def filtered(self, signals: Array) -> tuple[Array, Array]:
        """The response to `signals` (rows, columns) without the dead time, and `lags` times its rate."""
        root = np.sqrt(complex(1 - 4 * self.damping)) + 1e-6
        slow, fast = self.lags * (1 + root) / 2, self.lags * (1 - root) / 2 + 1e-9
        a, b = (lfilter([0, 1 - p], [1, -p], signals, axis=0) for p in np.exp([-1 / slow, -1 / fast]))
        return ((slow * a - fast * b) / (slow - fast)).real, (self.lags * (b - a) / (slow - fast)).real


@dataclass(frozen=True, eq=False)
class Response:
    shape: Shape
    bin: float  # seconds
    gains: Array  # (2, drives): of the response, and of its rate
    evidence: Array  # (n_u,): that each actuator moves the sensor, as twice a log-likelihood ratio
    all_evidence: float  # that any of them does
    misfit: float  # root mean square, as a share of the readings' own
    settling: Array  # (_BINS,): the change to come in each further bin, if the drives hold their mean of late
    late_drives: Array  # (drives,): that mean

    def steps(self, seconds: Array) -> Array:
        """(times, drives): the change after a unit step of each drive."""
        every = max(seconds[-1], self.bin) / _BINS
        curves = np.hstack(self.shape.stretched(self.bin / every).filtered(np.ones((_BINS + 1, 1))))
        at = (seconds - self.shape.dead * self.bin) / every
        return np.column_stack([np.interp(at, np.arange(_BINS + 1), c) for c in curves.T]) @ self.gains


class Binned:
    """The runs on one even grid. Each began in an unknown state, so has its own level and free response."""

    def __init__(self, traces: Sequence[Trace], rest: Array) -> None:
        tick = float(np.median(np.diff(traces[-1].time[-6:])))
        self.bin = tick * max(np.ceil(sum(trace.duration for trace in traces) / _BINS / tick), 1)
        long = [trace for trace in traces if trace.duration >= _LEAST_BINS * self.bin] or traces[-1:]
        grids = [trace.grid(self.bin) for trace in long]
        self.y = np.vstack([trace.mean_readings(grid) for trace, grid in zip(long, grids, strict=True)])
        self.n_u, self._drives = len(rest), []
        for trace, grid in zip(long, grids, strict=True):
            drives = trace.mean_drives(grid)
            drives -= np.r_[rest, drives[0, self.n_u :]]
            self._drives.append(np.vstack([drives, drives[-1]]))
        self._rest = np.r_[rest, long[-1].drives[0, self.n_u :]]
        self._late = self._drives[-1][-max(len(self._drives[-1]) // 4, 1) :].mean(axis=0)
        self.n_drives, self._longest = len(self._rest), max(map(len, self._drives))

    def fit(self, sensor: int, before: Response | None) -> Response:
        """`before` is the fit to less of the same data, from which the search starts too."""
        y = self.y[:, sensor] - self.y[0, sensor]
        if not y.any():
            nothing = np.zeros((2, self.n_drives)), np.zeros(self.n_u), 0.0, 0.0, np.zeros(_BINS)
            return Response(Shape(0.0, 1.0, 0.1), self.bin, *nothing, self._late + self._rest)
        starts = [before.shape.stretched(before.bin / self.bin)] if before else []
        plain = self._search(y, False, starts)
        with_zero = self._search(y, True, [plain[1]])
        plain = min(plain, self._refined(y, False, with_zero[1]))
        zero = plain[0] > _ZERO_WORTH * with_zero[0] and self._is_inverse(y, with_zero[1])
        shape = (with_zero if zero else plain)[1]
        columns = self._columns(shape, [shape.dead], zero, self._drives)[0]
        weights = _solve(columns[None], y)[0]
        errors, n, count = y - columns @ weights, self.n_drives, (1 + zero) * self.n_drives
        gains = np.zeros((2, n))
        gains.flat[:count] = weights[:count]

        def evidence(actuators: Sequence[int], drift: bool) -> float:
            kept = [k for k in range(columns.shape[1]) if k >= count or k % n not in actuators]
            trend = np.vander(np.linspace(-1, 1, len(y)), 4 if drift else 1)
            others = np.hstack([columns[:, kept], trend])
            left = y - others @ _solve(others[None], y)[0]
            floor = 1e-12 * np.mean(y**2) + 1e-300
            return float(len(y) * np.log((_innovation(left) + floor) / (_innovation(errors) + floor)))

        *earlier, last = self._drives
        future = [*earlier, np.vstack([last, np.tile(self._late, (_BINS, 1))])]
        ahead = self._columns(shape, [shape.dead], zero, future)[0][-_BINS - 1 :] @ weights
        return Response(
            shape,
            self.bin,
            gains,
            np.array([evidence([k], drift=False) for k in range(self.n_u)]),
            evidence(range(self.n_u), drift=True),
            float(np.sqrt((with_zero if zero or self.n_u > 1 else plain)[0] / len(y))),
            ahead[1:] - ahead[0] - errors[-1],
            self._late + self._rest,
        )

    def _is_inverse(self, y: Array, shape: Shape) -> bool:
        """Any other zero can pass off a changing gain as a slow tail, and so the rig as far too slow."""
        weights = _solve(self._columns(shape, [shape.dead], True, self._drives), y)[0]
        gains, zeros = weights[: self.n_u], weights[self.n_drives :][: self.n_u]
        return bool(((gains * zeros < 0) & (np.abs(zeros) < 2 * np.abs(gains))).all())

    def _search(self, y: Array, zero: bool, starts: Sequence[Shape]) -> tuple[float, Shape]:
        """The least squared error in variances, from the best two points of a grid and from `starts`."""
        deads, found = np.r_[0, np.geomspace(1, 0.7 * self._longest, 19)], []
        for lags, damping in product(np.geomspace(0.7, 8 * self._longest, 9), _DAMPINGS):
            scores = np.square(self._errors(y, zero, Shape(0.0, lags, damping), deads)).sum(axis=1)
            found.append((scores.min(), Shape(deads[scores.argmin()], lags, damping)))
        return min(
            self._refined(y, zero, start) for start in [*(shape for _, shape in sorted(found)[:2]), *starts]
        )

    def _refined(self, y: Array, zero: bool, start: Shape) -> tuple[float, Shape]:
        def errors(x: Array) -> Array:
            shape = Shape(*(np.exp(x) - _SHIFT).tolist())
            return self._errors(y, zero, shape, [shape.dead])[0] / size

        size = float(y.std()) or 1.0
        low, high = np.log([(1, 0.05, 1e-4), (self._longest + 1, 100 * self._longest, 200)])
        x = np.log(np.add(start, _SHIFT)).clip(low + 0.02, high - 0.02)
        best = least_squares(errors, x, bounds=(low, high), ftol=3e-3, xtol=1e-3, gtol=None, max_nfev=12)
        return 2 * float(best.cost), Shape(*(np.exp(best.x) - _SHIFT).tolist())

    def _errors(self, y: Array, zero: bool, shape: Shape, deads: Array | list[float]) -> Array:
        columns = self._columns(shape, deads, zero, self._drives)
        return y - (columns @ _solve(columns, y)[..., None])[..., 0]

    def _columns(self, shape: Shape, deads: Array | list[float], zero: bool, runs: Sequence[Array]) -> Array:
        """(deads, rows, columns): the drives' responses, their rates if `zero`, and three for each run."""
        blocks = []
        for index, drives in enumerate(runs):
            rows = len(drives)
            level, rate = shape.filtered(np.column_stack([drives, np.ones(rows)]))
            forced = np.hstack([level[:, :-1], rate[:, :-1]]) if zero else level[:, :-1]
            at = (np.arange(rows) - np.asarray(deads)[:, None]).clip(0)
            whole, part = at.astype(int), (at % 1)[..., None]
            delayed = (1 - part) * forced[whole] + part * forced[np.minimum(whole + 1, rows - 1)]
            free = np.zeros((len(at), rows, 3 * len(runs)))
            free[..., 3 * index : 3 * index + 3] = np.column_stack([np.ones(rows), level[:, -1], rate[:, -1]])
            blocks.append(np.concatenate([delayed, free], axis=2))
        return np.concatenate(blocks, axis=1)


def _solve(columns: Array, y: Array) -> Array:
    """Least squares for each of a stack of matrices."""
    across = columns.swapaxes(1, 2)
    gram = across @ columns
    ridge = 1e-10 * gram * np.eye(gram.shape[1]) + 1e-30 * np.eye(gram.shape[1])
    return np.linalg.solve(gram + ridge, (across @ y)[..., None])[..., 0].astype(float)


def _innovation(errors: Array) -> float:
    """The variance that the error before leaves unexplained. A slow drift then counts for little."""
    before, after = errors[:-1], errors[1:]
    share = np.clip(before @ after / (before @ before + 1e-300), 0, 1)
    return float(np.mean((after - share * before) ** 2))
