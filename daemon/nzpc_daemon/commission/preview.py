"""What the user can expect: the real controller on the rough model, from rest to the set-points."""

from dataclasses import dataclass

import numpy as np

from nzpc import Controller
from nzpc.arrays import Array
from nzpc_daemon.commission.survey import Survey

_SCALES = 5
_TICKS = 60, 1500
SETTLED = 0.02  # of the way to the set-point


@dataclass(frozen=True, eq=False)
class Preview:
    time: Array
    y: Array  # (ticks, n_y), without the noise that the controller saw
    u: Array
    settles: float | None  # seconds until every sensor stays near its set-point

    @classmethod
    def of(cls, controller: Controller, survey: Survey, scale: float, period: float) -> "Preview":
        ticks, rng = int(np.clip(_SCALES * scale / period, *_TICKS)), np.random.default_rng(0)
        time = np.arange(ticks + 1, dtype=float) * period
        steps, drives = survey.steps(time), survey.traces[0].drives[0]
        held = np.array([i.safe_value for i in controller.settings.inputs], dtype=float)
        y, u = np.tile(np.median(survey.y[:8], axis=0), (ticks + 1, 1)), np.empty((ticks + 1, len(held)))
        for k in range(ticks + 1):
            reading = y[k] + survey.noise * rng.standard_normal(len(survey.noise))
            u[k] = controller.step(reading, drives[len(held) :] if len(drives) > len(held) else None).u
            y[k:] += steps[: ticks + 1 - k] @ (u[k] - held)
            held = u[k]
        near = np.maximum(
            SETTLED * np.abs(survey.setpoints - y[0]), np.maximum(2 * survey.noise, 0.005 * survey.travel)
        )
        if any(i.switched for i in controller.settings.inputs):  # apart from the ripple
            near += np.ptp(y[-ticks // 4 :], axis=0) / 2
        last = np.flatnonzero((np.abs(y - survey.setpoints) > near).any(axis=1)).max(initial=-1)
        return cls(time, y, u, float(time[last + 1]) if last < 0.9 * ticks else None)
