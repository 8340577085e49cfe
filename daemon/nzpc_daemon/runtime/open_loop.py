"""The inputs of the two modes in which the controller does not decide."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nzpc.excitation import DEFAULT_AMPLITUDE, Exciter
from nzpc.experiment.pilot import Submit
from nzpc_daemon.config import Config
from nzpc_daemon.core.modes import MANUAL, Mode
from nzpc_daemon.core.targets import CurrentTargets


class OpenLoop:
    def __init__(self, config: Config, seed: int | None, submit: Submit) -> None:
        self._submit = submit
        self._settings, self._signal = config.settings, config.excite
        self._length = config.excite.length(config.period)
        self._rng = np.random.default_rng(None if seed is None else [seed, 2])  # apart from a plant's noise
        self.begin([i.safe_value for i in config.settings.inputs])

    def begin(self, held: Sequence[float]) -> None:
        """A mode begins, with these values on the actuators. `manual` holds them until it is given others."""
        self.start_from(held)
        self._manual: dict[str, float] = {}
        self._exciter: Exciter | None = None
        self._limits: tuple[Sequence[float], Sequence[float]] = (), ()  # those that the exciter keeps to
        self._excited = 0

    def start_from(self, found: Sequence[float]) -> None:
        """The actuators turn out to hold these values."""
        self._held = {i.name: value for i, value in zip(self._settings.inputs, found, strict=True)}

    @property
    def manual(self) -> dict[str, float]:
        return self._held | self._manual

    def set_manual(self, values: Mapping[str, float]) -> None:
        self._manual.update(values)

    @property
    def finished(self) -> bool:
        """Whether the test signal has had its length."""
        return self._excited >= self._length

    def inputs(
        self,
        mode: Mode,
        y: Sequence[float],
        d: Sequence[float],
        held: Sequence[float],
        targets: CurrentTargets,
    ) -> Sequence[float]:
        if mode is MANUAL:
            return list(self.manual.values())
        self._excited += 1
        if math.isnan(sum(y)):  # it cannot back off without readings, so it stands still
            return held
        self._exciter = self._exciter or self._new_exciter()
        if (limits := (targets.y_min, targets.y_max)) != self._limits:
            rows, self._limits = zip(self._settings.outputs, *limits, strict=True), limits
            self._exciter.keep_to([replace(output, min=low, max=high) for output, low, high in rows])
        return self._exciter.step(y, held).tolist()

    def _new_exciter(self) -> Exciter:
        settings, signal = self._settings, self._signal
        return Exciter(
            settings,
            self._rng,
            centre=[signal.centre.get(i.name, (i.min + i.max) / 2) for i in settings.inputs],
            amplitude=[
                signal.amplitude.get(i.name, DEFAULT_AMPLITUDE * (i.max - i.min)) for i in settings.inputs
            ],
            hold=signal.hold,
            submit=self._submit,
        )
