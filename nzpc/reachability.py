"""Lemma 1 and Algorithm 1 of the paper, line by line on zonotopes.

The controller runs a faster form of the same algorithm (`nzpc.learners.paper`), which is tested against this.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked
from nzpc.episode import Episode, pairs
from nzpc.epsilon import epsilon_half_width
from nzpc.sets import Zonotope
from nzpc.settings import Assumptions


@dataclass(frozen=True, eq=False)
class Reachability:
    """What Algorithm 1 computes."""

    model: Array  # M̂, (n_y, 1 + n_x + n_u)
    remainder: Zonotope  # Z_L
    epsilon: Zonotope  # Z_eps
    sets: tuple[Zonotope, ...]  # the output sets after 1, 2, ... steps


def consistent_states(outputs: Zonotope | ArrayLike, assumptions: Assumptions) -> Zonotope:
    """Lemma 1: a set around every state that can give one of `outputs`."""
    H = assumptions.output_matrix
    inverse = np.linalg.pinv(H)
    n_y, n_x = H.shape
    seen = inverse @ (-assumptions.measurement_noise + outputs)
    if n_y == n_x:
        return seen
    return seen + Zonotope(np.zeros(n_x), assumptions.eta * (np.eye(n_x) - inverse @ H))


def reachable_sets(
    episodes: Sequence[Episode],
    initial: Zonotope | ArrayLike,
    inputs: Sequence[Zonotope | ArrayLike],
    assumptions: Assumptions,
    *,
    u_star: ArrayLike | None = None,
) -> Reachability:
    """Algorithm 1: sets around the outputs that can follow `initial`, one for each entry of `inputs`.

    `initial` and each input is a set or a point. The model is fitted around the centre of `initial` and
    around `u_star`, by default the centre of the first input.
    """
    H, process, measurement = (
        assumptions.output_matrix,
        assumptions.process_noise,
        assumptions.measurement_noise,
    )
    inverse = np.linalg.pinv(H)
    before, applied, after = pairs(episodes)
    n_y, n_u = len(H), applied.shape[1]
    checked("the episodes' y", before, None, n_y)
    current = Zonotope(np.zeros(n_y)) + initial
    input_sets = [Zonotope(np.zeros(n_u)) + u for u in inputs]
    if not input_sets:
        raise ValueError("inputs must hold one set or point for each step")
    y_star = current.centre
    u_star = input_sets[0].centre if u_star is None else checked("u_star", u_star, n_u)
    x_star = inverse @ (y_star - measurement.centre)

    # Line 1. H†y spans only n_y directions, so the cut-off must see the others as exactly absent.
    regressors = np.column_stack([np.ones(len(before)), (before - y_star) @ inverse.T, applied - u_star])
    targets = after - H @ process.centre - measurement.centre
    model = np.linalg.lstsq(regressors, targets, rcond=None)[0].T

    # Lines 2 to 4. The paper prints H†·Z_w; its proof, and the dimensions, need H·Z_w.
    shifted = np.column_stack([np.zeros(len(before)), before @ inverse.T - x_star, applied - u_star])
    residuals = after - shifted @ model.T
    one = Zonotope([1.0])
    unknown = one.cartesian(consistent_states(np.zeros(n_y), assumptions)).cartesian(np.zeros(n_u))
    hull = Zonotope.from_interval(residuals.min(axis=0), residuals.max(axis=0))
    remainder = hull - model @ unknown - H @ process - measurement

    # Line 5, over the inputs that the data or the caller uses.
    corners = np.vstack([applied, *(u.interval() for u in input_sets)])
    domain = corners.min(axis=0), corners.max(axis=0)
    epsilon = Zonotope.box(np.zeros(n_y), epsilon_half_width(episodes, assumptions, domain))

    # Lines 6 to 9.
    sets = []
    for u in input_sets:
        states = consistent_states(current, assumptions)
        current = model @ one.cartesian(states - x_star).cartesian(u - u_star)
        current += measurement + H @ process + remainder + epsilon
        sets.append(current)
    return Reachability(model, remainder, epsilon, tuple(sets))
