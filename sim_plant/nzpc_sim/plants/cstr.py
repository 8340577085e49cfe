"""The stirred-tank reactor behind the paper's figures.

The paper's printed equations omit the operating point and overflow at its own initial state. These are the
equations of Bravo et al. (Automatica, 2006) in deviation variables, under an inner coolant feedback. The
initial state is a negative concentration: this is a numerical benchmark, so nothing is clipped.
"""

import math

import numpy as np

from nzpc_sim.plant import Array, Model, Parameters, Signal

TAU = 0.015
COOLING = 5e4 / (100 * 1000 * 0.239)
HEAT_OF_REACTION = 5e4 / (1000 * 0.239)
H = np.array([[1.0, 0.001], [-0.01, 1.0]])


def dynamics(x: Array, u: Array) -> Array:
    """The paper's f(x, u)."""
    (x1, x2), (u1, u2) = x.tolist(), u.tolist()
    concentration, temperature = x1 + 0.5, x2 + 350
    coolant = 300 - 3 * x1 - 6.9 * x2
    rate = 7.2e10 * math.exp(-8750 / temperature)
    next_concentration = ((1 - TAU / 2 - rate * TAU) * concentration + TAU) / (1 + TAU / 2)
    next_temperature = (
        (1 - TAU / 2 - COOLING * TAU / 2) * temperature
        + TAU * (350 + COOLING * coolant)
        + HEAT_OF_REACTION * rate * TAU * concentration
    ) / (1 + TAU / 2 + COOLING * TAU / 2)
    return np.array([next_concentration + TAU * u1 - 0.5, next_temperature + TAU * u2 - 350])


def _step(x: Array, u: Array, parameters: Parameters, seconds: float) -> Array:
    return dynamics(x, u)


def _output(x: Array, parameters: Parameters) -> Array:
    return H @ x


MODEL = Model(
    step=_step,
    output=_output,
    initial_state=(-2.0, -20.5),
    inputs=(Signal("u1", "", -5.0, 5.0), Signal("u2", "", -2.993, 3.007)),
    outputs=(Signal("y1", "mol/L", -3.0, 0.25), Signal("y2", "K", -22.0, 2.7)),
    period=TAU,
    process_noise=[[2e-4], [0.02]],
    measurement_noise=[[1e-3], [0.01]],
    fixed_period=True,
)
