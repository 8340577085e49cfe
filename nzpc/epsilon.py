"""Z_eps, the margin for points between the samples, and estimators of the constants behind it.

An estimate from samples can only see what was sampled. A tube built on one carries no guarantee.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked
from nzpc.episode import Episode, pairs
from nzpc.settings import Assumptions

_MOST_SAMPLES = 1500  # the Lipschitz estimate compares every pair
_PROBES = 4096

Box = tuple[ArrayLike, ArrayLike]


def epsilon_half_width(episodes: Sequence[Episode], assumptions: Assumptions, inputs: Box) -> Array:
    """Line 5 of Algorithm 1, for inputs within the box `inputs`.

    The "printed" rule is |H|·L_f·δ/2. The argument behind it supports only the full radius δ, and needs the
    Lipschitz constant of the residual f_H − M̂ξ. The "sound" rule therefore is (|H|·L_f + ‖M̂‖)·δ, row by row.
    """
    H = assumptions.output_matrix
    if assumptions.epsilon is not None:
        return checked("epsilon", assumptions.epsilon, len(H))
    points, after = _in_state_space(episodes, assumptions)
    radius = assumptions.covering_radius
    if radius is None:
        states = points[:, : H.shape[1]]
        radius = estimate_covering_radius(
            points, np.r_[states.min(axis=0), inputs[0]], np.r_[states.max(axis=0), inputs[1]]
        )
    lipschitz = assumptions.lipschitz
    if lipschitz is None:
        lipschitz = estimate_lipschitz(episodes, assumptions)
    slope = np.abs(H) @ np.asarray(lipschitz, dtype=float)
    if assumptions.epsilon_rule == "printed":
        return slope * radius / 2
    fitted = np.linalg.lstsq(points - points.mean(axis=0), after @ H.T, rcond=None)[0]
    return (slope + np.linalg.norm(fitted, axis=0)) * radius


def estimate_lipschitz(episodes: Sequence[Episode], assumptions: Assumptions) -> Array:
    """L_f, (n_x,): the steepest slope between two samples that the noise cannot explain. A lower bound."""
    from scipy.spatial.distance import pdist  # slow to import, and no part of a tick

    points, after = _in_state_space(episodes, assumptions)
    keep = slice(None, None, -(-len(points) // _MOST_SAMPLES))
    blur = (np.linalg.pinv(assumptions.output_matrix) @ assumptions.measurement_noise).half_width
    run = pdist(points[keep]) + 2 * np.linalg.norm(blur)
    apart = run > 0
    noise = 2 * (blur + assumptions.process_noise.half_width)
    rises = [pdist(column[:, None]) - slack for column, slack in zip(after[keep].T, noise, strict=True)]
    return np.array([np.max(rise[apart] / run[apart], initial=0.0) for rise in rises])


def estimate_covering_radius(points: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """δ: how far a point of the box [lower, upper] can be from the nearest of `points` (one to a row).

    The box is probed on a Sobol sequence and at its corners, so this is a lower bound.
    """
    from scipy.spatial import KDTree
    from scipy.stats import qmc

    samples = checked("points", points, None, None)
    low, high = checked("lower", lower, samples.shape[1]), checked("upper", upper, samples.shape[1])
    probes = qmc.Sobol(len(low), scramble=False).random(_PROBES)
    distances, _ = KDTree(samples).query(low + np.vstack([probes, probes.round()]) * (high - low))
    return float(distances.max())


def _in_state_space(episodes: Sequence[Episode], assumptions: Assumptions) -> tuple[Array, Array]:
    """Each sample's ξ = (x, u) and next x, with x at the centre of Lemma 1's set."""
    before, applied, after = pairs(episodes)
    inverse, centre = np.linalg.pinv(assumptions.output_matrix).T, assumptions.measurement_noise.centre
    return np.hstack([(before - centre) @ inverse, applied]), (after - centre) @ inverse
