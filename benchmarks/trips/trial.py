"""One rig through the loop: its test signal, then control with loads and steps, and perhaps a fault."""

import asyncio
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.trips.rig import LIMITS, SeededRig
from nzpc import Controller, Episode
from nzpc_daemon.config import load_config
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.tick import Tick, TickOrEvent
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.clock import VirtualClock

EXCITE_TICKS = 600


def _freeze(rig: SeededRig) -> None:
    held: list[float] = []

    def falsify(y: np.ndarray) -> np.ndarray:
        held[:] = held or [y[0]]
        return np.r_[held, y[1:]]

    rig.falsify = falsify


def _rescale(factor: float, offset: float = 0.0) -> Callable[[SeededRig], None]:
    return lambda rig: setattr(rig, "falsify", lambda y: np.r_[factor * y[0] + offset, y[1:]])


FAULTS: dict[str, Callable[[SeededRig], None]] = {
    "frozen": _freeze,
    "dead": lambda rig: setattr(rig, "falsify", lambda y: np.r_[0.0, y[1:]]),
    "fallen off": lambda rig: setattr(rig, "falsify", lambda y: np.r_[25 + rig.ticks % 3 / 10, y[1:]]),
    "reversed": lambda rig: setattr(rig, "sign", -1.0),
    "a tenth": _rescale(0.1),
    "tenfold": _rescale(10),
    "°F for °C": _rescale(1.8, 32),
    "°C for °F": _rescale(1 / 1.8, -32 / 1.8),
}


class Trial(Sink):
    """Making one runs the test signal, and raises DataError if no controller can be made from that."""

    def __init__(self, seed: int) -> None:
        self.rig, self._rng = SeededRig(seed), np.random.default_rng([seed, 1])
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "rig.toml").write_text(self.rig.config)
            self._config = load_config(Path(folder, "rig.toml"), devices=False)
        self.ticks: list[Tick] = []
        self.trip: str | None = None
        self._script: Callable[[int], None] = lambda _: None
        self._run(None, EXCITE_TICKS, seed)
        y, u = np.array([t.y for t in self.ticks]), np.array([t.u for t in self.ticks])
        whole = np.isfinite(y).all(axis=1)
        runs = [run[whole[run]] for run in np.split(np.arange(len(y)), np.flatnonzero(~whole))]
        episodes = [Episode(y[run], u[run[:-1]]) for run in runs if len(run) > 1]
        self._controller = None if self.trip else Controller(self._config.settings, episodes)

    def healthy(self, ticks: int) -> None:
        """Set-points within reach and beyond it, loads, and limits lowered past the reading."""
        rng, rig, name = self._rng, self.rig, "y0"

        def script(_: int) -> None:
            draw = rng.random() * 600
            if draw < 2:
                self.command(setpoint={name: rng.uniform(*LIMITS)}, limits={name: {"max": None}})
            elif draw < 3:
                rig.load = rng.uniform(-15, 15)
            elif draw < 3.3:
                self.command(limits={name: {"max": max(rig.true[0] - 10, 45)}})

        self.control(ticks, script)

    def broken(self, fault: str, at: int = 300, ticks: int = 600) -> None:
        """The fault comes at rest, and then the set-point is raised."""

        def script(tick: int) -> None:
            if tick == at:
                FAULTS[fault](self.rig)
                self.command(setpoint={"y0": 55})

        self.control(at + ticks, script)

    def put(self, item: TickOrEvent) -> None:
        if isinstance(item, Tick):
            self.ticks.append(item._replace(result=None))
            self._script(item.number)
        elif item.mode == "tripped" and not self.trip:
            self.trip = item.message
            self._loop.stop("tripped")

    def command(self, **fields: object) -> None:
        self._loop.inbox.put(Command.model_validate({"id": "trial", **fields}))

    def control(self, ticks: int, script: Callable[[int], None]) -> None:
        """`script` is called after each tick, with its number."""
        if self._controller:
            self.ticks, self._script = [], script
            self._run(self._controller, ticks)

    def _run(self, controller: Controller | None, ticks: int, seed: int = 0) -> None:
        config = replace(self._config, start="auto" if controller else "excite")
        rig = Rig([self.rig], config.settings)
        self._loop = Loop(config, controller, rig, VirtualClock(1.0), [self], seed=seed)
        asyncio.run(self._loop.run(ticks))
