"""A simulated device for a run whose period changes."""

from dataclasses import replace

import numpy as np

from nzpc_drivers import DeviceSpec
from nzpc_sim.device import SimDevice
from nzpc_sim.plant import Plant


class PacedDevice(SimDevice):
    def __init__(self, spec: DeviceSpec) -> None:
        super().__init__(spec)
        self._seeds = np.random.default_rng(spec.options.seed if spec.seed is None else spec.seed)

    @property
    def own_period(self) -> float | None:
        """The only one that suits a map, or a dead time that is given in ticks."""
        model = self.plant.model
        return model.period if model.fixed_period or self.spec.options.dead_time else None

    def retime(self, period: float) -> None:
        """The next read, and each after it, is this much later than the one before."""
        old, options = self.plant, self.spec.options
        if self._reads:
            self._reads = round((self._reads - 1) * old.period / period) + 1
        self.spec = replace(self.spec, period=period)
        self.plant = Plant(
            old.model,
            self._seeds.spawn(1)[0],
            period=period,
            noise=options.noise,
            dead_time=options.dead_time,
            initial_state=old.state,
        )
        self.plant.parameters, self.plant.gain, self.plant.load = old.parameters, old.gain, old.load
