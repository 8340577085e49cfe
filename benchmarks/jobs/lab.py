"""Sixteen jobs that labs run, from their physics. Temperatures are in °C unless a job says K."""

from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.jobs.job import Actuator, Job, Sensor, following, spells, steps
from nzpc.arrays import Array

HOUR, MINUTE = 3600, 60
PERCENT = Actuator(0, 100, 0)

Slopes = Sequence[Array]


def radiated(temperature: Array) -> Array:
    """Net, into a room, against a body at 1,000 K."""
    return ((temperature + 273) / 1000) ** 4 - 0.0757


def _pipe(x: Array, inlet: Array, seconds: float) -> Slopes:
    """A chain of lags that stands for a transport delay."""
    return [(before - cell) * len(x) / seconds for before, cell in zip([inlet, *x[:-1]], x, strict=True)]


def _states(*measured: int) -> Callable[[Array], Sequence[Array]]:
    return lambda x: [x[i] for i in measured]


def kiln() -> Job:
    """Elements, chamber and thermocouple. Radiation makes it ten times quicker when hot."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        elements, chamber, probe = x
        passed = 4 * (elements - chamber) + 3000 * (radiated(elements) - radiated(chamber))
        lost = 1.1 * (chamber - 22) + 450 * radiated(chamber)
        return [(40 * u[0] - passed) / 1500, (passed - lost) / 22000, (chamber - probe) / 30]

    firing = [(0, 22), (1, 120), (1.5, 120), (6, 1000), (6.5, 1000), (8.5, 800)]
    sensors = {"T": Sensor(1000, 0.3, [(hours * HOUR, value) for hours, value in firing], max=1010)}
    return Job(f, _states(2), [22] * 3, sensors, {"power": PERCENT}, 8.5 * HOUR, 20, 8 * HOUR, substeps=2)


def reflow() -> Job:
    """A small oven follows a soldering profile."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        element, air, probe = x
        passed = 6 * (element - air)
        return [(15 * u[0] - passed) / 110, (passed - 3 * (air - 24)) / 420, (air - probe) / 4]

    profile = [(0, 24), (20, 24), (130, 150), (220, 180), (280, 235), (300, 235), (400, 150)]
    sensors = {"T": Sensor(220, 0.25, profile, max=242)}
    return Job(f, _states(2), [24] * 3, sensors, {"power": PERCENT}, 400, 1, HOUR)


def exotherm() -> Job:
    """A circulator follows its set-point at a limited rate. A reagent is dosed (w), and reacts with heat."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        batch, jacket, reagent, probe = x
        rate = reagent * np.exp(0.06 * (batch - 50)) / 240
        circulator = 0.06 * np.tanh((u[0] - jacket) / 3)
        return [(jacket - batch) / 420 + 55 * rate, circulator, w / 1800 - rate, (batch - probe) / 12]

    recipe = [(0, 20), (30 * MINUTE, 50), (3 * HOUR, 50), (3.5 * HOUR, 25)]
    sensors = {"T": Sensor(40, 0.02, recipe, max=54), "jacket": Sensor(80, 0.03, min=5, max=75)}
    bath, dosing = {"bath": Actuator(0, 90, 20)}, spells((HOUR, 40 * MINUTE))
    return Job(f, _states(3, 1), [20, 20, 0, 20], sensors, bath, 4 * HOUR, 10, 3 * HOUR, dosing)


def inline_heater() -> Job:
    """Gain, lag and dead time all go as one over the flow, w, which is measured."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        return [(w * (18 - x[0]) + 1.1 * u[0]) / 20, *_pipe(x[1:], x[0], 10 / w)]

    def varied(t: float) -> float:
        return 1.6 + 0.8 * np.sin(t / 47) * np.cos(t / 131)

    sensors = {"T": Sensor(45, 0.05, steps(45, (1500, 55)), max=62)}
    flow = following(steps(1.5, (400, 2.5), (800, 1.2), (1100, 0.7), (1900, 1.0), (2300, 2.2), (2700, 1.6)))
    heater = {"power": PERCENT}
    return Job(f, _states(5), [18] * 6, sensors, heater, 3000, 2, HOUR, flow, varied, True, substeps=4)


def dissolved_oxygen() -> Job:
    """A growing culture takes up oxygen (w). The stirrer, in rpm, transfers it."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        oxygen, probe = x
        transfer = 0.05 * (u[0] / 1000) ** 2.2
        return [transfer * (100 - oxygen) - w * oxygen / (np.abs(oxygen) + 2), (oxygen - probe) / 20]

    def uptake(t: float) -> float:
        return 0.1 * np.exp(min(t, 3 * HOUR) / 3200) * (0.4 if t > 3.5 * HOUR else 1)

    sensors, stirrer = {"DO": Sensor(70, 0.15, steps(40), min=25)}, {"stirrer": Actuator(150, 1200, 300)}
    return Job(f, _states(1), [72.6] * 2, sensors, stirrer, 4 * HOUR, 8, 2 * HOUR, uptake, substeps=6)


def cryostat() -> Job:
    """In K. The heat capacity rises thirtyfold from 10 K to 150 K, and the power with the current squared."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        stage, probe = x
        capacity = 1.5 + 60 * stage**2 / (stage**2 + 70**2)
        return [(30 * (u[0] / 100) ** 2 - 0.1 * (stage - 8)) / capacity, (stage - probe) / 3]

    sweep = steps(15, (400, 25), (800, 80), (2000, 150), (3600, 40), (5200, 12))
    sensors = {"T": Sensor(150, 0.01, sweep, max=155)}
    return Job(f, _states(1), [8] * 2, sensors, {"current": PERCENT}, 6000, 2, 3 * HOUR)


def incubator() -> Job:
    """While the door (w) is open, heat and CO2 both leak fast."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        wall, air, probe, gas, gas_probe = x
        passed = 9 * (wall - air)
        return [
            (1.5 * u[0] - passed - 2 * (wall - 22)) / 5000,
            (passed - (1 + 25 * w) * (air - 22)) / 1500,
            (air - probe) / 20,
            0.0004 * u[1] - (1 / 2400 + w / 40) * gas,
            (gas - gas_probe) / 25,
        ]

    sensors = {"T": Sensor(15, 0.02, steps(37), max=37.6), "CO2": Sensor(5, 0.015, steps(5), max=5.5)}
    door = spells((1.5 * HOUR, 30), (2.2 * HOUR, 120), (3 * HOUR, 20), (3.05 * HOUR, 40))
    actuators = {"heater": PERCENT, "valve": PERCENT}
    return Job(f, _states(2, 4), [22, 22, 22, 0, 0], sensors, actuators, 4 * HOUR, 10, 6 * HOUR, door)


def loaded_bath() -> Job:
    """A cold load of twice the water's heat capacity goes in (w), and stays."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        element, water, probe, load = x
        taken = 60 * w * (water - load)
        warming = (10 * element - 6 * (water - 21) - taken) / 12000
        return [(u[0] - element) / 25, warming, (water - probe) / 10, taken / 24000]

    sensors, loaded = {"T": Sensor(45, 0.02, steps(55, (2 * HOUR, 64)), max=65)}, spells((3000, 9 * HOUR))
    return Job(f, _states(2), [0, 21, 21, 5], sensors, {"power": PERCENT}, 3 * HOUR, 6, 3 * HOUR, loaded)


def vacuum() -> Job:
    """A throttle valve before the pump sets the pressure, in Pa, against a flow of gas (w)."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        pressure, vane = x
        speed = 2 + 60 * (1 - np.cos(vane * np.pi / 200))
        return [(w - speed * pressure) / 60, (u[0] - vane) / 0.6]

    sensors = {"p": Sensor(60, 0.04, steps(8, (60, 40), (160, 15), (300, 55)), max=62)}
    throttle = {"throttle": Actuator(0, 100, 100)}
    gas = following(steps(200, (110, 260), (220, 140), (370, 180)))
    return Job(f, _states(0), [200 / 62, 100], sensors, throttle, 420, 0.3, HOUR / 2, gas, signs=[-1])


def flow_and_heat() -> Job:
    """A pump that answers in seconds, and a block that takes a quarter of an hour. A filter clogs (w)."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        flow, block, probe = x
        warming = (4 * u[1] - (1.5 + 0.5 * flow) * (block - 20)) / 3000
        return [(0.1 * u[0] * (1 - w) - flow) / 3, warming, (block - probe) / 25]

    sensors = {
        "flow": Sensor(8, 0.015, steps(3, (1500, 6), (2600, 2)), max=8),
        "T": Sensor(55, 0.03, steps(70), max=74),
    }
    actuators, clogged = {"pump": PERCENT, "power": PERCENT}, following(steps(0, (2000, 0.2), (3100, 0)))
    return Job(f, _states(0, 2), [0, 20, 20], sensors, actuators, HOUR, 1.5, 3 * HOUR, clogged)


def three_zones() -> Job:
    """A tube furnace is brought to 800 °C, and then to a gradient."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        exposed, passed = (1.6, 0.8, 1.6), (x[1] - x[0], x[0] + x[2] - 2 * x[1], x[1] - x[2])
        lost = [exposed[i] * (0.5 * (x[i] - 22) + 220 * radiated(x[i])) for i in range(3)]
        zones = [(16 * u[i] + 3 * passed[i] - lost[i]) / 2500 for i in range(3)]
        return [*zones, *(x[:3] - x[3:]) / 40]

    heating = [(0, 22), (80 * MINUTE, 800), (2.5 * HOUR, 800)]
    sensors = {
        f"T{i}": Sensor(800, 0.3, [*heating, (2.5 * HOUR, end)], max=815)
        for i, end in enumerate((700, 750, 800))
    }
    heaters = {f"P{i}": PERCENT for i in range(3)}
    return Job(f, _states(3, 4, 5), [22] * 6, sensors, heaters, 3.5 * HOUR, 12, 8 * HOUR)


def espresso() -> Job:
    """Each shot (w) draws cold water through a small boiler."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        shell, water, probe = x
        passed, drawn = 14 * (shell - water), 8 * w * (water - 22)
        return [(11 * u[0] - passed - 0.7 * (shell - 22)) / 500, (passed - drawn) / 450, (water - probe) / 4]

    sensors = {"T": Sensor(75, 0.08, steps(94), max=98)}
    shots = spells((400, 28), (600, 28), (680, 28), (950, 10))
    return Job(f, _states(2), [22] * 3, sensors, {"power": PERCENT}, 1200, 1, HOUR, shots, surprise=2.0)


def unstable_reactor() -> Job:
    """In K. An exothermic stirred tank, whose useful state at 350 K is unstable. Its feed warms (w)."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        reagent, tank, jacket = x
        rate = 7.2e10 * np.exp(-8750 / tank) * reagent
        warming = 350 + w - tank + 209.2 * rate + 2.092 * (jacket - tank)
        return [(1 - reagent - rate) / 600, warming / 600, (u[0] - jacket) / 15]

    sensors = {"T": Sensor(40, 0.04, [(0, 313), (30 * MINUTE, 350), (HOUR, 350), (HOUR, 345)], max=360)}
    coolant, feed = {"coolant": Actuator(270, 330, 290)}, following(steps(0, (45 * MINUTE, 3)))
    rest = [0.9520, 312.66, 290]
    return Job(f, _states(1), rest, sensors, coolant, 1.5 * HOUR, 5, 4 * HOUR, feed, substeps=5)


def ball_and_beam() -> Job:
    """In cm and degrees. The beam is not quite level, and has a soft stop at each end. It is tipped (w)."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        place, speed, tilt = x
        stop = 4 * (place - np.clip(place, -24, 24))
        return [speed, 12 * (tilt + 0.02 + w) - (0.4 + np.abs(stop)) * speed - 10 * stop, (u[0] - tilt) / 0.1]

    sensors = {"x": Sensor(40, 0.04, steps(0, (5, 10), (15, -10), (35, 17)), min=-20, max=20)}
    servo, tipped = {"tilt": Actuator(-8, 8, 0)}, following(steps(0, (25, 0.5)))
    return Job(f, _states(0), [0] * 3, sensors, servo, 45, 0.04, 10 * MINUTE, tipped, substeps=2)


def sticky_valve() -> Job:
    """The stem stays put until the command is 2% away, and then slips most of the way."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        stem, slipping, level, probe = x
        free = np.abs(u[0] - stem) > np.where(slipping > 0.3, 0.4, 2)
        return [(u[0] - stem) * slipping, 2 * (free - slipping), (stem + w - level) / 20, (level - probe) / 5]

    sensors = {"y": Sensor(80, 0.1, steps(40, (400, 60), (1200, 75)), max=80)}
    load = following(steps(0, (800, -7)))
    return Job(f, _states(3), [0] * 4, sensors, {"valve": PERCENT}, 1600, 2, HOUR / 2, load, substeps=8)


def mirror_mount() -> Job:
    """A Peltier cooler holds an optic to millikelvins, while the room's air conditioner cycles (w)."""

    def f(x: Array, u: Array, w: float) -> Slopes:
        return [(-6 * u[0] + 0.7 * u[0] ** 2 + 22 + w - x[0]) / 90, *_pipe(x[1:], x[0], 9)]

    def room(t: float) -> float:
        return 0.8 * np.sin(t / 140)

    sensors = {"T": Sensor(1, 0.001, [(0, 22), (200, 21.5)], min=20, max=24)}
    return Job(
        f, _states(3), [22] * 4, sensors, {"current": Actuator(-1, 1, 0)}, HOUR, 2, HOUR, room, signs=[-1]
    )


_MAKERS = (
    *(kiln, reflow, exotherm, inline_heater, dissolved_oxygen, cryostat, incubator, loaded_bath, vacuum),
    *(flow_and_heat, three_zones, espresso, unstable_reactor, ball_and_beam, sticky_valve, mirror_mount),
)
JOBS = {make.__name__.replace("_", " "): make() for make in _MAKERS}
