"""What a controller makes of its offline data, in the rig's units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.learners.predictor import Predictor
from nzpc.mpc.methods import build
from nzpc.settings import Settings, SettingsError


@dataclass(frozen=True, eq=False)
class Description:
    """The fit over all the data. A *drive* is an input or a disturbance; the inputs come first."""

    order: int
    delays: tuple[int, ...]  # each drive's dead time, in ticks
    samples: int  # in memory
    excitation: Array  # (drives,): under 1 is too poor, and 0 is a drive that never moved
    step_response: Array  # (N, n_y, drives): the outputs after a unit step of each drive
    steady_gain: Array  # (n_y, drives): NaN if the model does not settle
    authority: float  # what the inputs can do within the look-ahead, in standard deviations of the noise
    slew_rates: Mapping[int, float] = field(default_factory=dict)  # per tick, of inputs that lag a command
    evidence: Array | None = None  # (drives,): in chi-squared, that each has any effect at all
    flow: str | None = None  # the disturbance that paces the rig; all else is then as at its highest


def describe(settings: Settings, episodes: Sequence[Episode]) -> Description:
    if settings.method == "rmpc-zono":
        raise SettingsError("method", '"rmpc-zono" knows the equations, and learns nothing from data')
    return described(build(settings, episodes)[0], episodes, settings.horizon)


def described(predictor: Predictor, episodes: Sequence[Episode], steps: int) -> Description:
    learner, scaling = predictor.learner, predictor.scaling
    moved = np.ptp(np.vstack([np.hstack([e.u, e.d]) for e in episodes]), axis=0) > 0
    units = scaling.y.size[:, None] / np.r_[scaling.u.size, scaling.d.size] * moved
    return Description(
        learner.order,
        learner.delays,
        learner.samples,
        learner.excitation() * moved,
        learner.step_response(steps) * units,
        learner.steady_gain() * units,
        predictor.authority,
        {i: float(rate * scaling.u.size[i]) for i, rate in learner.slew_rates.items()},
        learner.evidence(),
        predictor.flow,
    )
