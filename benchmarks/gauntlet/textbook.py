"""Seventeen textbook rigs, each hard in its own way."""

from collections.abc import Callable
from math import inf, sqrt

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.gauntlet.rig import Rig
from nzpc.arrays import Array

PERCENT = [(0, 100, 0)]
TO_80 = {"outputs": [(-inf, 80, 80)], "setpoints": [[40], [60], [77]], "load": -10}


def root(v: float) -> float:
    return sqrt(max(v, 0.0))


def last(x: Array) -> float:
    return x[-1]


def chain(x: Array, v: float, taus: ArrayLike) -> Array:
    """Lags in series, fed by v."""
    return (np.concatenate(([v], x[:-1])) - x) / taus


def lags(*taus: float) -> Callable[[Array, Array, float], Array]:
    return lambda x, u, load: chain(x, u[0] + load, np.array(taus, float))


def oven(x: Array, u: Array, load: float) -> ArrayLike:
    return [(2.6 * (u[0] + load) - (x[0] - 22)) / 120, (x[0] - x[1]) / 8]


def resonant(x: Array, u: Array, load: float) -> ArrayLike:
    return [x[1], 0.16 * (u[0] + load - x[0]) - 0.08 * x[1]]


def wood_berry(x: Array, u: Array, load: float) -> ArrayLike:
    """Wood and Berry's column (1973), with three lags for each dead time."""
    slope = np.empty(16)
    paths = zip((12.8, -18.9, 6.6, -19.4), (16.7, 21, 10.9, 14.4), (1, 3, 7, 3), strict=True)
    for i, (gain, tau, dead) in enumerate(paths):
        part = slice(4 + 3 * i, 7 + 3 * i)
        slope[part] = chain(x[part], u[i % 2] + load * (i % 2 == 0), dead / 3)
        slope[i] = (gain * x[part][-1] - x[i]) / tau
    return slope


def lv_column(x: Array, u: Array, load: float) -> ArrayLike:
    """Skogestad's ill-conditioned column (1988)."""
    reflux = u[0] + load
    return [(87.8 * reflux - 86.4 * u[1] - x[0]) / 75, (108.2 * reflux - 109.6 * u[1] - x[1]) / 75]


def cone(x: Array, u: Array, load: float) -> ArrayLike:
    return [(0.04 * u[0] + load - 0.4 * root(x[0])) / (0.0004 * max(x[0], 2) ** 2 + 0.15)]


def furnace(x: Array, u: Array, load: float) -> ArrayLike:
    return [0.3 * (u[0] + load) - 0.004 * (x[0] - 300) - 1.2e-11 * (x[0] ** 4 - 300**4), (x[0] - x[1]) / 4]


def heat_and_cool(x: Array, u: Array, load: float) -> ArrayLike:
    return [(0.6 * u[0] - 0.012 * u[1] * (x[0] - 5) + load - (x[0] - 22)) / 30, (x[0] - x[1]) / 5]


def van_de_vusse(x: Array, u: Array, load: float) -> ArrayLike:
    return [-50 * x[0] - 10 * x[0] ** 2 + u[0] * (10 + load - x[0]), 50 * x[0] - 100 * x[1] - u[0] * x[1]]


def equal_percentage(x: Array, u: Array, load: float) -> ArrayLike:
    return [(100 * (1 + load) * 30 ** (u[0] / 100 - 1) - x[0]) / 5, (x[0] - x[1]) / 2]


RIGS = {
    "oven": Rig(
        oven,
        last,
        [22, 22],
        PERCENT,
        [(-inf, 200, 180)],
        [[120], [160], [195]],
        -10,
        delay=2,
        length=300,
        noise=0.001,
    ),
    "pipe": Rig(lags(4), last, [0], PERCENT, **TO_80, delay=15, length=200),
    "eight lags": Rig(lags(*[3] * 8), last, [0] * 8, PERCENT, **TO_80, length=200),
    "level": Rig(
        lambda x, u, load: [0.02 * (u[0] - 40 + load)],
        last,
        [50],
        [(0, 100, 40)],
        [(10, 90, 80)],
        [[40], [70], [87]],
        -10,
        delay=2,
    ),
    "inverse response": Rig(
        lags(6, 6, 6), lambda x: 3 * x[2] - 2 * x[1], [30] * 3, [(0, 100, 30)], **TO_80, length=200
    ),
    "resonant": Rig(resonant, lambda x: x[0], [0, 0], PERCENT, **TO_80, substeps=4),
    "wood-berry": Rig(
        wood_berry,
        lambda x: [x[0] + x[1], x[2] + x[3]],
        [0] * 16,
        [(-0.5, 0.5, 0)] * 2,
        [(-3, 2, 5), (-4, 4, 5)],
        [[0.5, 0], [1, 1], [1.85, 1]],
        -0.1,
        substeps=4,
        signs=(1, -1),
    ),
    "lv column": Rig(
        lv_column,
        lambda x: x,
        [0, 0],
        [(-1, 1, 0)] * 2,
        [(-10, 6, 16), (-10, 10, 16)],
        [[3, 3], [4, 3], [5.5, 5]],
        -0.05,
        dt=4,
        noise=0.001,
        signs=(1, -1),
    ),
    "cone": Rig(cone, last, [9], [(0, 100, 30)], [(0, 60, 60)], [[20], [45], [58]], -0.3, substeps=4),
    "furnace": Rig(
        furnace, last, [300, 300], PERCENT, [(-inf, 1100, 800)], [[600], [900], [1080]], -8, noise=0.001
    ),
    "heat and cool": Rig(
        heat_and_cool, last, [22, 22], PERCENT * 2, [(-inf, 60, 50)], [[16], [45], [58.5]], -4, delay=1
    ),
    "van de vusse": Rig(
        van_de_vusse,
        last,
        [1.26, 0.573],
        [(0, 60, 9)],
        [(-inf, 1.2, 1)],
        [[0.8], [1.0], [1.17]],
        -0.3,
        dt=0.004,
        substeps=4,
    ),
    "equal percentage": Rig(
        equal_percentage, last, [3.33] * 2, PERCENT, [(-inf, 80, 80)], [[15], [50], [77]], -0.1, delay=1
    ),
    "backlash": Rig(lags(10, 3), last, [0, 0], PERCENT, **TO_80, delay=1, backlash=1.5),
    "slow sensor": Rig(lags(25, 4), last, [0, 0], PERCENT, **TO_80, update_every=5),
    "noisy sensor": Rig(
        lags(25, 4), last, [0, 0], PERCENT, [(-inf, 80, 80)], [[40], [60], [74]], -10, noise=0.015
    ),
    "coarse sensor": Rig(
        lags(40, 6), last, [0, 0], PERCENT, **TO_80, noise=0.0005, resolution=0.0125, length=200
    ),
}
