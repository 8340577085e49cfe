"""`nzpc run CONFIG`, with a way to cause the faults that arise inside the process.

Each line on stdin is a fault, "trip" or "reset". Stdout has a JSON line for each tick.
It is run as a script, so that it can use another installation of nzpc, back to the last release.
"""

import json
import math
import resource
import sys
import threading
import time
from typing import Any

import numpy as np

from nzpc.mpc.solver import Solver
from nzpc_daemon.cli import main
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.modes import AUTO, TRIPPED
from nzpc_daemon.core.tick import Tick, TickOrEvent
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.sinks import Sink

STALL_SECONDS = 0.2
FULL_SECONDS = 0.4
SOLVER_FAULTS = ("solver stalls", "solver raises", "solver returns rubbish")


class Saboteur(Sink):
    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._solver_fault: str | None = None
        self._clock_offset = 0.0
        self._struck = 0
        threading.Thread(target=self._listen, daemon=True).start()
        solve, now, build = Solver.solve, time.time, Loop.__init__
        Solver.solve = lambda *arguments: self._spoil(solve(*arguments))
        time.time = lambda: now() + self._clock_offset

        def join(loop: Loop, *arguments: Any, **keywords: Any) -> None:
            build(loop, *arguments, **keywords)
            self._loop, sinks = loop, arguments[4]
            sinks.append(self)

        Loop.__init__ = join

    def put(self, item: TickOrEvent) -> None:
        if not isinstance(item, Tick):
            return
        planned = item.result is not None and item.result.plan is not None and not item.fault
        facts = {"mode": item.mode, "y": item.y, "read_s": item.read_s, "planned": planned}
        facts |= {"time": time.monotonic(), "u": item.u, "owed": getattr(self._loop.rig, "owed", None)}
        print(json.dumps({**facts, "struck": self._struck}), flush=True)

    def _spoil(self, x: np.ndarray) -> np.ndarray:
        fault, self._solver_fault = self._solver_fault, None
        self._struck += fault is not None
        if fault == "solver stalls":
            time.sleep(STALL_SECONDS)
        elif fault == "solver raises":
            raise ArithmeticError("injected")
        elif fault:
            return self._rng.choice([math.nan, math.inf, 2.1e9, 1.0]) * self._rng.uniform(-1, 1, x.shape)
        return x

    def _listen(self) -> None:
        for line in open(0, closefd=False, buffering=1):  # noqa: SIM115 - sys.stdin's lock would hold up the exit
            fault = line.strip()
            if fault == "reset":
                self._loop.inbox.put(Command(id="campaign", reset=True, mode=AUTO))
            elif fault == "trip":
                self._loop.inbox.put(Command(id="campaign", mode=TRIPPED))
            elif fault in SOLVER_FAULTS:
                self._solver_fault = fault
            elif fault == "wall-clock jump":
                self._clock_offset = self._rng.uniform(-1e7, 1e7)
                self._struck += 1
            elif fault == "full disk":  # the kernel refuses to add a byte to any file
                usual = resource.getrlimit(resource.RLIMIT_FSIZE)
                resource.setrlimit(resource.RLIMIT_FSIZE, (0, usual[1]))
                time.sleep(FULL_SECONDS)
                resource.setrlimit(resource.RLIMIT_FSIZE, usual)
                self._struck += 1


if __name__ == "__main__":
    Saboteur()
    sys.argv[1:1] = ["run"]
    main()
