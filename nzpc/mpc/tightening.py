"""Constraint tightening: from the limits and the tube to bounds on the tube's centre.

With half-width = w + γ·|centre − y|, the tube is inside a limit if the centre moves towards it by at most
(distance − w)/(1 + γ). So a width that depends on the plan still gives plain bounds on the centre, and a
limit is approached in shrinking steps.
"""

import numpy as np

from nzpc.arrays import INWARDS, Array
from nzpc.learners.adaptive.learner import AdaptiveLearner
from nzpc.model import tuning
from nzpc.mpc.grid import Grid
from nzpc.mpc.references import References
from nzpc.mpc.solver import FAR

_SPARE = (1 + tuning.CLEARANCE) / 2  # the bounds lie between the tube and the aim, to absorb the slack


class Tightening:
    """At each tick, `tighten` comes first.

    Arrays over the outputs run point by point of the grid. Two rows are the lower and the upper side.
    """

    def __init__(self, learner: AdaptiveLearner, grid: Grid) -> None:
        found, n_y, n_u = learner.calibration, len(learner.y), len(learner.u)
        self._learner, self._n_y = learner, n_y
        self._each_output = each = np.tile(np.arange(n_y), len(grid.points))
        self.at_points = np.repeat(np.minimum(grid.points, grid.horizon - 1) * n_y, n_y) + each
        self._gain_error = found.gain_error.take(each)
        self._shrinking = 1 / (1 + _SPARE * self._gain_error)
        self._spread = _spreading(learner, grid.points)

        unsure = found.per_motion[:, None] + tuning.CURVE_DOUBT * learner.model.bends[:, :n_u]
        per_move = unsure * found.speeds[:, :n_u] + 1 / FAR
        # An error in an inverse response builds up for as long as that lasts, however short the period is.
        steps = learner.model.step_response(grid.steps)[..., :n_u]
        lasts = (steps * steps[-1] < 0).sum(axis=0)
        dips, rises = (per_move * (1 + lasts * (sign * steps[-1] > 0)) for sign in (1, -1))  # after a move up
        self._per_move = np.array([np.vstack([rises, dips]).T, np.vstack([dips, rises]).T])
        self._first_point = np.r_[:n_y, len(each) : len(each) + n_y]  # on either side
        arrives = grid.points[:, None] == learner.timing.delays
        self._first_error = (arrives[..., None] * per_move).reshape(-1, n_u)
        last = np.searchsorted(grid.points, learner.timing.delays).take(each) - 1  # within the dead time
        self._delayed, self._committed = last >= 0, last * n_y + each

    def retarget(self, references: References) -> None:
        """Past the horizon, its last row holds."""
        self._setpoint = references.setpoint.take(self.at_points)
        self.limits = references.y_limits.take(self.at_points, axis=1)
        # A limit that tightens further ahead is no surprise, so it is to be met in full.
        tighter = INWARDS * (self.limits - self.limits.take(self._each_output, axis=1)) > 0
        self.announced = tighter if tighter.any() else None
        self._narrowest = np.minimum.reduce(self.limits[1] - self.limits[0])

    def tighten(self, now: Array, ripple: list[float], free: Array) -> tuple[Array, Array]:
        """The bounds on the centre, and its aim. `free` is z while the inputs are held."""
        learner, n_y = self._learner, self._n_y
        sizes = zip(now.tolist(), learner.residuals, ripple, strict=True)
        flat = [size for y, r, extra in sizes for size in (y, r.rest, r.width - r.rest, extra)]
        y, rest, doubt, back_off, clearance = self._spread.dot(flat).reshape(5, -1)
        doubt = np.minimum(doubt, np.maximum(doubt[:n_y], tuning.MOST_DOUBT).take(self._each_output))
        distance = INWARDS * (y - self.limits)
        self._y, self._rest, self._doubt, self._distance = y, rest, doubt, distance

        # Doubt can use up all the room to a limit, and so halts an approach, but it never pushes back.
        room = distance - back_off
        halted = np.maximum(room - doubt, 0.0) * self._shrinking
        if any(learner.timing.delays) or not learner.settled:
            coming = INWARDS * (y - learner.model.g.undo(free.reshape(-1, n_y)).ravel())
            # What a dead time still holds is past halting. Just after a start, so is all that the rig does.
            if learner.settled:
                coming = coming.take(self._committed, axis=1) * self._delayed
            halted = np.maximum(halted, coming)
        room = np.minimum(room, halted)
        if self.announced is not None:
            needed = (distance - (rest + back_off) / 2 - doubt) / (1 - self._gain_error)
            room = np.where(self.announced, np.minimum(room, needed), room)

        bounds, aims = y - INWARDS * room, self.limits + INWARDS * clearance
        aims_cross = 2 * max(clearance[:n_y].tolist()) > self._narrowest
        if aims_cross or np.maximum.reduce(bounds[0] - bounds[1]) > 0:
            for pair in (aims, bounds):  # where the two sides cross, the middle is the best place
                pair[:] = np.where(pair[0] > pair[1], pair.mean(axis=0), pair)
        return bounds, np.minimum(np.maximum(self._setpoint, aims[0]), aims[1])

    def largest_moves(self) -> Array:
        """(2, n_u): down and up. A move may at first act otherwise, so near a limit it is made in parts."""
        rooms = np.maximum(np.abs(self._distance) - self._rest, self._rest).take(self._first_point)
        return np.minimum.reduce(rooms / self._per_move, axis=2)

    def half_width(self, centre: Array, first_move: Array) -> Array:
        doubt = np.maximum(self._doubt, self._first_error.dot(np.abs(first_move)))
        return self._rest + doubt + self._gain_error * np.abs(centre - self._y)


def _spreading(learner: AdaptiveLearner, points: Array) -> Array:
    """From each output's [y, rest, doubt, ripple] to the rows that `tighten` unpacks."""
    timing, n_y = learner.timing, len(learner.y)
    # Errors grow until feedback can answer them. At rest that is at once, and no faster than a random
    # walk. An error that lasts, as in motion, takes the loop a whole response.
    soon, later = (
        np.minimum(points[:, None], np.add(timing.firm_delays, ticks))
        for ticks in (round(timing.stretch), timing.response)
    )
    at_rest, growth = (np.take_along_axis(learner.calibration.growth, at, axis=0) for at in (soon, later))
    at_rest = np.minimum(at_rest, np.sqrt(soon + 1))
    y, rest, doubt, ripple = np.eye(4)[:, None, None]
    calm = rest * at_rest[..., None] + ripple
    rows = y, calm, doubt * growth[..., None], _SPARE * calm, tuning.CLEARANCE * calm[-1]
    factors = np.array(np.broadcast_arrays(*rows))
    return np.einsum("rkis,ij->rkijs", factors, np.eye(n_y)).reshape(-1, 4 * n_y)
