"""Chooses the observer's filters by how wrong the model may be, and prices the noise that each passes."""

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import DataError
from nzpc.model import tuning
from nzpc.model.arx import ArxModel
from nzpc.model.observer import Filter, Load, dynamics, kalman_gain
from nzpc.settings import Settings

_LOADS: tuple[Load, ...] = "steps", "ramps"
_UNOBSERVABLE = "the data gives a model that no observer can follow: record it anew"


class Loop:
    """The model's own closed loop while no limit acts, by frequency. `feedback` gives the move."""

    def __init__(self, model: ArxModel, feedback: Array, frequencies: Array) -> None:
        (n_y, lags, n_v), n, n_u, F = model.B.shape, model.n_states, len(feedback), dynamics(model)
        self._frequencies, lag = frequencies, np.exp(-1j * frequencies)[:, None, None]
        of_states, of_inputs = np.delete(feedback, np.s_[n:-n_y], axis=1), feedback[:, n:-n_y]
        powers = lag[..., 0] ** np.arange(lags)
        # x = (I − F·lag)⁻¹·(correction + lag·B(lag)·v), and (1 − lag)·v = feedback·known
        spread = np.linalg.inv(np.eye(len(F)) - F * lag)
        driven = lag * spread[..., :n_y] @ np.einsum("wj,iju->wiu", powers, model.B[..., :n_u])
        powers[:, 0] = lag[:, 0, 0]  # in `known`, v(t) is still the input of the tick before
        remembered = np.einsum("wj,iju->wiu", powers, of_inputs.reshape(n_u, lags, n_v)[..., :n_u])
        inputs = (
            np.linalg.pinv((1 - lag) * np.eye(n_u) - of_states @ driven - remembered) @ of_states @ spread
        )
        # Each is the answer to a correction of x.
        self._moves, self._outputs = (1 - lag) * inputs, driven[:, :n_y] @ inputs
        self._expected = lag * F[:n_y] @ spread

    def answers(self, gain: Array) -> tuple[Array, Array]:
        """To the sensors' noise: of the outputs, which is the complementary sensitivity T, and the moves."""
        corrections = gain @ np.linalg.inv(np.eye(gain.shape[1]) + self._expected @ gain)
        return self._outputs @ corrections, self._moves @ corrections

    def variance(self, answer: Array) -> Array:
        """For each sensor, the sum over an `answer` to its white noise."""
        return np.trapezoid(np.square(np.abs(answer)).sum(axis=1), self._frequencies, axis=0) / np.pi


def filters_for(settings: Settings, model: ArxModel, feedback: Array, stretch: Array) -> list[Filter]:
    """From the slowest to the quickest with which the loop bears an error in the gain and in the dead time.

    The test is the small-gain one: ρ(T(ω))·(gain error + ω·dead time error) ≤ 1. On a rig that integrates or
    is unstable, even the best filter may come near to 1, and a deaf observer would lose the rig. So one that
    is little worse than the best passes too. Raises DataError if there is none.
    """
    frequencies = np.geomspace(tuning.SLOWEST_BANDWIDTH / 4 / stretch.max(), np.pi, 60)
    loop = Loop(model, feedback, frequencies)
    gain_error = tuning.GAIN_TOLERANCE * (1 + tuning.CURVE_TOLERANCE * model.bends.max())
    # In a poor fit, part of the dead time stands in for something else, which small moves need not meet.
    unsure = min(
        tuning.DELAY_MISFIT * _misfit(model, round(tuning.RESPONSE_TICKS * stretch.min())),
        tuning.MOST_GAIN_ERROR,
    )
    delay_error = np.maximum(
        tuning.DELAY_TOLERANCE * stretch + unsure * min(model.delays), model.delay_spread
    )
    error = np.maximum(gain_error, model.gain_spread) + np.outer(frequencies, delay_error)

    priced = np.sqrt([i.weight * (i.reference is None) for i in settings.inputs])  # as in the plan's cost

    def tried(bandwidths: Array, load: Load) -> tuple[Array, Filter | None]:
        """The test's peak, shared out so that the output that is most to blame has it all."""
        try:
            gain = kalman_gain(model, bandwidths, load)
            outputs, moves = loop.answers(gain)
            peak = np.abs(np.linalg.eigvals(outputs * error[..., None])).max()
        except ValueError:  # LinAlgError is one: too slow a filter for floating point
            return np.full(model.n_y, np.inf), None
        own = (np.abs(outputs.diagonal(axis1=1, axis2=2)) * error).max(axis=0) + 1e-12
        travel = (tuning.TRAVEL_PRICE * stretch) ** 2 * loop.variance(moves * priced[:, None])
        return peak * own / own.max(), Filter(
            gain, tuning.RIPPLE_PRICE * stretch * loop.variance(outputs) + travel
        )

    slowest = tuning.SLOWEST_BANDWIDTH / stretch
    slow = [tried(slowest * tuning.BANDWIDTH_RATIO**k, "steps") for k in (0, 2, 4)]
    least, best = min(slow, key=lambda pair: pair[0].max())
    most, kept = max(1.0, least.max() + tuning.PEAK_ALLOWANCE), []
    # The data's own filter is no candidate: it predicts the next tick well, yet leaves a load uncorrected.
    for load, quickest in zip(_LOADS, tuning.QUICKEST_BANDWIDTHS, strict=True):
        bandwidths = np.full(model.n_y, quickest)
        while (bandwidths > slowest).any():
            peaks, found = tried(np.maximum(bandwidths, slowest), load)
            if found and peaks.max() <= most:
                kept.append(found)
                bandwidths /= tuning.BANDWIDTH_RATIO
            else:
                blamed = (peaks > most) & (bandwidths > slowest)
                bandwidths[blamed | ~blamed.any()] /= tuning.BANDWIDTH_RATIO ** (1 / 4)
    if not (kept := sorted(kept or filter(None, [best]), key=lambda found: found.price.prod())):
        raise DataError(_UNOBSERVABLE)
    # The price of travel depends on the data's span. However wide that is, the slowest filter is cheap.
    return [Filter(gain, price / np.maximum(kept[0].price, 1.0)) for gain, price in kept]


def open_loop_filters(model: ArxModel) -> list[Filter]:
    """With no loop to keep stable, the data's own Kalman filter predicts best, until a load comes."""
    quickest, slower = (np.full(model.n_y, bandwidth) for bandwidth in tuning.QUICKEST_BANDWIDTHS)
    try:
        gains = kalman_gain(model, quickest, "drifts"), kalman_gain(model, slower, "steps")
    except ValueError:
        raise DataError(_UNOBSERVABLE) from None
    return [Filter(gain, np.full(model.n_y, price)) for gain, price in zip(gains, (0.0, 1.0), strict=True)]


def _misfit(model: ArxModel, steps: int) -> float:
    """The largest standard deviation of what process noise and load add to an output in so many steps."""
    of_load = model.free_response(steps)[..., model.n_states - model.n_y : model.n_states]
    of_process = np.diff(of_load, axis=0, prepend=0)
    variances = np.square(of_process) @ model.noise[1] + np.square(of_load) @ model.noise[2]
    return float(np.sqrt(variances.sum(axis=0).max()))
