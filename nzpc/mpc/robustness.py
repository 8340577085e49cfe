"""Chooses how fast the observer may follow a load, by how wrong the model may then be."""

import numpy as np

from nzpc.arrays import Array
from nzpc.model import tuning
from nzpc.model.observer import Observer

_FREQUENCIES = np.geomspace(0.01, np.pi, 50)  # rad per tick, for a stretch of 1


def tune(observer: Observer, feedback: Array, stretch: float) -> None:
    """Lower the observer's bandwidth until the loop tolerates errors in gain and dead time.

    `feedback` gives the first move from `known` while no limit acts. The test is the small-gain one, on the
    complementary sensitivity T of the model's own loop: ρ(T(ω))·(gain error + ω·dead time error) ≤ 1.
    """
    model, (n_u, size) = observer.model, feedback.shape
    n, n_y, frequencies = model.n_states, model.n_y, _FREQUENCIES / stretch
    advance = np.eye(size, k=-model.B.shape[2])
    advance[:n], advance[n : n + model.B.shape[2]] = model.transition, np.eye(size)[n : n + model.B.shape[2]]
    move = np.eye(size)
    move[n : n + n_u] += feedback
    closed, dynamics = advance @ move, model.transition[:, :n]

    # How the predicted outputs answer a correction of the states, with the controller and without.
    shifts = np.exp(1j * frequencies)[:, None, None]
    steps = np.eye(size, n)
    moved = np.linalg.solve(shifts * np.eye(size) - closed, closed @ steps)[:, :n_y]
    unmoved = np.linalg.solve(shifts * np.eye(n) - dynamics, dynamics)[:, :n_y]
    allowed = 1 / (tuning.GAIN_TOLERANCE + tuning.DELAY_TOLERANCE * stretch * frequencies)
    bandwidth = tuning.ALERT_BANDWIDTH
    while True:
        gain = observer.retune(bandwidth)
        sensitivity = (moved - unmoved) @ gain @ np.linalg.inv(np.eye(n_y) + unmoved @ gain)
        if (
            np.abs(np.linalg.eigvals(sensitivity)).max(axis=1) <= allowed
        ).all() or bandwidth < tuning.QUIET_BANDWIDTH:
            return
        bandwidth *= 0.8
