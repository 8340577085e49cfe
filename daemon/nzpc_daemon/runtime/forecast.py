"""Whether a rig can follow its programs, and how long they will take, by a first-order fit to its data.

Each sensor is taken alone, with every actuator free to help it, so the estimate errs on the fast side.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np
from scipy.optimize import linprog

from nzpc import Episode
from nzpc.mpc.shared_limits import SharedLimits
from nzpc_daemon.config import Config
from nzpc_daemon.core.program import Leg, Program
from nzpc_daemon.core.sequencer import programs_of
from nzpc_daemon.safety.lag import Lag, fit_lags
from nzpc_daemon.text import duration_in_words

_ARRIVED = 0.01  # of a sensor's span in the data, where it has neither `holdback` nor `stable_within`
_LATE = 0.1  # of a ramp or a hold, beyond which a delay is worth a word
_MOST_NOTES = 5


@dataclass
class Forecast:
    written: float  # the seconds of its ramps and holds
    seconds: float | None  # with the waits; None if it would never end
    follows: bool | None  # None if the data cannot tell
    notes: list[str] = field(default_factory=list)

    def in_words(self, name: str) -> str:
        if self.seconds is None:
            return f"Program {name} would never end: the rig cannot follow it."
        takes = f"Program {name} takes {'at least' if self.follows is None else 'about'} "
        takes += duration_in_words(self.seconds)
        if self.seconds > (1 + _LATE / 10) * self.written:
            takes += f", with {duration_in_words(self.seconds - self.written)} of waiting"
        if self.follows is None:
            return f"{takes}; the data cannot tell whether the rig follows it."
        return f"{takes}; the rig {'can follow' if self.follows else 'cannot keep up with'} it."


@dataclass(frozen=True)
class _Reach:
    """τ·dy/dt = level − y, where the level can be anything from `lowest` to `highest`."""

    tau: float
    dead_time: float
    lowest: float
    highest: float
    max_rate: float
    arrived: float  # how near counts as there

    def seconds(self, y: float, goal: float, ramp: float, band: float) -> float:
        """To come within `band` of the goal, behind a set-point that takes `ramp` seconds to get there."""
        if not self.lowest - band < goal < self.highest + band:
            return math.inf
        if (distance := abs(goal - y)) <= band:
            return ramp
        room = self.highest - y if goal > y else y - self.lowest
        # It keeps up for as long as (level − y) / τ exceeds the ramp's rate, and then closes in on the level:
        # t = τ·ln((level − y) / (level − goal)).
        kept_up = min(max(room - self.tau * distance / ramp, 0.0), distance - band) if ramp else 0.0
        flat_out = self.tau * math.log((room - kept_up) / (room - distance + band))
        return max(
            ramp, ramp * kept_up / distance + flat_out + self.dead_time, (distance - band) / self.max_rate
        )


def forecasts(
    config: Config, episodes: Sequence[Episode], readings: Mapping[str, float | None]
) -> dict[str, Forecast]:
    """Each program is taken to start at these readings."""
    lags = zip(config.wiring.sensors, fit_lags(episodes), strict=False)
    reaches = {name: _reach(config, episodes, k, lag) for k, (name, lag) in enumerate(lags) if lag.fits}
    known = {name: y for name, y in readings.items() if y is not None}
    return {name: _forecast(program, reaches, known) for name, program in programs_of(config).items()}


def _reach(config: Config, episodes: Sequence[Episode], sensor: int, lag: Lag) -> _Reach:
    settings = config.settings
    usual = np.concatenate([episode.d for episode in episodes]).mean(axis=0).tolist()
    # The extremes of gains·u, within the actuators' own limits and those that they share.
    gains, shared = (
        np.array(lag.gains[: len(settings.inputs)]),
        SharedLimits(settings.shared_limits, settings.inputs),
    )
    bounds = [(i.min, i.max) for i in settings.inputs]
    ends = (linprog(side * gains, shared.weights, shared.most, bounds=bounds).x for side in (1, -1))
    lowest, highest = (lag.level([*inputs.tolist(), *usual]) for inputs in ends)
    span = float(np.ptp(np.concatenate([episode.y[:, sensor] for episode in episodes])))
    table = config.wiring.sensors[settings.outputs[sensor].name].common
    tau = -config.period / math.log1p(-lag.rate) if lag.rate < 1 else 0.0
    return _Reach(
        tau,
        lag.delay * config.period,
        lowest,
        highest,
        table.max_rate or math.inf,
        table.stable_within or _ARRIVED * span,
    )


def _forecast(program: Program, reaches: Mapping[str, _Reach], readings: Mapping[str, float]) -> Forecast:
    """The second round stands for all that follow it."""
    first, repeat, y = program.leg(0, 0, {}), program.table.repeat, dict(readings)
    written, waits, notes = 0.0, 0.0, list[str]()
    for leg in islice(chain([first], first.later()), 2 * len(program.legs)):
        leg, times = leg.starting_from(y), repeat - 1 if leg.round else 1
        wait = 0.0
        for name, goal in leg.goal.items():
            if leg.kind != "hold" and name in reaches:
                band = program.table.holdback.get(name, reaches[name].arrived)
                late = reaches[name].seconds(y.get(name, goal), goal, leg.seconds, band) - leg.seconds
                wait = max(wait, late if name in program.table.holdback else 0.0)
                notes += filter(None, [_note(leg, name, late, reaches[name])])
        y |= leg.goal
        written, waits = written + times * leg.seconds, waits + times * wait
    follows = False if notes else (all(name in reaches for name in program.sensors) or None)
    seconds = written + waits if waits < math.inf else None
    return Forecast(written, seconds, follows, list(dict.fromkeys(notes))[:_MOST_NOTES])


def _note(leg: Leg, name: str, late: float, reach: _Reach) -> str | None:
    program, goal = leg.program, leg.goal[name]
    step, amount = f"step {leg.step}", program.amount(name, goal)
    if late == math.inf:
        level = float(f"{min(max(goal, reach.lowest), reach.highest):.3g}")
        return f"{step}: {name} cannot reach {amount}, as it levels off near {program.amount(name, level)}"
    arrives = f"{step}: {name} reaches {amount} about {duration_in_words(late)} late"
    hold = following.seconds if (following := leg.following()) and following.kind == "hold" else math.inf
    if name not in program.table.holdback and late > _LATE * hold:
        return f"{arrives}, which cuts the hold short; set `holdback`"
    return arrives if leg.kind == "ramp" and late > _LATE * leg.seconds + reach.dead_time else None
