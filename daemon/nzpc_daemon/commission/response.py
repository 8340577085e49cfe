"""A rough model of one sensor, in seconds: a dead time and two poles, with a gain and a zero for each drive.

It needs no period, so it can choose one. The controller never sees it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from nzpc.arrays import Array
from nzpc_daemon.commission.trace import Trace

_BINS = 256
_LEAST_BINS = 8  # of a run that is fitted
_SHAPES = (0.02, 0.2, 1.5, 20.0)
_ZERO_WORTH = 2.0  # how many times it must cut the squared error


class Shape(NamedTuple):
    """exp(−dead · s) / (1 + lags · s + damping · (lags · s)²), in bins. Over 0.25, `damping` rings."""

    dead: float
    lags: float
    damping: float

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
        scale = self.bin / every
        shape = Shape(0.0, self.shape.lags * scale, self.shape.damping)
        curves = np.hstack(shape.filtered(np.ones((_BINS + 1, 1))))
        at = (seconds - self.shape.dead * self.bin) / every
        return np.column_stack([np.interp(at, np.arange(_BINS + 1), c) for c in curves.T]) @ self.gains


class Binned:
    """The runs on one even grid. Each has its own level and free response, as it began in an unknown state."""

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
        self.n_drives = len(self._rest)

    def fit(self, sensor: int) -> Response:
        y = self.y[:, sensor] - self.y[0, sensor]
        plain, with_zero = (self._search(y, zero) for zero in (False, True))
        zero = plain[0] > _ZERO_WORTH * with_zero[0]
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
        late = last[-max(len(last) // 4, 1) :].mean(axis=0)
        future = [*earlier, np.vstack([last, np.tile(late, (_BINS, 1))])]
        ahead = self._columns(shape, [shape.dead], zero, future)[0][-_BINS - 1 :] @ weights
        return Response(
            shape,
            self.bin,
            gains,
            np.array([evidence([k], drift=False) for k in range(self.n_u)]),
            evidence(range(self.n_u), drift=True),
            float(errors.std() / y.std()) if y.any() else 0.0,
            ahead[1:] - ahead[0] - errors[-1],
            late + self._rest,
        )

    def _search(self, y: Array, zero: bool) -> tuple[float, Shape]:
        longest = max(map(len, self._drives))
        deads = np.r_[0, np.geomspace(1, 0.7 * longest, 19)]

        def errors(shape: Shape, deads: Array | list[float]) -> Array:
            columns = self._columns(shape, deads, zero, self._drives)
            return np.square(y - (columns @ _solve(columns, y)[..., None])[..., 0]).sum(axis=1)

        found = []
        for lags, damping in product(np.geomspace(0.7, 8 * longest, 9), _SHAPES):
            scores = errors(Shape(0.0, lags, damping), deads)
            found.append((scores.min(), Shape(deads[scores.argmin()], lags, damping)))

        def shape_at(x: Array) -> Shape:
            return Shape(*(np.exp(x) - [1, 0, 0]).tolist())

        start = np.log(np.add(min(found)[1], [1, 0, 0]))
        best = minimize(
            lambda x: np.log(errors(shape := shape_at(x), [shape.dead])[0] + 1e-300),
            start,
            method="Nelder-Mead",
            bounds=np.log([(1, longest), (0.05, 100 * longest), (1e-4, 200)]),
            options={"initial_simplex": start + 0.4 * np.eye(4, 3), "xatol": 0.03, "fatol": 0.005, "maxfev": 120},
        )
        return float(np.exp(best.fun)), shape_at(best.x)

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
    return np.linalg.solve(gram + ridge, (across @ y)[..., None])[..., 0]


def _innovation(errors: Array) -> float:
    """The variance that the error before leaves unexplained. A slow drift then counts for little."""
    before, after = errors[:-1], errors[1:]
    share = np.clip(before @ after / (before @ before + 1e-300), 0, 1)
    return float(np.mean((after - share * before) ** 2))
