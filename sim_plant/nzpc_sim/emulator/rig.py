"""The plant as an instrument presents it: held inputs, sampled outputs, and a watchdog."""

import math
from collections.abc import Mapping
from pathlib import Path
from time import monotonic

import numpy as np

from nzpc_drivers import SpecError
from nzpc_sim.emulator.log import PlantLog
from nzpc_sim.emulator.options import EmulatorOptions
from nzpc_sim.loading import load_model
from nzpc_sim.plant import Plant, at_rest

SENTINEL = -32768.0
SUBSTEPS = 10  # a client's ticks are not aligned with ours, so a continuous plant moves in finer steps
MAX_DEAD_STEPS = 1_000_000
MAX_CATCH_UP = 0.02  # wall seconds of computing before requests get a turn


class Rig:
    def __init__(self, options: EmulatorOptions) -> None:
        names = [f"u{index + 1}" for index in range(options.inputs)]
        model = load_model(options, Path(), options.period or 1.0, names, ())
        period = options.period or model.period / (1 if model.fixed_period or options.lockstep else SUBSTEPS)
        if options.dead_time / period > MAX_DEAD_STEPS:
            raise SpecError("dead_time", f"is more than {MAX_DEAD_STEPS} steps of {period:g} s")
        self.plant = Plant(
            model,
            np.random.default_rng(options.seed),
            period=period,
            noise=options.noise,
            dead_time=round(options.dead_time / period),
        )
        self.input_names = [signal.name for signal in model.inputs]
        self.output_names = [signal.name for signal in model.outputs]
        self.inputs = dict(zip(self.input_names, at_rest(model).tolist(), strict=True))
        self.outputs = self._measure()
        self.false_readings: dict[str, float] = {}  # served in place of these outputs
        self.steps = 0
        self.wall_period = period / options.speed
        try:
            self.log = PlantLog(options.log)
        except OSError as error:
            raise SpecError("log", f"cannot write {options.log}: {error.strerror}") from error
        self._options = options
        self._next_step: float | None = None
        self._written: set[str] = set()  # since the last step
        self._frozen: dict[str, float] = {}
        self._thaw = 0.0
        self._starved = math.inf

    def catch_up(self) -> None:
        """Bring the plant to the present. If the computer is too slow for that, the plant runs slower."""
        now = monotonic()
        if now > self._starved:
            self._starved = math.inf
            self.reset("watchdog")
        if self._options.lockstep:
            return
        if self._next_step is None:
            self._next_step = now + self.wall_period
        while self._next_step <= now and monotonic() < now + MAX_CATCH_UP:
            self._step()
            self._next_step += self.wall_period
        self._next_step = max(self._next_step, now - 1.0)

    def read(self, names: list[str], fault: str) -> list[float]:
        if self._options.lockstep and self._written:
            self._step()
        source = (self._frozen if monotonic() < self._thaw else self.outputs) | self.false_readings
        stand_in = {"nan": math.nan, "sentinel": SENTINEL, "late": self._options.late_value}.get(fault)
        values = {name: source[name] if stand_in is None else stand_in for name in names}
        self.log.add("read", self.steps, values, fault)
        return list(values.values())

    def write(self, values: Mapping[str, float], fault: str, *, clip: bool = False) -> bool:
        """Log a write as it was sent, and take it if it is finite."""
        # Inputs that are written one by one share a step: it is made at the next read or the next rewrite.
        if self._options.lockstep and self._written & set(values):
            self._step()
        self.log.add("write", self.steps, values, fault)
        if not all(map(math.isfinite, values.values())):
            return False
        taken = dict(values)
        for signal in self.plant.model.inputs:
            if clip and signal.name in taken:
                taken[signal.name] = min(max(taken[signal.name], signal.min), signal.max)
        self.inputs = self.inputs | taken
        self._written |= set(values)
        return True

    def feed(self, value: int) -> None:
        self.log.add("feed", self.steps, {"watchdog": value})
        if self._options.watchdog:
            self._starved = monotonic() + self._options.watchdog

    def freeze(self, seconds: float) -> None:
        if monotonic() >= self._thaw:
            self._frozen = self.outputs
        self._thaw = monotonic() + seconds

    def reset(self, cause: str) -> None:
        self.inputs = dict(zip(self.input_names, at_rest(self.plant.model).tolist(), strict=True))
        self.log.add("reset", self.steps, self.inputs, cause)

    def _step(self) -> None:
        self.plant.advance(list(self.inputs.values()))
        self.outputs = self._measure()
        self.steps += 1
        self._written.clear()

    def _measure(self) -> dict[str, float]:
        return dict(zip(self.output_names, self.plant.measure().tolist(), strict=True))
