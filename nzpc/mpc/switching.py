"""Relays and stepped actuators: the plan is for their mean, and the tube makes room for their ripple."""

import numpy as np

from nzpc.arrays import Array
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.model import tuning
from nzpc.model.scaling import Scale
from nzpc.mpc.modulator import Modulator, largest_switch
from nzpc.settings import Settings


class Switching:
    """`ripple` is the part of the observer's `known` that comes from the levels taken less the inputs wanted.

    The modulator pays that back by itself, so the planner must not see it. It fades slowly, so that whatever
    is never paid back does reach the planner.
    """

    def __init__(self, settings: Settings, scale: Scale, learner: AdaptiveLearner) -> None:
        self._learner, self._scale, self._modulator = learner, scale, Modulator(settings)
        model, n_u = learner.model, len(settings.inputs)
        holds = np.array([i.longest_hold for i in settings.inputs])
        self._fade = 1 - 1 / (tuning.RIPPLE_MEMORY * learner.timing.response)
        self.ripple = np.zeros_like(learner.observer.known)
        self._drives = self.ripple[model.n_states : -model.n_y].reshape(model.B.shape[1:])

        # At most half a switch is owed for a hold. That times the impulse response's swing is the ripple.
        switches = np.array([largest_switch(i) for i in settings.inputs]) / scale.size
        steps = model.step_response(learner.timing.look_ahead)[..., :n_u]
        swing = np.abs(np.diff(steps, 2, axis=0, prepend=np.zeros_like(steps[:2]))).sum(axis=0) / 2
        speeds = learner.calibration.speeds[:, :n_u]
        swing = swing.clip(speeds, 2 * speeds)  # ringing seldom adds up
        self._expected = np.minimum(swing * holds / 2, np.abs(steps).max(axis=0)) @ switches
        self._seen = np.zeros(model.n_y)

    def advance(self, u: Array) -> None:
        """A tick has passed with the inputs `u`, in the rig's units."""
        model, wanted = self._learner.model, self._modulator.took(u)
        taken, meant = model.f.apply(self._scale.apply(np.array([u, wanted])))
        self._drives[0, : len(u)] = taken - meant
        self.ripple[: model.n_states] = self._fade * model.transition.dot(self.ripple[: -model.n_y])
        self._drives[1:] = self._drives[:-1]
        np.maximum(self._seen * self._fade, np.abs(self.ripple[: model.n_y]), out=self._seen)

    def half_width(self, z: Array) -> Array:
        """Of the ripple in y, around the outputs `z`."""
        g, size = self._learner.model.g, tuning.HULL_MARGIN * np.maximum(self._expected, self._seen)
        return np.abs(g.undo(np.array([z - size, z + size])) - g.undo(z)).max(axis=0)

    def realise(self, plan: Array, u_min: Array, u_max: Array) -> Array:
        """The levels for each row of a plan, in the rig's units."""
        modulator, limits = self._modulator, np.stack([u_min, u_max], axis=1)
        rows = [modulator.choose(plan[0], limits[0])]
        present = modulator.state.copy()
        for wanted, within in zip(plan[1:], limits[1:], strict=True):
            modulator.took(rows[-1])
            rows.append(modulator.choose(wanted, within))
        modulator.state[:] = present
        return np.array(rows)

    def restart(self) -> None:
        self._modulator.restart()
        self.ripple[:] = self._seen[:] = 0.0

    def arrays(self) -> dict[str, Array]:
        """Its state, as the arrays themselves."""
        return {"ripple": self.ripple, "ripple_seen": self._seen, "modulator": self._modulator.state}
