"""A first-order oven, with its config and data: τ·dT/dt = 20 + 4·Q − T, where τ is 20 periods."""

import asyncio
import math
import random

from nzpc_daemon.assemble import build_controller, build_devices
from nzpc_daemon.config import load_config
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.persist import StateFiles, StateWriter
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.clock import VirtualClock

KEEP = math.exp(-1 / 20)
PLANT = f"""
import numpy as np
from nzpc_sim.plant import Model, Signal
MODEL = Model(
    lambda x, u, parameters, seconds: {KEEP} * x + {1 - KEEP} * (20 + 4 * u), lambda x, _: x, [20.0],
    (Signal("Q", "%", 0, 100),), (Signal("T", "°C", 0, 500),), 1.0, measurement_noise=[[0.1]],
)
"""
CONFIG = """
name = "oven"
period = {period}
start = "{start}"
state_dir = "state"
priority = 0
[devices.oven]
driver = "sim"
plant = "plant.py:MODEL"
{device}
[sensors.T]
unit = "°C"
max = 500
{sensor}
[actuators.Q]
min = 0
max = 100
safe = 0
{actuator}
[controller]
data = ["data.csv"]
{tail}
"""


def write_oven(folder, tail="", period=1.0, start="standby", gain=4, **keys):
    rng, rows, y, u = random.Random(1), ["time,T,Q"], 20.0, 0
    for k in range(600):
        u = rng.randrange(101) if rng.random() < 0.05 else u
        rows.append(f"{k * period:.3f},{y + rng.uniform(-0.1, 0.1):.3f},{u}")
        y = KEEP * y + (1 - KEEP) * (20 + gain * u)
    (folder / "data.csv").write_text("\n".join(rows))
    (folder / "plant.py").write_text(PLANT.replace("4 * u", f"{gain} * u"))
    keys = {"device": "", "sensor": "", "actuator": "", **keys}
    (folder / "oven.toml").write_text(CONFIG.format(period=period, start=start, tail=tail, **keys))
    return folder / "oven.toml"


def program(steps, *keys):
    return "\n".join(["[programs.p]", f"steps = [{steps}]", *keys, ""])


class _Disk(StateWriter):
    """Holds the last of each part that was handed to it before the daemon was `dead`."""

    def __init__(self, config):
        self.files, self.dead, self.saves = StateFiles(config), False, {}
        self.files.require_writable()

    def _keep(self, part, save):
        if not self.dead:
            self.saves[part] = save


class Oven(Sink):
    """Each `run` is a new daemon on the same plant and state folder, and ends as if it were killed."""

    def __init__(self, folder, tail="", **keys):
        self.config = load_config(write_oven(folder, tail, **keys))
        self.devices = build_devices(self.config)
        self.plant = self.devices[0].plant

    def run(self, ticks, commands=None, sole=None):
        """`commands` are by the tick before which they arrive."""
        config, self._commands = self.config, commands or {}
        self.ticks, self.events, self._disk = [], [], _Disk(config)
        controller, rig = build_controller(config, self.devices), Rig(self.devices, config.settings)
        self.loop = Loop(config, controller, rig, VirtualClock(config.period), [self])
        self.loop.director.sole_program = sole
        self._send()
        asyncio.run(self.loop.run(ticks, self._disk))
        for save in self._disk.saves.values():
            save()
        return self

    def put(self, item):
        (self.ticks if isinstance(item, Tick) else self.events).append(item)
        if isinstance(item, Tick):
            self._send()
        elif item.kind == "stop":  # which comes after the safe values, and before the last save
            self._disk.dead = True

    def _send(self):
        if fields := self._commands.get(len(self.ticks)):
            self.loop.inbox.put(Command(id=str(len(self.ticks)), **fields))

    @property
    def progress(self):
        return self.loop.sequencer.progress

    @property
    def setpoints(self):
        return [tick.targets.setpoint[0] for tick in self.ticks]

    def said(self, kind="program"):
        return "\n".join(event.message for event in self.events if event.kind == kind)
