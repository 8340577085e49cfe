"""How well fitted equations predict their own data, from one to many steps ahead."""

import cmath
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.fit import Equation, Samples, coefficients, roots


def price(samples: Samples) -> float:
    """What a parameter must save of the logarithm of an error's variance."""
    return tuning.PARAMETER_PRICE / min(len(samples.rows), tuning.TELLING_SAMPLES)


def multi_step_score(equations: Sequence[Equation], slopes: Array | float = 1.0) -> float:
    """The mean log variance of the k-step errors, plus the parameters' price. Lower is better.

    The error k steps ahead is the last k innovations, filtered by C(q)/(ΔA(q)). Given all the outputs'
    equations, it includes what they pass to each other. `slopes` (rows, outputs) turns errors of z into y's.
    """
    samples, n = equations[0].samples, len(equations)
    steps = [
        k
        for k in tuning.SCORED_STEPS
        if k == 1 or 2 * np.count_nonzero(samples.run_left >= k - 1) > len(samples.rows)
    ]
    order = max(equation.order for equation in equations)
    A, C = np.zeros((order + 2, n, n)), np.zeros((steps[-1] + order + 2, n, n))
    place = {equation.output: i for i, equation in enumerate(equations)}
    innovations = np.zeros((len(samples.rows), n))
    for i, equation in enumerate(equations):
        if not np.isfinite(equation.deviance) or _rings_up(equation):
            return np.inf
        for (channel, lag), value in zip(equation.terms, equation.theta, strict=True):
            if channel in place:
                A[lag + 1, i, place[channel]] = -value
        settled = equation.factor[:, int(np.argmax(samples.ages[samples.rows] * (samples.run_left > order)))]
        C[: len(settled), i, i] = settled / settled[0]
        innovations[:, i] = equation.innovations * equation.factor[0]
    A[0] = np.eye(n)
    A[1:] -= A[:-1].copy()

    for k in range(steps[-1]):
        C[k + 1 : k + len(A)] -= A[1:].dot(C[k])

    # errors(t, k) = Σⱼ C(j)·innovations(t − j) over j < k, for the t that have k rows behind them
    longest = steps[-1]
    past = sliding_window_view(np.vstack([np.zeros((longest - 1, n)), innovations]), longest, axis=0)
    weights = C[:longest, None] * (np.arange(longest)[:, None] < steps)[..., None, None]
    errors = past.reshape(len(past), -1) @ weights[::-1].transpose(3, 0, 2, 1).reshape(n * longest, -1)
    whole = (samples.ages[samples.rows] >= np.add(steps, samples.lags - 1)[:, None]).T
    squares = np.square(errors.reshape(len(past), n, -1) / np.asarray(slopes)[..., None])
    found = np.log(np.einsum("tik,tk->ik", squares, whole / whole.sum(axis=0)) + 1e-14)
    score = np.mean(found) + price(samples) * sum(len(equation.terms) for equation in equations) / n
    cancelling = sum(map(_nearly_cancels, equations)) + _undone_by_others(equations)
    score += tuning.CANCELLATION_PRICE * cancelling / n
    return float(score) if np.isfinite(score) else np.inf


def _rings_up(equation: Equation) -> bool:
    """An oscillation that grows is an artefact of the fit, and so is a pole that no loop could hold."""
    return any(
        abs(pole) > tuning.MOST_GROWTH
        or any(
            abs(pole) > 1 + growth and abs(cmath.phase(pole)) > angle for growth, angle in tuning.RINGING_UP
        )
        for pole in equation.poles.tolist()
    )


def _nearly_cancels(equation: Equation) -> bool:
    """Whether a slow pole has a slow zero beside it on every path, which leaves the steady gain to chance.

    A pair that rings slowly and for long counts as slow too.
    """
    poles = equation.poles
    least, furthest, beside = tuning.LONG_RINGING
    ringing = np.abs(poles - 1)[(np.abs(poles) > least) & (np.abs(poles - 1) < furthest)]
    slow = max(tuning.SLOW_ROOT, beside * ringing.max(initial=0))
    channels = np.array(equation.terms)[:, 0]
    paths = [equation.theta[channels == channel] for channel in set(channels.tolist()) - {equation.output}]
    return bool(paths) and has_slow_root(poles, slow) and all(has_slow_root(roots(p), slow) for p in paths)


def has_slow_root(values: NDArray[np.number], slow: float = tuning.SLOW_ROOT) -> bool:
    return bool((np.abs(values - 1) < slow).any())


def _undone_by_others(equations: Sequence[Equation]) -> int:
    """In how many equations the other outputs' terms undo most of what the drives' terms do.

    Such a balance may be true of the data, but a small error in a drive's gain makes a large one of it.
    """
    n = len(equations)
    if not any(channel < n and channel != e.output for e in equations for channel, _ in e.terms):
        return 0
    lags = 1 + max(lag for equation in equations for _, lag in equation.terms)
    A, direct = np.split(coefficients(equations, lags).swapaxes(0, 1), [n], axis=2)
    # h(k) = B(k) + Σⱼ A(j)·h(k − 1 − j), and an equation's forcing is all but its own output's terms.
    impulse, forcing = direct.copy(), direct.copy()
    for k in range(1, lags):
        impulse[k] += (A[:k] @ impulse[k - 1 :: -1]).sum(axis=0)
        forcing[k] += ((A[:k] * (1 - np.eye(n))) @ impulse[k - 1 :: -1]).sum(axis=0)
    left, whole = (np.linalg.norm(part, axis=(0, 2)) for part in (forcing, direct))
    return int((left < tuning.GAIN_TOLERANCE * whole).sum())
