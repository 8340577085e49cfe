"""What a controller makes of its offline data, in the rig's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.learners.predictor import Predictor
from nzpc.settings import Settings, SettingsError

_SLOWEST_POLE = 0.9995  # a model with a slower one is taken not to settle


@dataclass(frozen=True, eq=False)
class Description:
    """The fit over all the data. A *drive* is an input or a disturbance; the inputs come first."""

    order: int
    delays: tuple[int, ...]  # each drive's dead time, in ticks
    samples: int  # in memory
    excitation: Array  # (drives,): under 1 is too poor, and 0 is a drive that never moved
    step_response: Array  # (N, n_y, drives): the outputs after a unit step of each drive
    steady_gain: Array  # (n_y, drives): NaN if the model does not settle
    authority: float  # what the inputs can do within the horizon, in standard deviations of the noise


def describe(settings: Settings, episodes: Sequence[Episode]) -> Description:
    if settings.method == "rmpc-zono":
        raise SettingsError("method", '"rmpc-zono" knows the equations, and learns nothing from data')
    predictor = Predictor(settings, episodes)
    learner, scaling = predictor.learner, predictor.scaling
    structure, theta = learner.structure, learner.typical_model()
    n_y, order, delays = structure.n_y, structure.order, np.array(structure.delays)
    lagged = theta[:, : order * n_y]
    driven = theta[:, structure.drives].reshape(n_y, len(delays), order)

    past, response = np.zeros((order * n_y, len(delays))), []
    for k in range(settings.horizon):
        arrived = delays[:, None] + np.arange(order) <= k
        response.append(lagged @ past + (driven * arrived).sum(axis=2))
        past = np.vstack([response[-1], past[:-n_y]])

    poles = np.linalg.eigvals(np.vstack([lagged, np.eye(order * n_y)[:-n_y]]))
    gain = np.full((n_y, len(delays)), np.nan)
    if np.abs(poles).max() < _SLOWEST_POLE:
        gain = np.linalg.solve(np.eye(n_y) - lagged.reshape(n_y, order, n_y).sum(axis=1), driven.sum(axis=2))

    moved = np.ptp(np.vstack([np.hstack([e.u, e.d]) for e in episodes]), axis=0) > 0
    units = scaling.y.size[:, None] / np.r_[scaling.u.size, scaling.d.size] * moved
    return Description(
        order,
        structure.delays,
        learner.samples,
        learner.excitation() * moved,
        response * units,
        gain * units,
        predictor.authority,
    )
