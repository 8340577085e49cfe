"""A simulated plant as a device. It has no clock: each read after the first is one period later."""

from collections import deque
from collections.abc import Mapping

import numpy as np
from pydantic import Field

from nzpc_drivers import Actuator, Device, DeviceError, DeviceSpec, Options, Sensor, SpecError
from nzpc_sim.loading import ModelOptions, PlantError, load_model, require_known
from nzpc_sim.plant import Array, Noise, Plant, at_rest

PerInput = float | tuple[float, ...] | dict[str, float]  # for all inputs, in order, or by name


class Event(Options):
    """From `time` on, the equations see gain · u + load, and these parameters."""

    time: float = Field(ge=0)
    gain: PerInput | None = None
    load: PerInput | None = None
    parameters: dict[str, float] = {}  # noqa: RUF012 - pydantic copies defaults


class SimOptions(ModelOptions):
    seed: int = Field(0, ge=0)
    noise: Noise = "uniform"
    dead_time: int = Field(0, ge=0, le=100_000)  # in ticks
    events: tuple[Event, ...] = ()


class ChannelOptions(Options):
    signal: str | None = None  # the plant's name for it, where that differs from the channel's


def _signal(channel: Sensor | Actuator) -> str:
    return channel.options.signal or channel.name


class SimDevice(Device):
    device_options = SimOptions
    sensor_options = ChannelOptions
    actuator_options = ChannelOptions
    simulated = True

    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        options: SimOptions = spec.options
        key = f"devices.{spec.name}"
        driven = [_signal(a) for a in spec.actuators]
        measured = list(dict.fromkeys(_signal(s) for s in spec.sensors))
        try:
            model = load_model(options, spec.folder, spec.period, driven, measured)
        except SpecError as error:
            raise SpecError(f"{key}.{error.key}", error.problem) from error
        self.plant = Plant(
            model,
            np.random.default_rng(options.seed if spec.seed is None else spec.seed),
            period=spec.period,
            noise=options.noise,
            dead_time=options.dead_time,
        )
        self._inputs = [signal.name for signal in model.inputs]
        self._outputs = [signal.name for signal in model.outputs]
        self._signals = {s.name: _signal(s) for s in spec.sensors}
        self._check_channels(driven)
        self._driven = [self._inputs.index(name) for name in driven]
        self._held = at_rest(model)
        self._held[self._driven] = [a.safe for a in spec.actuators]
        try:
            model.step(self.plant.state, self._held.copy(), model.parameters, spec.period)
        except PlantError as error:
            raise SpecError(f"{key}.plant", str(error)) from error
        for index, event in enumerate(options.events):
            self._check_event(f"{key}.events[{index}]", event)
        self._events = deque(sorted(options.events, key=lambda event: event.time))
        self._reads = 0
        self._open = False

    def dynamics(self, x: Array, u: Array) -> Array:
        """The noise-free f(x, u) before any event, with u in the order of the config's actuators."""
        model = self.plant.model
        inputs = at_rest(model)
        inputs[self._driven] = u
        return model.step(np.asarray(x, dtype=float), inputs, model.parameters, self.plant.period)

    @property
    def connected(self) -> bool:
        return self._open

    async def open(self) -> None:
        self._open = True

    async def read(self) -> dict[str, float]:
        if self._reads:
            self.plant.advance(self._held)
        now = (self._reads + 1e-6) * self.spec.period  # 3 × 0.7 falls just short of 2.1
        self._reads += 1
        while self._events and self._events[0].time <= now:
            self._apply(self._events.popleft())
        values = self.plant.parameters | dict(zip(self._outputs, self.plant.measure().tolist(), strict=True))
        return {name: values[signal] for name, signal in self._signals.items()}

    async def write(self, values: Mapping[str, float]) -> dict[str, float]:
        taken = {a.name: float(values[a.name]) for a in self.spec.actuators}
        inputs = list(taken.values())
        if not np.isfinite(inputs).all():
            raise DeviceError(f"refused to write {taken}")
        self._held[self._driven] = inputs
        return taken

    async def close(self) -> None:
        self._open = False

    def _apply(self, event: Event) -> None:
        self.plant.parameters.update(event.parameters)
        for target, setting in ((self.plant.gain, event.gain), (self.plant.load, event.load)):
            if isinstance(setting, dict):
                target[[self._inputs.index(name) for name in setting]] = list(setting.values())
            elif setting is not None:
                target[:] = setting

    def _check_channels(self, driven: list[str]) -> None:
        readable = [*self._outputs, *self.plant.parameters]
        for s in self.spec.sensors:
            require_known(f"{s.section}.{s.name}.signal", _signal(s), readable, "output or parameter")
        for index, a in enumerate(self.spec.actuators):
            require_known(f"actuators.{a.name}.signal", driven[index], self._inputs, "input")
            if driven[index] in driven[:index]:
                raise SpecError(f"actuators.{a.name}.signal", f"another actuator drives {driven[index]}")

    def _check_event(self, key: str, event: Event) -> None:
        for name in event.parameters:
            require_known(f"{key}.parameters.{name}", name, list(self.plant.parameters), "parameter")
        for field, setting in (("gain", event.gain), ("load", event.load)):
            if isinstance(setting, tuple) and len(setting) != len(self._inputs):
                raise SpecError(f"{key}.{field}", f"needs one value for each of {', '.join(self._inputs)}")
            for name in setting if isinstance(setting, dict) else ():
                require_known(f"{key}.{field}.{name}", name, self._inputs, "input")
