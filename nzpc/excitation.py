"""A multi-level test signal that stays within the input limits, and keeps clear of the output limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked
from nzpc.experiment import tuning
from nzpc.experiment.levels import LevelPilot, Levels
from nzpc.experiment.pilot import Submit, at_once
from nzpc.experiment.terms import Periods, Terms
from nzpc.model.tuning import LONGEST_DELAY
from nzpc.mpc.modulator import Modulator
from nzpc.settings import Output, Settings

DEFAULT_AMPLITUDE = 0.4  # of an input's range, either way


class Exciter:
    """Each input jumps between random levels within `centre` ± `amplitude`, at its own random times.

    By default the levels span the middle 80% of each input's limits, and last from one tick to two horizons
    (`hold`). If an output has a limit, it begins as commissioning does: with small pulses around the inputs
    that it found, until a model can be fitted. The levels then go through that model's tube and QP. That
    rests on the little that has been seen so far: it is a precaution, and no guarantee.

    A few steps take as long as a fit. A loop that cannot wait gives a thread pool's `submit`.
    """

    def __init__(
        self,
        settings: Settings,
        rng: np.random.Generator,
        *,
        centre: ArrayLike | None = None,
        amplitude: ArrayLike | None = None,
        hold: int | None = None,
        submit: Submit = at_once,
    ) -> None:
        self._settings, self._rng, self._submit = settings, rng, submit
        n_u = len(settings.inputs)
        self._limits = low, high = np.array([(i.min, i.max) for i in settings.inputs], dtype=float).T
        self._centre = (low + high) / 2 if centre is None else checked("centre", centre, n_u)
        self._size = (
            DEFAULT_AMPLITUDE * (high - low) if amplitude is None else checked("amplitude", amplitude, n_u)
        )
        if hold is None:
            horizons, holds = tuning.LEVEL_HOLDS
            hold = max(horizons * settings.horizon, *(holds * i.longest_hold for i in settings.inputs))
        if (self._centre < low).any() or (self._centre > high).any():
            raise ValueError("centre must be within the input limits")
        if (self._size < 0).any() or hold < 1:
            raise ValueError("amplitude must not be negative, and hold must be at least one tick")
        ends = np.clip([self._centre - self._size, self._centre + self._size], low, high)
        self._levels, self._modulator = Levels(settings, rng, ends, hold), Modulator(settings)
        self._pilot: LevelPilot | None = None
        self.keep_to(settings.outputs)

    @property
    def backing_off(self) -> bool:
        """Whether an input is being kept from its level."""
        return bool(self._pilot) and self._levels.held_back

    def keep_to(self, outputs: Sequence[Output]) -> None:
        """These outputs' limits are in force from now on. What was learned is kept."""
        self._outputs = [replace(output, setpoint=None) for output in outputs]
        self._limited = any(np.isfinite([o.min, o.max]).any() or o.max_rate for o in outputs)
        if self._pilot:
            self._pilot.aim(self._outputs)

    def step(self, y: ArrayLike, u: ArrayLike) -> Array:
        """The next input, from the outputs `y` just read and the inputs `u` that were applied until now."""
        readings, held = checked("y", y, len(self._settings.outputs)), checked("u", u, len(self._centre))
        meant = self._modulator.took(held)
        if not (self._limited or self._pilot):
            return self._modulator.choose(self._levels.next(meant, self._limits))
        self._pilot = self._pilot or self._new_pilot(held.clip(*self._limits))
        chosen = self._pilot.step(readings, held).clip(*self._limits)
        return chosen if self._pilot.controller else self._modulator.choose(chosen)

    def _new_pilot(self, found: Array) -> LevelPilot:
        given, names = self._settings, [i.name for i in self._settings.inputs]
        settings = Settings(
            self._outputs,
            [replace(i, reference=i.safe_value, weight=tuning.LEVEL_WEIGHT) for i in given.inputs],
            shared_limits=given.shared_limits,
            reference_life=tuning.LEVEL_LIFE,
        )
        centre, size = (dict(zip(names, each.tolist(), strict=True)) for each in (self._centre, self._size))
        terms = Terms(
            settings,
            Periods(1.0, 1.0),
            centre=centre,
            amplitude=size,
            longest_dead_time=LONGEST_DELAY,
            found=found.tolist(),
        )
        return LevelPilot(terms, self._rng, self._levels, self._submit)
