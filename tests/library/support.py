"""Small linear rigs, and a controller that has only their test signal to go by."""

from copy import deepcopy

import numpy as np
from scipy import signal

from benchmarks import rigs
from nzpc import Controller, Input, Output, Settings
from nzpc_sim.plant import Model, Plant, Signal

SETTINGS = Settings([Output("y", -0.8, 0.8, 0.3)], [Input("u", -1, 1)])


def linear(numerator, denominator, noise=0.01, resolution=0.0):
    A, B, C, *_ = signal.cont2discrete(signal.tf2ss(numerator, denominator), 1.0)
    signals = (Signal("u", "", -1, 1),), (Signal("y", "", -0.8, 0.8),)
    return Model(
        lambda x, u, p, s: A @ x + B @ u,
        lambda x, p: C @ x,
        np.zeros(len(A)),
        *signals,
        1.0,
        None,
        [[noise]],
        resolution,
    )


LAG = linear([1.2], [50, 15, 1])


_excited = {}  # dozens of tests start from the same rig


def commission(model=LAG, settings=SETTINGS, **options):
    key = id(model), repr(settings), repr(options)
    if key not in _excited:
        rng = np.random.default_rng(0)
        _excited[key] = model, rigs.excite(settings, Plant(model, rng, **options), rng), rng
    data, rng = deepcopy(_excited[key][1:])
    return Controller(settings, [data]), Plant(model, rng, **options)
