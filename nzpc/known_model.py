"""Reachability for a plant whose equations are known: the paper's model-based sets."""

import itertools
from collections.abc import Sequence

import numpy as np

from nzpc.arrays import Array
from nzpc.sets import Zonotope
from nzpc.settings import Assumptions, Dynamics

_MOST_PROBES = 256
_MARGIN = 1.1


def linearise(dynamics: Dynamics, x: Array, u: Array) -> tuple[Array, Array]:
    """f(x, u) and the Jacobian [A B], by central differences."""
    point, n_x = np.r_[x, u], len(x)
    columns = []
    for nudge in np.diag(1e-6 * np.maximum(np.abs(point), 1.0)):
        above, below = point + nudge, point - nudge
        rise = dynamics(above[:n_x], above[n_x:]) - dynamics(below[:n_x], below[n_x:])
        columns.append(rise / (2 * nudge.sum()))
    return dynamics(x, u), np.column_stack(columns)


def linearisation_error(dynamics: Dynamics, x: Array, u: Array, lower: Array, upper: Array) -> Zonotope:
    """A box around f minus its linearisation at (x, u), for (x, u) within [lower, upper].

    It is the largest error at the corners and the face centres, with a margin for what lies between them.
    That serves for a smooth f on a small box, but is no proof.
    """
    value, jacobian = linearise(dynamics, x, u)
    size, n_x = len(lower), len(x)
    if 2**size <= _MOST_PROBES:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=size)))
    else:
        corners = np.random.default_rng(0).choice([-1.0, 1.0], (_MOST_PROBES, size))
    probes = (upper + lower) / 2 + np.vstack([corners, np.eye(size), -np.eye(size)]) * (upper - lower) / 2
    errors = (
        np.array([dynamics(p[:n_x], p[n_x:]) for p in probes]) - value - (probes - np.r_[x, u]) @ jacobian.T
    )
    return Zonotope.box(np.zeros(n_x), _MARGIN * np.abs(errors).max(axis=0))


def model_reachable_sets(
    dynamics: Dynamics, states: Zonotope, inputs: Sequence[Zonotope], assumptions: Assumptions
) -> tuple[Zonotope, ...]:
    """The output sets that follow the initial `states`, linearising anew at the centre of each step."""
    sets = []
    for u in inputs:
        both = states.cartesian(u)
        value, jacobian = linearise(dynamics, states.centre, u.centre)
        error = linearisation_error(dynamics, states.centre, u.centre, *both.interval())
        states = jacobian @ (both - both.centre) + value + error + assumptions.process_noise
        sets.append(assumptions.output_matrix @ states + assumptions.measurement_noise)
    return tuple(sets)
