"""What the user can expect: the controller on its own model, from the first readings to the set-points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nzpc import Controller, Episode, Settings, Targets
from nzpc.arrays import Array
from nzpc.experiment.survey import Survey

_MOST_TICKS = 3000
_SETTLED = 0.02  # of the way to the set-point


@dataclass(frozen=True, eq=False)
class Preview:
    time: Array
    y: Array  # (ticks, n_y)
    u: Array
    setpoints: Array  # of each sensor, the one that is furthest from where it began
    settles: float | None  # seconds until every sensor stays near its set-point

    @classmethod
    def of(cls, settings: Settings, episodes: Sequence[Episode], survey: Survey, period: float) -> "Preview":
        """Each reading is the centre of the tube that was predicted for it. A relay is shown by its mean."""
        means = [
            replace(i, levels=None, min_hold=1, min_off=None, safe=i.safe_value) if i.switched else i
            for i in settings.inputs
        ]
        controller = Controller(replace(settings, inputs=means), episodes)
        start, ends, d = (
            survey.y[0],
            survey.terms.setpoints,
            survey.traces[0].drives[0, len(survey.terms.safe) :],
        )
        setpoints = np.where(ends[1] - start > start - ends[0], ends[1], ends[0])
        near = _SETTLED * np.fmax(np.abs(setpoints - start), survey.spans / 4)
        y, u, targets, last = [start], list[Array](), Targets(setpoints), -1  # the last tick that was off
        while len(u) < min(max(2 * last, 3 * controller.settings.horizon), _MOST_TICKS):
            result = controller.step(y[-1], d if len(d) else None, targets=targets)
            last = len(u) if (np.abs(y[-1] - setpoints) > near).any() else last
            y.append(result.tube.centre[0] if result.tube else y[-1])
            u.append(result.u)
        settles = (last + 1) * period if last < 0.9 * len(u) else None
        return cls(period * np.arange(len(u), dtype=float), np.array(y[:-1]), np.array(u), setpoints, settles)
