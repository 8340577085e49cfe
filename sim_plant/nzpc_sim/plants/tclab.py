"""The Temperature Control Lab: two coupled heaters, each with a lagging thermistor on a 10-bit converter.

The four-state model and its constants are those published with the `tclab` Python package.
"""

from collections.abc import Sequence

import numpy as np

from nzpc_sim.integrate import RungeKutta
from nzpc_sim.plant import Array, Model, Parameters, Signal

HEATING = 200 / 5720, 100 / 5720  # °C/s for each percent of power
TO_AIR, TO_NEIGHBOUR, TO_SENSOR = 20.0, 100.0, 140.0  # time constants, s


def _rates(x: Sequence[float], u: Sequence[float], parameters: Parameters) -> Sequence[float]:
    heater1, heater2, sensor1, sensor2 = x
    exchange = (heater1 - heater2) / TO_NEIGHBOUR
    return (
        HEATING[0] * u[0] + (parameters["ambient"] - heater1) / TO_AIR - exchange,
        HEATING[1] * u[1] + (parameters["ambient"] - heater2) / TO_AIR + exchange,
        (heater1 - sensor1) / TO_SENSOR,
        (heater2 - sensor2) / TO_SENSOR,
    )


def _output(x: Array, parameters: Parameters) -> Array:
    return x[2:]


MODEL = Model(
    step=RungeKutta(_rates, longest=5.0),
    output=_output,
    initial_state=(21.0, 21.0, 21.0, 21.0),
    inputs=(Signal("Q1", "%", 0.0, 100.0), Signal("Q2", "%", 0.0, 100.0)),
    outputs=(Signal("T1", "°C", 15.0, 60.0), Signal("T2", "°C", 15.0, 60.0)),
    period=10.0,
    process_noise=0.05 * np.eye(4, 2),
    measurement_noise=0.075 * np.eye(2),  # uniform, with the package's standard deviation of 0.043 °C
    resolution=0.3223,
    parameters={"ambient": 21.0},
)
