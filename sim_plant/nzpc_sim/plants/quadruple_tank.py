"""Johansson's quadruple tank (IEEE Transactions on Control Systems Technology, 2000), minimum-phase setting.

Each pump feeds one lower tank and the upper tank over the other. Only the lower levels are measured.
"""

import math
from collections.abc import Sequence

import numpy as np

from nzpc_sim.integrate import RungeKutta
from nzpc_sim.plant import Array, Model, Parameters, Signal

SECTION = 28.0, 32.0, 28.0, 32.0  # cm²
OUTLET = 0.071, 0.057, 0.071, 0.057  # cm²
PUMP = 3.33, 3.35  # cm³/(V·s)
GRAVITY = 981.0  # cm/s²


def _rates(x: Sequence[float], u: Sequence[float], parameters: Parameters) -> Sequence[float]:
    out = [area * math.sqrt(2 * GRAVITY * max(level, 0.0)) for area, level in zip(OUTLET, x, strict=True)]
    flow1, flow2 = PUMP[0] * max(u[0], 0.0), PUMP[1] * max(u[1], 0.0)
    valve1, valve2 = parameters["valve1"], parameters["valve2"]
    return (
        (valve1 * flow1 + out[2] - out[0] + parameters["inflow"]) / SECTION[0],
        (valve2 * flow2 + out[3] - out[1]) / SECTION[1],
        ((1 - valve2) * flow2 - out[2]) / SECTION[2],
        ((1 - valve1) * flow1 - out[3]) / SECTION[3],
    )


def _output(x: Array, parameters: Parameters) -> Array:
    return x[:2]


MODEL = Model(
    step=RungeKutta(_rates, longest=2.5),
    output=_output,
    initial_state=(12.4, 12.7, 1.8, 1.4),
    inputs=(Signal("v1", "V", 0.0, 6.0), Signal("v2", "V", 0.0, 6.0)),
    outputs=(Signal("h1", "cm", 2.0, 18.0), Signal("h2", "cm", 2.0, 18.0)),
    period=5.0,
    process_noise=0.01 * np.eye(4),
    measurement_noise=0.05 * np.eye(2),
    # The valves give the share of each flow that goes to the lower tank; `inflow` (cm³/s) enters tank 1.
    parameters={"valve1": 0.7, "valve2": 0.6, "inflow": 0.0},
)
