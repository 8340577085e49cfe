"""Constraint tightening: from the limits and the tube to bounds on the prediction p.

At step k the tube is a zonotope with four generators for each output:

    Z(k) = ⟨p(k) + ending(k)/2,  [noise·growth₀(k) | recent·growth(k) | γ·(p(k) − y) | ending(k)/2]⟩

Its support is inside a limit if p moves towards that by at most (distance − the other generators)/(1 + γ).
So a width that depends on the plan still gives plain bounds, and a limit is approached in shrinking steps.
"""

import numpy as np

from nzpc.arrays import HALF, INWARDS, ONE, ZERO, Array, least
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.model import tuning
from nzpc.model.observer import ending_response
from nzpc.mpc.grid import Grid
from nzpc.mpc.solver import FAR

_SPARE = np.array((1 + tuning.CLEARANCE) / 2)  # between the tube and the aim, to absorb the slack
_MOST_RECENT = np.array(tuning.MOST_RECENT)


class Tightening:
    """At each tick, `update` comes first.

    Arrays over the outputs run point by point of the grid. Two rows are the lower and the upper side.
    """

    def __init__(self, learner: AdaptiveLearner, grid: Grid) -> None:
        found, timing, n_y, n_u = learner.calibration, learner.timing, len(learner.y), len(learner.u)
        self._learner, self._n_y = learner, n_y
        self._each_output = each = np.tile(np.arange(n_y), len(grid.points))
        self.at_points = np.repeat(np.minimum(grid.points, grid.horizon - 1) * n_y, n_y) + each
        self._gain_error = found.gain_error[each]

        # Errors grow until feedback can answer them. For noise that is at once, and no faster than a random
        # walk. An error that lasts takes the loop a whole response.
        soon, later = (
            np.minimum(grid.points[:, None], np.add(timing.firm_delays, ticks)).ravel()
            for ticks in (np.rint(timing.stretches).astype(int), timing.responses)
        )
        growth, of_noise = found.growth[later, each], np.minimum(found.growth[soon, each], np.sqrt(soon + 1))
        # What grows with the learner's `noise` or its `recent` errors, and by how much.
        rows = (
            (each, of_noise),
            (each, growth),  # so much of an ending load may be the noise's doing
            (each, tuning.CLEARANCE * of_noise[-n_y:][each]),
            (n_y + each, np.ones(len(each))),
            (n_y + each, np.minimum(growth, tuning.RECENT_GROWTH)),
        )
        self._each_width = np.array([places for places, _ in rows])
        self._growths = np.array([factors for _, factors in rows])
        self._grown: Array = np.zeros(self._growths.shape)
        views: list[Array] = list(self._grown)
        self.noise, self._chance, self._clearance, self._recent_now, self._recent_later = views
        ended = np.rint(tuning.ENDING_SPEED * later).astype(int)
        self._ending = ending_response(learner.model, ended.max() + 1)[ended, each]
        last = np.searchsorted(grid.points, timing.delays)[each] - 1  # within the dead time
        self._delayed, self._committed = last >= 0, last * n_y + each

        unsure = found.per_motion[:, None] + tuning.CURVE_ERROR * learner.model.bends[:, :n_u]
        per_move = unsure * found.speeds[:, :n_u] + 1 / FAR
        arrives = grid.points[:, None] == timing.delays
        self.first_error = (arrives[..., None] * per_move).reshape(-1, n_u)
        # An error in an inverse response builds up for as long as that lasts, however short the period is.
        steps = learner.model.step_response(grid.steps)[..., :n_u]
        lasts = (steps * steps[-1] < 0).sum(axis=0)
        dips, rises = (per_move * (1 + lasts * (sign * steps[-1] > 0)) for sign in (1, -1))  # after a move up
        # By the way of a move, its input, the side of a limit and its output.
        self._per_move = np.ravel([np.vstack([rises, dips]).T, np.vstack([dips, rises]).T])
        self._first_point, self._each_move = np.tile(np.arange(n_y), 4 * n_u), 2 * n_y * np.arange(2 * n_u)

    def aim(self, setpoint: Array) -> None:
        """Past the horizon, its last row holds. So it is with `limit`."""
        self._setpoint = setpoint[self.at_points]

    def limit(self, y_limits: Array) -> None:
        self.limits = self._lower, self._upper = y_limits.take(self.at_points, axis=1)
        self._half_span = (self._upper - self._lower) / 2
        self._first_limits = np.resize(self.limits[:, : self._n_y], len(self._per_move))
        # A limit that tightens further ahead is no surprise, so it is to be met in full.
        tighter = INWARDS * (self.limits - self.limits.take(self._each_output, axis=1)) > 0
        self.announced = tighter if tighter.any() else None

    def update(self, now: Array, ripple: Array | None) -> Array:
        """Size the generators that do not depend on the plan. Returns the aim."""
        learner, each, observer = self._learner, self._each_output, self._learner.observer
        np.multiply(learner.widths[self._each_width], self._growths, self._grown)
        if ripple is not None:
            self.noise += ripple[each]
            self._clearance += tuning.CLEARANCE * ripple[each]
        self.y = now[each]
        self.recent = np.minimum(self._recent_later, np.maximum(self._recent_now, _MOST_RECENT))
        ending = self._ending.dot(observer.recent())
        if (g := observer.model.g).of:
            ending = g.undo_rows(g.apply(now)[each] + ending, self._n_y) - self.y
        self.ending = np.minimum(np.maximum(ZERO, ending - self._chance), ending + self._chance)
        clearance = np.minimum(self._clearance, self._half_span)
        return np.minimum(np.maximum(self._setpoint, self._lower + clearance), self._upper - clearance)

    def bounds(self, free: Array) -> Array:
        """On the prediction. `free` is z while the inputs are held."""
        learner, y, noise, recent = self._learner, self.y, self.noise, self.recent
        room = INWARDS * (y - self.limits) + np.minimum(INWARDS * self.ending, ZERO) - _SPARE * noise
        # Recent errors can use up all the room to a limit, and so halt an approach. They push back only as
        # far as the readings run ahead of the prediction, towards that limit.
        lead = np.array([residuals.lead for residuals in learner.residuals])[self._each_output]
        back = np.minimum(INWARDS * lead, ZERO)
        halted = np.maximum((room - recent) / (ONE + _SPARE * self._gain_error), back)
        if any(learner.timing.delays) or not learner.settled:
            coming = y - learner.model.g.undo_rows(free, self._n_y)
            # What a dead time still holds is past halting. Just after a start, so is all that the rig does.
            if learner.settled:
                coming = coming[self._committed] * self._delayed
            halted = np.maximum(halted, INWARDS * coming + back)
        if self.announced is not None:
            needed = (room + (_SPARE - 1) / 2 * noise - recent) / (1 - self._gain_error)
            halted = np.where(self.announced, np.minimum(halted, needed), halted)
        bounds = y - INWARDS * np.minimum(room + back, halted)
        # Where the two sides cross, the middle is the best place.
        middle = (bounds[0] + bounds[1]) * HALF
        bounds[0], bounds[1] = np.minimum(bounds[0], middle), np.maximum(bounds[1], middle)
        return bounds

    def largest_moves(self) -> Array:
        """Each input's down, and then up. A move may at first act otherwise, so near a limit it is split."""
        noise = self.noise[self._first_point]
        distance = np.abs(self.y[self._first_point] - self._first_limits)
        return np.minimum.reduceat(np.maximum(distance - noise, noise) / self._per_move, self._each_move)

    def tube(self, predicted: Array, first_move: Array) -> tuple[Array, Array, bool]:
        """The centre of Z, the half-width of its interval hull, and whether that is *clear* of the limits.

        A prediction whose tube is clear is within its `bounds`.
        """
        recent, half = np.maximum(self.recent, self.first_error.dot(np.abs(first_move))), self.ending * HALF
        half_width = self.noise + recent + self._gain_error * np.abs(predicted - self.y) + np.abs(half)
        centre = predicted + half
        room = np.minimum(centre - self._lower, self._upper - centre)
        return centre, half_width, least(room - _SPARE * half_width) >= 0
