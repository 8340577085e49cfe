"""Constraint tightening: from the limits and the tube to bounds on the prediction p.

At step k the tube is a zonotope with four generators for each output:

    Z(k) = ⟨p(k) + ending(k)/2,  [noise·growth₀(k) | recent·growth(k) | γ·(p(k) − y) | ending(k)/2]⟩

Its support is inside a limit if p moves towards that by at most (distance − the other generators)/(1 + γ).
So a width that depends on the plan still gives plain bounds, and a limit is approached in shrinking steps.
"""

import numpy as np

from nzpc.arrays import INWARDS, Array
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.model import tuning
from nzpc.model.observer import ending_response
from nzpc.mpc.grid import Grid
from nzpc.mpc.references import References
from nzpc.mpc.solver import FAR

_SPARE = (1 + tuning.CLEARANCE) / 2  # the bounds lie between the tube and the aim, to absorb the slack


class Tightening:
    """At each tick, `tighten` comes first.

    Arrays over the outputs run point by point of the grid. Two rows are the lower and the upper side.
    """

    def __init__(self, learner: AdaptiveLearner, grid: Grid) -> None:
        found, timing, n_y, n_u = learner.calibration, learner.timing, len(learner.y), len(learner.u)
        self._learner, self._n_y = learner, n_y
        self._each_output = each = np.tile(np.arange(n_y), len(grid.points))
        self.at_points = np.repeat(np.minimum(grid.points, grid.horizon - 1) * n_y, n_y) + each
        self._gain_error = found.gain_error.take(each)
        self._inwards = INWARDS * np.ones(len(each))
        self._shrinking = np.abs(self._inwards) / (1 + _SPARE * self._gain_error)

        # Errors grow until feedback can answer them. For noise that is at once, and no faster than a random
        # walk. An error that lasts takes the loop a whole response.
        soon, later = (
            np.minimum(grid.points[:, None], np.add(timing.firm_delays, ticks)).ravel()
            for ticks in (np.rint(timing.stretches).astype(int), timing.responses)
        )
        self.noise_growth = np.minimum(found.growth[soon, each], np.sqrt(soon + 1))
        self.growth = found.growth[later, each]
        ended = np.rint(tuning.ENDING_SPEED * later).astype(int)
        self._ending = ending_response(learner.model, ended.max() + 1)[ended, each]

        unsure = found.per_motion[:, None] + tuning.CURVE_ERROR * learner.model.bends[:, :n_u]
        per_move = unsure * found.speeds[:, :n_u] + 1 / FAR
        # An error in an inverse response builds up for as long as that lasts, however short the period is.
        steps = learner.model.step_response(grid.steps)[..., :n_u]
        lasts = (steps * steps[-1] < 0).sum(axis=0)
        dips, rises = (per_move * (1 + lasts * (sign * steps[-1] > 0)) for sign in (1, -1))  # after a move up
        self._per_move = np.array([np.vstack([rises, dips]).T, np.vstack([dips, rises]).T])
        self._first_point = np.r_[:n_y, len(each) : len(each) + n_y]  # on either side
        arrives = grid.points[:, None] == timing.delays
        self.first_error = (arrives[..., None] * per_move).reshape(-1, n_u)
        last = np.searchsorted(grid.points, timing.delays).take(each) - 1  # within the dead time
        self._delayed, self._committed = last >= 0, last * n_y + each
        self._each_size = (
            each * 5 + np.arange(5)[:, None]
        )  # of the five that `tighten` spreads over the points
        self._last_point = each + len(each) - n_y

    def retarget(self, references: References) -> None:
        """Past the horizon, its last row holds."""
        self._setpoint = references.setpoint.take(self.at_points)
        self.limits = references.y_limits.take(self.at_points, axis=1)
        # A limit that tightens further ahead is no surprise, so it is to be met in full.
        tighter = INWARDS * (self.limits - self.limits.take(self._each_output, axis=1)) > 0
        self.announced = tighter if tighter.any() else None
        self._narrowest = np.minimum.reduce(self.limits[1] - self.limits[0])

    def tighten(self, now: Array, ripple: list[float], free: Array) -> tuple[Array, Array]:
        """The bounds on the prediction, and its aim. `free` is z while the inputs are held."""
        learner, n_y, g = self._learner, self._n_y, self._learner.model.g
        each = zip(now.tolist(), learner.residuals, ripple, strict=True)
        sizes = [(y, r.noise, r.recent, max(r.recent, tuning.MOST_RECENT), more) for y, r, more in each]
        y, at_rest, recent, most, switching = np.array(sizes).take(self._each_size)
        noise, recent = at_rest * self.noise_growth + switching, np.minimum(recent * self.growth, most)
        ending = self._ending.dot(learner.observer.recent)
        if g.of:
            ending = g.undo(g.apply(now) + ending.reshape(-1, n_y)).ravel() - y
        chance = at_rest * self.growth  # so much of it may be the noise's doing
        ending -= np.minimum(np.maximum(ending, -chance), chance)
        self._distance = self._inwards * (y - self.limits)
        self.y, self.noise, self.recent, self.ending = y, noise, recent, ending

        # Recent errors can use up all the room to a limit, and so halt an approach, but they never push back.
        room = self._distance + np.minimum(self._inwards * ending, 0.0) - _SPARE * noise
        halted = np.maximum(room - recent, 0.0) * self._shrinking
        if any(learner.timing.delays) or not learner.settled:
            coming = INWARDS * (y - g.undo(free.reshape(-1, n_y)).ravel())
            # What a dead time still holds is past halting. Just after a start, so is all that the rig does.
            if learner.settled:
                coming = coming.take(self._committed, axis=1) * self._delayed
            halted = np.maximum(halted, coming)
        if self.announced is not None:
            needed = (room + (_SPARE - 1) / 2 * noise - recent) / (1 - self._gain_error)
            halted = np.where(self.announced, np.minimum(halted, needed), halted)

        clearance = tuning.CLEARANCE * noise.take(self._last_point)
        bounds, aims = y - self._inwards * np.minimum(room, halted), self.limits + INWARDS * clearance
        aims_cross = 2 * max(clearance[:n_y].tolist()) > self._narrowest
        if aims_cross or np.maximum.reduce(bounds[0] - bounds[1]) > 0:
            for pair in (aims, bounds):  # where the two sides cross, the middle is the best place
                pair[:] = np.where(pair[0] > pair[1], pair.mean(axis=0), pair)
        return bounds, np.minimum(np.maximum(self._setpoint, aims[0]), aims[1])

    def largest_moves(self) -> Array:
        """(2, n_u): down and up. A move may at first act otherwise, so near a limit it is made in parts."""
        rooms = np.maximum(np.abs(self._distance) - self.noise, self.noise).take(self._first_point)
        return np.minimum.reduce(rooms / self._per_move, axis=2)

    def tube(self, predicted: Array, first_move: Array) -> tuple[Array, Array]:
        """The centre of Z, and the half-width of its interval hull."""
        recent, half = np.maximum(self.recent, self.first_error.dot(np.abs(first_move))), self.ending / 2
        return predicted + half, self.noise + recent + self._gain_error * np.abs(predicted - self.y) + np.abs(
            half
        )
