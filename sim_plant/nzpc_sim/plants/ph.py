"""The pH neutralisation of Henson and Seborg (IEEE Transactions on Control Systems Technology, 1994).

Acid, buffer and base flow into a stirred tank of constant volume. The state is the two reaction invariants,
in mol/L. The gain from the base flow is about fifteen times as high near pH 8.3 as near pH 6.3.
"""

from collections.abc import Sequence

import numpy as np

from nzpc_sim.integrate import RungeKutta
from nzpc_sim.plant import Array, Model, Parameters, Signal

VOLUME = 2900.0  # mL
CHARGE = 3e-3, -3e-2, -3.05e-3  # the first invariant of the acid, the buffer and the base
CARBONATE = 0.0, 3e-2, 5e-5  # the second
PK1, PK2 = 6.35, 10.25


def _rates(x: Sequence[float], u: Sequence[float], parameters: Parameters) -> Sequence[float]:
    flows = parameters["acid"], parameters["buffer"], max(u[0], 0.0)
    return [
        sum(flow * (feed - held) for flow, feed in zip(flows, feeds, strict=True)) / VOLUME
        for held, feeds in zip(x, (CHARGE, CARBONATE), strict=True)
    ]


def _output(x: Array, parameters: Parameters) -> Array:
    """The root of the charge balance, which rises with pH, by bisection."""
    charge, carbonate = x.tolist()
    low, high = 0.0, 14.0
    for _ in range(30):
        ph = (low + high) / 2
        second = 10 ** (ph - PK2)
        balance = (
            charge
            + 10 ** (ph - 14)
            - 10**-ph
            + carbonate * (1 + 2 * second) / (1 + 10 ** (PK1 - ph) + second)
        )
        low, high = (low, ph) if balance > 0 else (ph, high)
    return np.array([(low + high) / 2])


MODEL = Model(
    step=RungeKutta(_rates, longest=10.0),
    output=_output,
    initial_state=(-4.32e-4, 5.28e-4),
    inputs=(Signal("base", "mL/s", 12.0, 18.0),),
    outputs=(Signal("pH", "", 5.0, 9.0),),
    period=10.0,
    process_noise=[[2e-7], [0.0]],
    measurement_noise=[[0.01]],
    parameters={"acid": 16.6, "buffer": 0.55},  # mL/s
)
