"""How well fitted equations predict their own data, from one to many steps ahead."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.fit import Equation, Samples

_STEPS = (1, 2, 4, 8, 16, 32)


def price(samples: Samples) -> float:
    """What a parameter must save of the logarithm of an error's variance."""
    return tuning.PARAMETER_PRICE / min(len(samples.rows), 2000)


def multi_step_score(equations: Sequence[Equation], slopes: Array | float = 1.0) -> float:
    """The mean log variance of the k-step errors, plus the parameters' price. Lower is better.

    The error k steps ahead is the last k innovations, filtered by C(q)/(ΔA(q)). Given all the outputs'
    equations, it includes what they pass to each other. `slopes` (rows, outputs) turns errors of z into y's.
    """
    samples, n = equations[0].samples, len(equations)
    steps = [k for k in _STEPS if k == 1 or (samples.run_left >= k - 1).mean() > 0.5]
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

    errors, found = np.zeros_like(innovations), []
    for k in range(steps[-1]):
        C[k + 1 : k + len(A)] -= A[1:] @ C[k]
        errors[k:] += innovations[: len(errors) - k] @ C[k].T
        if k + 1 in steps:
            whole = samples.run_left[: len(errors) - k] >= k
            found.append(np.log(np.square((errors / slopes)[k:][whole]).mean(axis=0) + 1e-14))
    score = np.mean(found) + price(samples) * sum(len(equation.terms) for equation in equations) / n
    score += tuning.CANCELLATION_PRICE * sum(map(_nearly_cancels, equations)) / n
    return float(score) if np.isfinite(score) else np.inf


def _rings_up(equation: Equation) -> bool:
    """An oscillation that grows is an artefact of the fit. Two integrators only come close to one."""
    growth, turn = np.abs(equation.poles) - 1, np.abs(np.angle(equation.poles))
    return bool(((growth > 0) & (turn > 0.1) | (growth > 0.003) & (turn > 0.01)).any())


def _nearly_cancels(equation: Equation) -> bool:
    """Whether a slow pole has a slow zero beside it on every path, which leaves the steady gain to chance.

    A pair that rings slowly and for long counts as slow too.
    """
    poles = equation.poles
    ringing = np.abs(poles - 1)[(np.abs(poles) > 0.98) & (np.abs(poles - 1) < 0.2)]
    slow = max(1 / _STEPS[-2], 1.5 * ringing.max(initial=0))

    def has_slow_root(roots: NDArray[np.number]) -> bool:
        return bool((np.abs(roots - 1) < slow).any())

    channels = np.array(equation.terms)[:, 0]
    paths = [equation.theta[channels == channel] for channel in set(channels.tolist()) - {equation.output}]
    return bool(paths) and has_slow_root(poles) and all(has_slow_root(np.roots(path)) for path in paths)
