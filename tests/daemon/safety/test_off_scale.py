"""A reading that is wrong but alive trips with no key set, and a real upset does not."""

import asyncio

import numpy as np
import pytest

from nzpc import Controller, Episode
from nzpc_daemon.config import load_config
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.clock import VirtualClock
from nzpc_drivers import Actuator, Device, DeviceSpec, Options, Sensor

# The reading at rest, the gain, the limits and the set-point.
HEATER, HEATER_IN_F = (20, 0.8, 0, 60, 45), (68, 2.5, 32, 200, 113)
CHILLER, FREEZER = (22, -0.35, -5, 25, 6), (22, -0.6, -30, 25, -18)
SCALES = {
    "a tenth": lambda y: y / 10,
    "tenfold": lambda y: y * 10,
    "to °F": lambda y: y * 1.8 + 32,
    "to °C": lambda y: (y - 32) / 1.8,
}


class Bath(Device, Sink):
    """A lag of 20 ticks. `script(tick)` may change its `true` value, its `load` or its `scale`."""

    simulated = connected = True

    def __init__(self, folder, kind):
        self._rest, self._gain, low, high, setpoint = kind
        self.true, self.load, self.scale, self.trip, self.truth = self._rest, 0.0, float, None, []
        self._rng = np.random.default_rng(0)
        (folder / "rig.toml").write_text(
            f"period = 1\nstart = 'auto'\n[sensors.y]\nmin = {low}\nmax = {high}\nsetpoint = {setpoint}\n"
            "[actuators.u]\nmin = 0\nmax = 100\nsafe = 0\n"
        )
        self._config = load_config(folder / "rig.toml", devices=False)
        channels = (Sensor("y", Options()),), (Actuator("u", Options(), 0, 100, 0),)
        super().__init__(DeviceSpec("bath", Options(), *channels, 1.0))

    def run(self, ticks, script):
        u = np.repeat(self._rng.uniform(0, 80, 30), 15)
        y = [self._measure()] + [self._advance(value) or self._measure() for value in u]
        controller = Controller(self._config.settings, [Episode(np.c_[y], np.c_[u])])
        self.true, self._script = self._rest, script
        self._loop = Loop(
            self._config, controller, Rig([self], self._config.settings), VirtualClock(1), [self]
        )
        asyncio.run(self._loop.run(ticks))

    def put(self, item):
        if not isinstance(item, Tick) and item.mode == "tripped" and not self.trip:
            self.trip = item.message
            self._loop.stop("tripped")

    def _measure(self):
        return self.scale(self.true + self._rng.uniform(-0.05, 0.05))

    def _advance(self, u):
        self.true += (self._rest + self._gain * (u + self.load) - self.true) / 20

    async def read(self):
        self._script(len(self.truth))
        self.truth.append(self.true)
        return {"y": self._measure()}

    async def write(self, values):
        self._advance(values["u"])
        return dict(values)

    async def open(self):
        pass

    async def close(self):
        pass


@pytest.mark.parametrize("since", [0, 4, 100])
@pytest.mark.parametrize(
    ("kind", "scale"),
    [(kind, scale) for kind in (HEATER, CHILLER, FREEZER) for scale in ("a tenth", "tenfold")]
    + [(HEATER, "to °F"), (CHILLER, "to °F"), (HEATER_IN_F, "to °C")],
    ids=str,
)
def test_a_reading_in_another_scale_trips(tmp_path, kind, scale, since):
    bath = Bath(tmp_path, kind)
    bath.run(since + 120, lambda tick: tick == since and setattr(bath, "scale", SCALES[scale]))
    causes = ("y is off scale", "the outputs keep leaving") if scale == "tenfold" else "y is off scale"
    assert bath.trip.startswith(causes) and since < len(bath.truth) < since + 60


@pytest.mark.parametrize("since", [0, 100])
@pytest.mark.parametrize(("kind", "to"), [(HEATER, 2), (HEATER, 95), (CHILLER, 60), (FREEZER, 20)], ids=str)
def test_a_bath_that_is_filled_anew_does_not_trip(tmp_path, kind, to, since):
    bath = Bath(tmp_path, kind)
    bath.run(since + 150, lambda tick: tick == since and setattr(bath, "true", to))
    assert bath.trip is None and bath.true == pytest.approx(kind[-1], abs=3)


@pytest.mark.parametrize(("kind", "load"), [(HEATER, -60), (CHILLER, -80)], ids=str)
def test_a_heavy_load_does_not_trip_inside_the_limits(tmp_path, kind, load):
    bath = Bath(tmp_path, kind)
    bath.run(250, lambda tick: tick == 100 and setattr(bath, "load", load))
    assert bath.trip is None
