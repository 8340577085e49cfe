"""A controller and a simulated plant in a bare loop, with no daemon around them."""

from dataclasses import dataclass
from time import perf_counter, sleep
from typing import Protocol

import numpy as np

from nzpc import Result, Settings, Status, Targets
from nzpc.arrays import Array
from nzpc_sim.plant import Plant


class Contender(Protocol):
    def step(self, y: Array, *, targets: Targets | None = None) -> Result: ...


@dataclass(frozen=True)
class Run:
    y: Array  # one row more than there are ticks
    results: list[Result]
    seconds: Array  # of each step

    @property
    def u(self) -> Array:
        return np.array([result.u for result in self.results])

    @property
    def containment(self) -> float:
        return float(np.mean([result.inside for result in self.results if result.inside is not None]))

    @property
    def half_width(self) -> Array:
        """(ticks with a plan, N, n_y)"""
        return np.array([result.tube.half_width for result in self.results if result.tube])

    def count(self, *statuses: Status) -> int:
        return sum(result.status in statuses for result in self.results)

    def violations(self, settings: Settings) -> int:
        low, high = np.array([(output.min, output.max) for output in settings.outputs]).T
        return int(((self.y < low) | (self.y > high)).any(axis=1).sum())

    def __add__(self, later: "Run") -> "Run":
        y = np.vstack([self.y[:-1], later.y])
        return Run(y, self.results + later.results, np.r_[self.seconds, later.seconds])


def run(
    controller: Contender, plant: Plant, ticks: int, setpoint: list[float] | None = None, pause: float = 0.0
) -> Run:
    """With a `pause` before each step, the caches are as cold as a running daemon finds them."""
    targets = None if setpoint is None else Targets(setpoint=setpoint)
    outputs, results, seconds = [plant.measure()], [], []
    for _ in range(ticks):
        if pause:
            sleep(pause)
        started = perf_counter()
        result = controller.step(outputs[-1], targets=targets)
        seconds.append(perf_counter() - started)
        results.append(result)
        plant.advance(result.u)
        outputs.append(plant.measure())
    return Run(np.array(outputs), results, np.array(seconds))
