"""The rig's time scales, in ticks, which take the place of a horizon to tune."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.model import tuning
from nzpc.model.arx import ArxModel, forced_response
from nzpc.settings import Settings


@dataclass(frozen=True)
class Timing:
    delays: tuple[int, ...]  # by output: until the first input acts on it
    firm_delays: tuple[int, ...]  # until a strong one does, since a weak one is soon at its limit
    responses: tuple[int, ...]  # by output: after its dead time, in which the loop answers
    look_ahead: int  # over which plans are judged
    refresh: tuple[int, ...]  # by output: from one new reading to the next, which a slow sensor repeats
    authority: float  # what the inputs can do within the look-ahead, in standard deviations of the noise

    @property
    def response(self) -> int:
        """That of the slowest output."""
        return max(self.responses)

    @property
    def stretches(self) -> Array:
        """By output: how much slower the loop is than on a rig that answers clearly within a few ticks."""
        return np.divide(self.responses, tuning.RESPONSE_TICKS)

    @classmethod
    def of(cls, model: ArxModel, settings: Settings, episodes: Sequence[Episode]) -> "Timing":
        readings = max(episodes, key=len).y
        unbroken = len(readings) - 1  # the data says nothing of a response beyond this
        intervals = [update_interval(np.arange(unbroken + 1.0), y) for y in readings.T]
        refresh = tuple(np.ceil(intervals).clip(1, tuning.LONGEST_REFRESH).astype(int).tolist())
        n_u, hold = len(settings.inputs), max(*refresh, *(i.longest_hold for i in settings.inputs))
        # An unstable model is followed only until it has grown twentyfold.
        longest = (
            tuning.LONGEST_LOOK
            if model.radius < tuning.UNSTABLE
            else min(
                tuning.LONGEST_LOOK, int(tuning.SETTLING_TIMES / np.log(model.radius)) + model.B.shape[1]
            )
        )
        steps = model.step_response(longest)[..., :n_u]
        swings = 2 * steps
        for i, rate in model.slew.of.items():  # its full swing is a ramp
            moves = np.diff(np.minimum(rate * np.arange(longest + 1), 2))
            swings[..., i] = forced_response(steps[..., i : i + 1], moves[:, None])[..., 0]
        reach = np.maximum.accumulate(np.abs(swings).sum(axis=2)) / np.sqrt(model.noise.sum(axis=0))
        delays = (reach > 0).argmax(axis=0)

        def time_to(sigmas: float) -> Array:
            return (reach >= np.minimum(sigmas, tuning.RESPONSE_SHARE * reach[-1])).argmax(axis=0) - delays

        # A loop that is quicker than the steepest rise must undo the small lags, which data shows worst.
        rises = np.diff(reach, axis=0, prepend=0)
        lagging = (rises >= tuning.STEEP * rises.max(axis=0)).argmax(axis=0) - delays
        clear = lagging.clip(*map(time_to, tuning.RESPONSE_SIGMAS))
        if model.radius > 1:  # an unstable rig does not wait
            clear = np.minimum(clear, int(tuning.RESPONSE_SHARE / np.log(model.radius)))
        responses = (
            np.maximum(clear, tuning.HOLDS * hold)
            .clip(tuning.RESPONSE_TICKS, tuning.LONGEST_RESPONSE)
            .tolist()
        )
        response = max(responses)

        # The steepest rise comes late behind many lags or an inverse response.
        trusted = max(tuning.RESPONSES * response, int(tuning.TRUSTED_SHARE * unbroken))
        steps = steps[: model.B.shape[1] + trusted]
        strongest = steps[:, range(model.n_y), np.abs(steps[-1]).argmax(axis=1)]
        rises = np.diff(strongest * np.sign(strongest[-1]), axis=0, prepend=0)
        steepest = int(((rises >= tuning.STEEP * rises.max(axis=0)).argmax(axis=0) - delays).max())
        settling = (
            min(tuning.SETTLING_TIMES / (1 - model.radius), trusted)
            if model.radius < tuning.INTEGRATING
            else 0
        )
        look_ahead = model.B.shape[1] + max(
            tuning.RESPONSES * response, tuning.RISES * steepest, int(settling)
        )
        look_ahead = max(min(look_ahead, longest, unbroken), settings.horizon, model.B.shape[1] + 2)
        effects = np.abs(steps[:look_ahead]).max(axis=0)
        strong = effects >= tuning.STRONG_INPUT * effects.max(axis=1, keepdims=True)
        firm = tuple((steps * strong).any(axis=2).argmax(axis=0).tolist())
        return cls(
            tuple(delays.tolist()),
            firm,
            tuple(responses),
            look_ahead,
            refresh,
            float(reach[:look_ahead].max()),
        )


def update_interval(time: Array, y: Array) -> float:
    """The time between new readings of a sensor that is slower than the ticks; else 0.

    A coarse sensor repeats itself too, but it then moves on by a single step.
    """
    changed = np.flatnonzero(np.diff(y)) + 1
    if len(changed) <= tuning.JUMPS:
        return 0.0
    sizes = np.abs(y[changed] - y[changed - 1])[1:]
    jumps = sizes > tuning.JUMP_SIZE * sizes.min()
    waits, ticks = np.diff(time[changed]), np.diff(changed)
    held = jumps & (ticks > 1)
    if held.sum() < tuning.JUMPS:
        return 0.0
    typical = float(np.quantile(waits[held], tuning.USUAL_WAIT))
    tick = (time[changed] - time[changed - 1])[1:]
    early = waits < tuning.EARLY_WAIT * typical - tick
    if early.sum() > tuning.EARLY_SHARE * len(waits) or (ticks[tick < typical / 2] == 1).any():
        return 0.0
    single = (np.abs(waits - typical) <= np.minimum(1.01 * tick, typical / 2)) & (tick <= typical / 2)
    return float(f"{waits[single].mean():.2g}") if single.any() else 0.0
