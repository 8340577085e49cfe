"""Random rigs of 1 to 3 inputs and outputs, whose set-points the inputs can always hold."""

from math import inf

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import tf2ss

from benchmarks.gauntlet.rig import Rig
from nzpc.arrays import Array

_SIZES = [(1, 1)] * 6 + [(1, 2), (2, 2), (2, 2), (2, 3), (3, 3)]  # outputs, inputs
_KINDS = ["lags"] * 3 + ["integrator", "resonance", "inverse response"]
_DELAYS = [0, 0, 1, 2, 3, 5, 8, 12, 20]
_CURVES = ["none"] * 3 + ["inputs"] * 2 + ["outputs"]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _dynamics(rng: np.random.Generator, kind: str) -> tuple[list[float], Array, float]:
    """A transfer function of unit gain, and about how many ticks it takes to answer."""
    if kind == "resonance":
        frequency, damping = _log_uniform(rng, 0.1, 0.6), rng.uniform(0.1, 0.5)
        return [1.0], np.array([frequency**-2, 2 * damping / frequency, 1]), (0.5 / damping + 2) / frequency
    if kind == "inverse response":
        lag = _log_uniform(rng, 3, 15)
        second, zero = lag * rng.uniform(0.3, 1), lag * rng.uniform(0.3, 1.5)
        return [-zero, 1.0], np.convolve([lag, 1], [second, 1]), lag + second + zero
    if kind == "integrator":
        lags, denominator, ticks = (
            [_log_uniform(rng, 1, 8)] * rng.integers(2),
            [_log_uniform(rng, 30, 120), 0],
            20.0,
        )
    else:
        ticks = _log_uniform(rng, 3, 50)
        lags, denominator = (
            [max(ticks * _log_uniform(rng, 0.05, 0.7), 0.7) for _ in range(rng.integers(4))],
            [ticks, 1],
        )
    for lag in lags:
        denominator = np.convolve(denominator, [lag, 1])
    return [1.0], np.array(denominator), ticks + sum(lags)


def random_rig(seed: int) -> Rig:
    """Inputs pass a curve, a dead time and a matrix of gains. Each output has dynamics and a curve."""
    rng = np.random.default_rng([seed, 7])
    (n_y, n_u), delay, curved = (
        _SIZES[rng.integers(len(_SIZES))],
        int(rng.choice(_DELAYS)),
        rng.choice(_CURVES),
    )
    kinds = rng.choice(_KINDS, n_y)
    gains = np.where(np.eye(n_y, n_u), 1.0, rng.uniform(-0.35, 0.35, (n_y, n_u)))
    if n_u > n_y:  # a second heater, or a cooler
        gains[:, -1] = gains[:, 0] * rng.uniform(0.3, 0.8) * rng.choice([-1, 1])
    gains *= np.outer([_log_uniform(rng, 1.3, 4) for _ in kinds], rng.choice([-1, 1], n_u))
    numerators, denominators, ticks = zip(*(_dynamics(rng, kind) for kind in kinds), strict=True)
    As, Bs, Cs, _ = zip(*map(tf2ss, numerators, denominators), strict=True)
    A, B, C = block_diag(*As), block_diag(*Bs) @ gains, block_diag(*Cs)
    # An input's gain varies up to ninefold over its range, and an output's up to threefold.
    bend = rng.uniform(-1.1, 1.1, n_u) * (curved == "inputs") + 1e-6
    bow = rng.uniform(-0.6, 0.6, n_y) * (curved == "outputs")

    def effect(u: Array | float) -> Array:
        return np.expm1(bend * (u / 50 - 1)) / np.sinh(bend) / 2

    def reading(z: Array | float) -> Array:
        return 100 * (z + bow * (np.hypot(z, 0.3) - 0.3))

    reach = np.minimum(-effect(0), effect(100)) / np.abs(np.linalg.pinv(gains)).sum(axis=1)
    limit = min(0.62 * reach.min(), 0.5)
    low, high, noise = reading(-limit), reading(limit), _log_uniform(rng, 0.0005, 0.01)
    span, two_sided = high - low, (rng.random(n_y) < 0.5) | (kinds == "integrator")
    first, second = low + span * rng.uniform(0.25, 0.45, n_y), low + span * rng.uniform(0.6, 0.75, n_y)
    near = np.r_[high[0] - span[0] * max(0.03, 5 * noise), second[1:]]
    # An integrator runs on for a whole dead time, so its load is smaller.
    load = -0.2 * limit / gains[0, 0] / (2 + 2 * (delay > 8) if "integrator" in kinds else 1)
    return Rig(
        slope=lambda x, u, load: A @ x + B @ effect(u) + B[:, 0] * load,
        output=lambda x: reading(C @ x),
        start=[0.0] * len(A),
        inputs=[(0, 100, 50)] * n_u,
        outputs=list(zip(np.where(two_sided, low, -inf), high, span, strict=True)),
        setpoints=[first, second, near],
        load=load,
        noise=noise,
        substeps=2,
        delay=delay,
        length=int(max(150, 4.2 * max(ticks) + 7 * delay)),
    )
