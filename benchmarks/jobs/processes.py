"""The physics of random rigs: one store of heat, liquid, cells or a solute, and what fills and drains it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from benchmarks.jobs.job import Actuator
from benchmarks.jobs.lab import PERCENT, radiated
from nzpc.arrays import Array


@dataclass(frozen=True)
class Process:
    """dy/dt = slope(y, v, w), in any unit of time. The load w is a share, and 0 as a rule.

    v is the actuator's effect, from 0 at its `min` to 1 at its `max`. With two, it is the first's less the
    second's.
    """

    sensor: str
    slope: Callable[[Array, Array, float], Array]
    levels: tuple[float, float]  # between which every steady state lies
    actuators: dict[str, Actuator]
    shares: Sequence[tuple[float, float]] = ((0.15, 0.4), (0.4, 0.7))  # of v, at each of the two set-points
    reading: Callable[[Array], Array] = lambda y: y
    switchable: bool = False  # whether a relay may drive it


def bath(rng: Generator) -> Process:
    room, rise = rng.uniform(18, 25), rng.uniform(40, 300)
    power = rng.choice([1, 1, 2])  # the command may be a current

    def slope(y: Array, v: Array, w: float) -> Array:
        return rise * v**power - (1 + w) * (y - room)

    shares = [(low ** (1 / power), high ** (1 / power)) for low, high in ((0.1, 0.3), (0.3, 0.6))]
    return Process("T", slope, (0, 400), {"heater": PERCENT}, shares, switchable=True)


def furnace(rng: Generator) -> Process:
    hottest, radiant = rng.uniform(500, 1400), rng.uniform(0.4, 0.85)

    def slope(y: Array, v: Array, w: float) -> Array:
        lost = radiant * radiated(y) / radiated(hottest) + (1 - radiant) * (y - 22) / (hottest - 22)
        return v - (1 + w) * lost

    return Process("T", slope, (0, 1500), {"heater": PERCENT}, switchable=True)


def tank(rng: Generator) -> Process:
    """A pump fills it, and it drains through a hole. It may be a cone."""
    height, flare = rng.uniform(30, 200), rng.choice([0, 0, 1.5])

    def slope(y: Array, v: Array, w: float) -> Array:
        level = y / height
        return (v - (1 + w) * level / np.sqrt(np.abs(level) + 0.02)) / (1 + flare * level) ** 2

    return Process("level", slope, (-1, 300), {"pump": PERCENT}, ((0.35, 0.5), (0.55, 0.75)))


def vented_vessel(rng: Generator) -> Process:
    """Gas flows in, and a valve that is safe when open lets it out."""
    least, leak, power = rng.uniform(1, 50), rng.uniform(0.03, 0.1), rng.uniform(1, 2)

    def slope(y: Array, v: Array, w: float) -> Array:
        return least * (1 + w) - (leak + v**power) * y

    return Process("p", slope, (0, 2000), {"valve": Actuator(0, 100, 100)}, ((0.55, 0.7), (0.3, 0.45)))


def turbidostat(rng: Generator) -> Process:
    """Cells grow until they crowd each other, and fresh medium washes them out."""
    crowded, washing = rng.uniform(1, 4), rng.uniform(1.2, 2.5)

    def slope(y: Array, v: Array, w: float) -> Array:
        return y * ((1 + w) * (1 - y / crowded) - washing * v)

    shares = ((0.25 / washing, 0.4 / washing), (0.5 / washing, 0.7 / washing))
    return Process("OD", slope, (1e-3, 5), {"medium": PERCENT}, shares)


def dosing(rng: Generator) -> Process:
    """A stock solution is dosed into a stirred flow."""
    stock, flow = rng.uniform(5, 500), rng.uniform(0.1, 1)

    def slope(y: Array, v: Array, w: float) -> Array:
        return flow * v * (stock - y) - (1 + w) * y

    return Process("c", slope, (-1, 500), {"dose": PERCENT}, switchable=True)


def neutraliser(rng: Generator) -> Process:
    """A base is dosed into a buffered acid."""
    middle, steep = rng.uniform(0.35, 0.55), rng.uniform(3, 10)

    def reading(y: Array) -> Array:
        return 7 + 1.5 * np.arcsinh(steep * (y - middle))

    return Process("pH", lambda y, v, w: v - (1 + w) * y, (-1, 2), {"base": PERCENT}, reading=reading)


def aerator(rng: Generator) -> Process:
    """A stirrer brings in the oxygen that a culture takes up."""
    uptake, power = rng.uniform(5, 12), rng.uniform(1.3, 2.3)

    def slope(y: Array, v: Array, w: float) -> Array:
        return (0.15 + 0.85 * v) ** power * (100 - y) - (1 + w) * uptake * y / (np.abs(y) + 10)

    return Process("DO", slope, (0, 100), {"stirrer": Actuator(150, 1200, 150)}, ((0.15, 0.3), (0.35, 0.6)))


def peltier(rng: Generator) -> Process:
    """Its current cools or heats, and always adds its own heat."""
    reach, joule = rng.uniform(10, 40), rng.uniform(0.1, 0.35)

    def slope(y: Array, v: Array, w: float) -> Array:
        current = 2 * v - 1
        return reach * (joule * current**2 - current + w / 2) + 22 - y

    return Process("T", slope, (-50, 100), {"current": Actuator(-3, 3, 0)}, ((0.25, 0.45), (0.6, 0.75)))


def heater_and_cooler(rng: Generator) -> Process:
    """The cooler does more, the further the rig is above its coolant."""
    rise, cooling, coolant = rng.uniform(30, 90), rng.uniform(2, 5), rng.uniform(-10, 8)

    def slope(y: Array, v: Array, w: float) -> Array:
        return rise * np.maximum(v, 0) + cooling * np.minimum(v, 0) * (y - coolant) + 22 + 20 * w - y

    actuators = {"heater": PERCENT, "cooler": PERCENT}
    return Process("T", slope, (-11, 200), actuators, ((-0.5, -0.15), (0.2, 0.6)))


SINGLE = bath, furnace, tank, vented_vessel, turbidostat, dosing, neutraliser, aerator, peltier
PROCESSES = *SINGLE, furnace, heater_and_cooler, heater_and_cooler
