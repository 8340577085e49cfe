"""One daemon, one emulated plant, and one fault after another."""

import json
import math
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.faults import rig
from benchmarks.faults.subject import SOLVER_FAULTS
from nzpc_sim.emulator import Emulator

SAFE, MAX_STEP = 0.0, 15.0
ROUNDING = 0.01  # the serial line's last decimal
LATE_SECONDS, LATE_VALUE = 0.3, 33.33  # no true reading has this value
PATIENCE = 30.0
INSIDE = (*SOLVER_FAULTS, "wall-clock jump", "full disk")
FOR_GOOD = {"unplug for good": "unplug", "frozen for good": "frozen"}  # these last until the trip
SETTINGS = {
    "top": "max_outage = 1.5\nsave_every = 0.1",
    "device": "timeout = 0.08",
    "sensor": "schedule = { setpoint = [{ time = 2, value = 33 }], repeat = 4 }\nfrozen_after = 1",
    "actuator": f"safe = {SAFE}\nmax_step = {MAX_STEP}",
}


@dataclass
class Outcome:
    recovered: Counter[str] = field(default_factory=Counter)
    tripped: Counter[str] = field(default_factory=Counter)
    writes: int = 0
    largest_step: float = 0.0  # other than to the safe value
    breaches: list[str] = field(default_factory=list)


class BreachError(Exception):
    """The campaign cannot go on."""


class Campaign:
    def __init__(self, plant: Emulator, config: Path) -> None:
        self._plant, self.outcome = plant, Outcome()
        self.ticks: list[dict] = []
        self.logs: list[str] = []
        self.daemon = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.faults.subject", str(config)],
            cwd=Path(__file__).parents[2],
            text=True,
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        )
        ticks = (json.loads(line) for line in self.daemon.stdout if line.startswith("{"))
        for into, source in ((self.ticks, ticks), (self.logs, self.daemon.stderr)):
            threading.Thread(target=_collect, args=(source, into), daemon=True).start()

    def kinds(self) -> list[str]:
        return [*self._plant.fault_kinds, *INSIDE, "paused"]

    def run(self, faults: Iterable[str], rng: random.Random) -> None:
        self._settle("the start")
        for fault in faults:
            time.sleep(rng.uniform(0, rig.PERIOD))
            self._inject(fault, rng)
            tripped = self._settle(fault)
            (self.outcome.tripped if tripped else self.outcome.recovered)[fault] += 1
        self.daemon.send_signal(signal.SIGTERM)
        if self.daemon.wait(PATIENCE) or not self._plant_is_safe():
            raise BreachError(f"the stop left {self._plant.rig.inputs}: {self.logs[-2:]}")

    def _inject(self, fault: str, rng: random.Random) -> None:
        plant, seconds = self._plant, rng.uniform(0.05, 0.4)
        if fault in INSIDE:
            before = self.ticks[-1]["struck"]
            self._tell(fault)
            self._wait(lambda: self.ticks[-1]["struck"] > before or self._tripped(), f"{fault} to strike")
        elif fault == "paused":
            self.daemon.send_signal(signal.SIGSTOP)
            time.sleep(seconds)
            self.daemon.send_signal(signal.SIGCONT)
        elif fault in FOR_GOOD:
            plant.inject(FOR_GOOD[fault], seconds=math.inf)
            self._wait(self._tripped, f"a trip after {fault}")
            plant.heal()
        elif fault in ("frozen", "unplug", "restart"):
            plant.inject(fault, seconds=seconds)
            time.sleep(seconds)
        else:
            # By rate, so that it strikes a write or a request of the recovery as often as a read.
            before = len(plant.log("fault"))
            plant.set_rates({fault: 0.3})
            self._wait(lambda: len(plant.log("fault")) > before, f"{fault} to strike")
            plant.set_rates({})

    def _settle(self, fault: str) -> bool:
        """Wait until the plant is driven by new plans again. Returns whether that took a trip and a reset."""
        since = len(self.ticks) + 1
        self._wait(lambda: self._controls(since) or self._tripped(), f"recovery or a trip after {fault}")
        if not self._tripped():
            return False
        self._wait(self._plant_is_safe, f"the safe values after {fault}")
        self._tell("reset")
        self._wait(lambda: not self._tripped(), "the reset")
        self._settle(f"the reset after {fault}")
        return True

    def _controls(self, since: int) -> bool:
        recent = self.ticks[since:][-3:]
        return len(recent) == 3 and all(t["planned"] for t in recent) and not self._tripped()

    def _tripped(self) -> bool:
        return bool(self.ticks) and self.ticks[-1]["mode"] == "tripped"

    def _plant_is_safe(self) -> bool:
        return set(self._plant.rig.inputs.values()) == {SAFE}

    def _tell(self, line: str) -> None:
        print(line, file=self.daemon.stdin, flush=True)

    def _wait(self, condition: Callable[[], bool], what: str) -> None:
        give_up = time.monotonic() + PATIENCE
        while not condition():
            if self.daemon.poll() is not None:
                raise BreachError(f"the daemon ended, waiting for {what}: {self.logs[-3:]}")
            if time.monotonic() > give_up:
                raise BreachError(f"waited {PATIENCE:g} s in vain for {what}: {self.logs[-3:]}")
            time.sleep(0.01)

    def judge(self) -> Iterator[str]:
        """From the plant's own log of what it was sent and what it served."""
        plant, outcome = self._plant, self.outcome
        holds = dict.fromkeys(plant.rig.input_names, SAFE)
        previous = None
        for entry in sorted(plant.log("write") + plant.log("reset"), key=lambda entry: entry.time):
            outcome.writes += entry.kind == "write"
            for name, value in entry.values.items():
                step, holds[name] = 0.0 if value == SAFE else abs(value - holds[name]), value
                outcome.largest_step = max(outcome.largest_step, step)
                if not 0 <= value <= 100 or step > MAX_STEP + ROUNDING:
                    yield f"{name} was set to {value}, a step of {step:g}, after {previous}"
            previous = entry
        reads = [read.values for read in plant.log("read") if read.note != "late"]
        for k, name in enumerate(plant.rig.output_names):
            served = {read[name] for read in reads if name in read}
            for tick in self.ticks:
                y = tick["y"][k]
                waited_for_it = abs(y - LATE_VALUE) < ROUNDING and tick["read_s"] >= LATE_SECONDS
                if not (
                    math.isnan(y) or waited_for_it or any(abs(y - v) < ROUNDING and v > 0 for v in served)
                ):
                    yield f"the daemon took {y} for {name}, which is a late, damaged or foreign reply"
        if any("Traceback" in line and "ArithmeticError: injected" not in line for line in self.logs):
            yield "the daemon logged a traceback"


def _collect(source: Iterable[object], into: list) -> None:
    for item in source:
        into.append(item)


def run_campaign(transport: str, rounds: int, seed: int, lasting_every: int = 5) -> Outcome:
    """Each round has every fault once. Those that last until a trip are slow, so few rounds have them."""
    rng = random.Random(f"{transport} {seed}")
    options = {"seed": seed, "fault_seconds": LATE_SECONDS, "late_value": LATE_VALUE}
    with tempfile.TemporaryDirectory() as name, rig.emulator(transport, **options) as plant:
        rig.write_data(Path(name))
        campaign = Campaign(plant, rig.write_config(Path(name), plant, **SETTINGS))
        faults = campaign.kinds() * rounds + list(FOR_GOOD) * math.ceil(rounds / lasting_every)
        rng.shuffle(faults)
        try:
            campaign.run(faults, rng)
        except BreachError as error:
            campaign.outcome.breaches.append(str(error))
        finally:
            campaign.daemon.kill()
            campaign.daemon.wait()
        campaign.outcome.breaches += campaign.judge()
    return campaign.outcome
