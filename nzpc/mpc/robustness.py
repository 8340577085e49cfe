"""Chooses how fast the observer may follow a load, by how wrong the model may then be."""

import numpy as np

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.arx import ArxModel
from nzpc.model.observer import Observer

_FREQUENCIES = np.geomspace(0.01, np.pi, 50)  # rad per tick, at a stretch of 1


@np.errstate(over="ignore", invalid="ignore")  # a loop that diverges just fails the test
def detune(observer: Observer, feedback: Array, stretch: float) -> None:
    """Give it the highest bandwidth at which the loop bears an error in the gain and in the dead time.

    `feedback` gives the first move from `known` while no limit acts. The test is the small-gain one, on the
    complementary sensitivity T of the model's own loop: ρ(T(ω))·(gain error + ω·dead time error) ≤ 1.
    """
    model, (n_u, size) = observer.model, feedback.shape
    n, n_y, n_v, frequencies = model.n_states, model.n_y, model.B.shape[2], _FREQUENCIES / stretch
    advance = np.eye(size, k=-n_v)
    advance[:n], advance[n : n + n_v] = model.transition, np.eye(n_v, size, k=n)
    closed, dynamics = advance + advance[:, n : n + n_u] @ feedback, model.transition[:, :n]

    # How the predicted outputs answer a correction of the states, with the controller and without.
    rows, answers = np.eye(n_y, size), []
    for _ in range(tuning.LONGEST_LOOK):
        rows = rows @ closed
        answers.append(rows[:, :n])
    delays = np.exp(-1j * np.outer(frequencies, np.arange(1, len(answers) + 1)))
    moved = np.tensordot(delays / (1 - delays[:, :1]), np.diff(answers, axis=0, prepend=0), 1)
    unmoved = np.linalg.solve(np.eye(n) / delays[:, :1, None] - dynamics, dynamics)[:, :n_y]

    gain_error = tuning.GAIN_TOLERANCE * (1 + tuning.CURVE_DOUBT / 2 * model.bends.max())
    # In a poor fit, part of the dead time stands in for something else, which small moves need not meet.
    doubtful = min(tuning.DELAY_DOUBT * _misfit(model, round(tuning.RESPONSE_TICKS * stretch)), 0.5)
    delay_error = tuning.DELAY_TOLERANCE * stretch + doubtful * min(model.delays)
    allowed = 1 / (gain_error + delay_error * frequencies)
    bandwidth = tuning.ALERT_BANDWIDTH
    while bandwidth > 1.25 * tuning.QUIET_BANDWIDTH:
        gain = observer.retune(bandwidth, detuned=True)
        sensitivity = (moved - unmoved) @ gain @ np.linalg.inv(np.eye(n_y) + unmoved @ gain)
        if np.isfinite(sensitivity).all() and (allowed >= np.abs(np.linalg.eigvals(sensitivity)).T).all():
            return
        bandwidth *= 0.85
    observer.retune(bandwidth)  # none will do, as on an unstable rig, which a deaf observer would lose


def _misfit(model: ArxModel, steps: int) -> float:
    """The largest standard deviation of what process noise and load add to an output in so many steps."""
    of_load = model.free_response(steps)[..., model.n_states - model.n_y : model.n_states]
    of_process = np.diff(of_load, axis=0, prepend=0)
    variances = np.square(of_process) @ model.noise[1] + np.square(of_load) @ model.noise[2]
    return float(np.sqrt(variances.sum(axis=0).max()))
