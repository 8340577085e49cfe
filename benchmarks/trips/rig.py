"""A rig drawn from a seed: one of each kind of dynamics, sensor and actuator. A tick is a second."""

from collections import deque
from collections.abc import Callable, Mapping

import numpy as np
from scipy.signal import cont2discrete, tf2ss

from nzpc.arrays import Array
from nzpc_drivers import Actuator, Device, DeviceSpec, Options, Sensor

DYNAMICS = ("lag", "slow", "dead time", "many lags", "integrator", "resonant", "inverse", "curved", "coupled")
SENSORS = ("plain", "noisy", "noiseless", "quantised", "coarse", "slow update")
ACTUATORS = ("plain", "backlash", "relay", "three levels", "rate limit")
_KEYS = {"relay": "levels = [0, 100]", "three levels": "levels = [0, 50, 100]\nmin_hold = 2"}
_KEYS["rate limit"] = "max_step = 4"
REST, LIMITS = 30.0, (5.0, 75.0)


def kinds(seed: int) -> tuple[str, str, str]:
    """Any 270 seeds in a row give every combination."""
    return DYNAMICS[seed % 9], SENSORS[(seed + seed // 18) % 6], ACTUATORS[seed % 5]


class SeededRig(Device):
    """Under its safe input of 0, or 50 for an integrator, it rests at `REST`. `load` adds to the inputs."""

    simulated = connected = True

    def __init__(self, seed: int) -> None:
        self.dynamics, self.sensor, self.actuator = kinds(seed)
        self._rng = rng = np.random.default_rng(seed)
        self.size = n = 2 if self.dynamics == "coupled" else 1
        self.safe = 50.0 if self.dynamics == "integrator" else 0.0
        if self.safe and self.actuator == "relay":
            self.actuator = "three levels"
        tau, self._gain = rng.uniform(6, 30), rng.uniform(0.4, 1.0)
        numerator, lags = {
            "slow": ([1], [8 * tau, tau / 3]),
            "many lags": ([1], [tau / 5] * 6),
            "inverse": ([-tau / 2, 1], [tau / 2] * 3),
        }.get(self.dynamics, ([1], [tau, tau / 5]))
        denominator = {
            "integrator": np.array([3 * tau, 3 * tau, 0]),
            "resonant": np.array([(tau / 4) ** 2, tau / 8, 1]),
        }.get(self.dynamics, np.poly(-1 / np.array(lags)) * np.prod(lags))
        self._A, self._B, self._C, *_ = cont2discrete(tf2ss(numerator, denominator), 1.0)
        self._mixing = np.array([[1, 0.3], [0.4, 1]])[:n, :n]
        delay = int(rng.integers(10, 35) if self.dynamics == "dead time" else rng.integers(3))
        self._x, self._position = np.zeros((len(self._A), n)), np.full(n, self.safe)
        self._pipe, self.ticks = deque([self._position] * delay), 0
        self.load, self.sign = 0.0, 1.0
        self.falsify: Callable[[Array], Array] = lambda y: y
        self._reading = self.true
        sensors = tuple(Sensor(f"y{k}", Options()) for k in range(n))
        actuators = tuple(Actuator(f"u{k}", Options(), 0, 100, self.safe) for k in range(n))
        super().__init__(DeviceSpec("rig", Options(), sensors, actuators, 1.0))

    def __str__(self) -> str:
        return f"{self.dynamics}, {self.sensor} sensor, {self.actuator} actuator"

    @property
    def config(self) -> str:
        sensor = f"min = {LIMITS[0]}\nmax = {LIMITS[1]}\nsetpoint = 45"
        actuator = f"min = 0\nmax = 100\nsafe = {self.safe}\n{_KEYS.get(self.actuator, '')}"
        tables = [f"[sensors.y{k}]\n{sensor}\n[actuators.u{k}]\n{actuator}\n" for k in range(self.size)]
        return "period = 1\nstart = 'auto'\n" + "".join(tables)

    @property
    def true(self) -> Array:
        return REST + (self._C @ self._x)[0]

    async def read(self) -> dict[str, float]:
        if self.ticks % (6 if self.sensor == "slow update" else 1) == 0:
            noise = {"noisy": 0.8, "noiseless": 0.0, "quantised": 0.0, "coarse": 0.05}.get(self.sensor, 0.1)
            y = self.true + noise * self._rng.standard_normal(self.size)
            step = {"quantised": 0.1, "coarse": 1.0}.get(self.sensor)
            self._reading = np.round(y / step) * step if step else y
        return {f"y{k}": y for k, y in enumerate(self.falsify(self._reading.copy()).tolist())}

    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        u = np.array(list(values.values()))
        self._position = self._position.clip(u - 2, u + 2) if self.actuator == "backlash" else u
        self._pipe.append(self._position)
        v = self._pipe.popleft() - self.safe
        if self.dynamics == "curved":
            v = 100 * (20 ** (v / 100) - 1) / 19
        drive = self._gain * self._mixing @ (self.sign * v + self.load)
        self._x, self.ticks = self._A @ self._x + self._B * drive, self.ticks + 1
        return dict(values)

    async def open(self) -> None:
        pass

    async def close(self) -> None:
        pass
