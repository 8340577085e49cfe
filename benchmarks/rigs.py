"""The simulated rigs of the benchmarks. They differ only in period, horizon, limits and set-points."""

from dataclasses import dataclass

import numpy as np

from benchmarks import reactor
from nzpc import Controller, Episode, Input, Output, Settings
from nzpc.arrays import Array
from nzpc.excitation import Exciter
from nzpc_sim.plant import Model, Noise, Plant
from nzpc_sim.plants import MODELS

EXCITE_TICKS = 600


@dataclass(frozen=True)
class Rig:
    name: str
    model: Model
    settings: Settings
    setpoints: tuple[list[float], list[float]]  # two that the inputs can hold
    beyond: list[float]  # one past an upper limit that the inputs can reach
    load: list[float]  # a step disturbance at the inputs
    dead_time: int = 0

    @property
    def ranges(self) -> Array:
        return np.array([output.max - output.min for output in self.settings.outputs])

    def commission(self, seed: int, noise: Noise = "uniform") -> tuple[Controller, Plant]:
        """Excite a plant, and hand a fresh one to a controller that has nothing but that data."""
        rng = np.random.default_rng(seed)
        data = excite(self.settings, Plant(self.model, rng, noise=noise, dead_time=self.dead_time), rng)
        return Controller(self.settings, [data]), Plant(
            self.model, rng, noise=noise, dead_time=self.dead_time
        )


def excite(settings: Settings, plant: Plant, rng: np.random.Generator, ticks: int = EXCITE_TICKS) -> Episode:
    exciter = Exciter(settings, rng)
    outputs, inputs = [plant.measure()], [np.array([i.safe_value for i in settings.inputs])]
    for _ in range(ticks):
        inputs.append(exciter.step(outputs[-1], inputs[-1]))
        plant.advance(inputs[-1])
        outputs.append(plant.measure())
    return Episode(outputs, inputs[1:])


def _settings(model: Model, horizon: int) -> Settings:
    outputs = [Output(signal.name, signal.min, signal.max) for signal in model.outputs]
    return Settings(outputs, [Input(signal.name, signal.min, signal.max) for signal in model.inputs], horizon)


def _tclab(name: str, dead_time: int) -> Rig:
    model = MODELS["tclab"]
    return Rig(name, model, _settings(model, 12), ([45, 38], [55, 42]), [70, 45], [10, -10], dead_time)


_tanks, _ph = MODELS["quadruple-tank"], MODELS["ph"]
REACTOR = Rig("Reactor", MODELS["cstr"], reactor.ADAPTIVE, ([0, 0], [-0.51, -5.818]), [0.5, 3.5], [0.5, 0.5])
TCLAB = _tclab("TCLab", 0)
DELAYED_TCLAB = _tclab("TCLab, dead time 3", 3)
TANKS = Rig("Quadruple tank", _tanks, _settings(_tanks, 20), ([12, 13], [8, 8]), [22, 15], [0.4, -0.3])
PH = Rig("pH", _ph, _settings(_ph, 10), ([7.0], [6.3]), [10.0], [-0.5])
RIGS = REACTOR, TCLAB, DELAYED_TCLAB, TANKS, PH
