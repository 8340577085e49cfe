"""One daemon, one emulated plant, and one fault after another."""

import itertools
import math
import random
import signal
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.faults import judge, rig
from benchmarks.faults.daemon import SUBJECT, BreachError, Daemon
from benchmarks.faults.judge import Outcome
from benchmarks.faults.subject import SOLVER_FAULTS
from nzpc_sim.emulator import Emulator
from nzpc_sim.emulator.faults import LASTING_FAULTS

TIMEOUT = 0.15
TOO_HOT = 99.0
INSIDE = (*SOLVER_FAULTS, "wall-clock jump", "full disk")
FOR_GOOD = {"unplug for good": "unplug", "frozen for good": "frozen"}  # these last until the trip
# A trip or a stop comes while one of these lasts.
OBSTACLES = "nothing", "dead", "half-open", "hang-up"
TRIPS = "hot reading", "trip command"
STOPS = {
    "stop": [signal.SIGTERM],
    "nzpc safe": [signal.SIGUSR1],
    "signals in a stop": [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1],
}
SETTINGS = {
    "top": "max_outage = 1.5\nsave_every = 0.1",
    "sensor": "schedule = { setpoint = [{ time = 2, value = 33 }], repeat = 4 }\n"
    "frozen_after = 1\ntrip_max = 90",
    "actuator": f"safe = {judge.SAFE}\nmax_step = {judge.MAX_STEP}",
}

Unit = tuple[int, int]  # its device's index, and its id


class Campaign:
    def __init__(
        self, plant: Emulator, layout: rig.Layout, daemon: Daemon, timeout: float, rng: random.Random
    ) -> None:
        self._plant, self._daemon, self._timeout, self._rng = plant, daemon, timeout, rng
        self._units = {name: (place.device, place.unit) for name, place in layout.places.items()}
        self.outcome = Outcome()
        self._trip_was_heard = False

    def faults(self, rounds: int, lasting_every: int) -> list[str]:
        """Each round has every fault once, and one stop. Those that last until a trip are slow, and rarer."""
        kinds = self._plant.fault_kinds
        obstacles = [obstacle for obstacle in OBSTACLES if obstacle in ("nothing", *kinds)]
        trips, stops = ([f"{o}, {end}" for o in obstacles for end in ends] for ends in (TRIPS, STOPS))
        self._rng.shuffle(stops)
        faults = [*kinds, *INSIDE, "paused", *trips] * rounds + list(FOR_GOOD) * math.ceil(
            rounds / lasting_every
        )
        faults += itertools.islice(itertools.cycle(stops), rounds)
        self._rng.shuffle(faults)
        return faults

    def run(self, faults: Iterable[str]) -> None:
        self._settle("the start")
        for fault in faults:
            time.sleep(self._rng.uniform(0, rig.PERIOD))
            if ended := ", " in fault:
                self._end(fault)
            else:
                self._inject(fault)
            tripped = self._settle(fault)
            (self.outcome.tripped if tripped or ended else self.outcome.recovered)[fault] += 1
        self._daemon.process.send_signal(signal.SIGTERM)
        if self._daemon.finish() or not self._plant_is_safe():
            raise BreachError(f"the stop left {self._plant.rig.inputs}: {self._daemon.logs[-2:]}")

    def _inject(self, fault: str) -> None:
        plant, daemon, seconds = self._plant, self._daemon, self._rng.uniform(0.05, 0.4)
        if fault in INSIDE:
            before = daemon.ticks[-1]["struck"]
            daemon.tell(fault)
            daemon.wait(lambda: daemon.ticks[-1]["struck"] > before or daemon.tripped, f"{fault} to strike")
        elif fault == "paused":
            daemon.process.send_signal(signal.SIGSTOP)
            time.sleep(seconds)
            daemon.process.send_signal(signal.SIGCONT)
        elif fault in FOR_GOOD:
            plant.inject(FOR_GOOD[fault], seconds=math.inf)
            daemon.wait(lambda: daemon.tripped, f"a trip after {fault}")
            plant.heal()
        elif fault == "dead":
            self._kill_units(seconds)
            time.sleep(seconds)
        elif fault in LASTING_FAULTS:
            plant.inject(fault, seconds=seconds)
            time.sleep(seconds)
        else:
            # By rate, so that it strikes a write or a request of the recovery as often as a read.
            before = len(plant.log("fault"))
            plant.set_rates({fault: 0.3})
            daemon.wait(lambda: len(plant.log("fault")) > before, f"{fault} to strike")
            plant.set_rates({})

    def _kill_units(self, seconds: float, spare: Unit | None = None) -> set[Unit]:
        units = sorted(set(self._units.values()) - {spare})
        dead = set(self._rng.sample(units, self._rng.randint(min(1, len(units)), min(3, len(units)))))
        for device, unit in dead:
            modbus = self._plant.options.transport != "tclab"
            self._plant.inject("dead", seconds=seconds, device=device, unit=unit if modbus else None)
        return dead

    def _end(self, fault: str) -> None:
        """Trip or stop the daemon behind an obstacle, and time each heater that can be reached."""
        plant, daemon, (obstacle, ending) = self._plant, self._daemon, fault.split(", ")
        daemon.wait(lambda: min(plant.rig.inputs.values()) > 0 or daemon.tripped, "both heaters")
        sensor, dead = self._rng.choice(plant.rig.output_names), set[Unit]()
        if obstacle == "dead":
            dead = self._kill_units(math.inf, self._units[sensor] if ending == "hot reading" else None)
        elif obstacle != "nothing":
            plant.inject(obstacle, seconds=math.inf)
        time.sleep(self._rng.choice([0, 1, 1]) * self._rng.uniform(0, 2 * self._timeout))

        since = self._cause(ending, sensor)
        allowed = {
            name: self._timeout * (judge.TIMEOUTS + sum(device == own[0] for device, _ in dead))
            for name in plant.rig.input_names
            if (own := self._units[name]) not in dead
        }
        time.sleep(max(since + max(allowed.values(), default=0) + self._timeout - time.monotonic(), 0))
        late = judge.late_safe_values(plant, self.outcome, since, allowed)
        self.outcome.breaches += [f"{fault} (dead: {sorted(dead)}): {breach}" for breach in late]
        plant.heal()
        if ending in STOPS:
            self._start_again(fault, must_be_tripped=signal.SIGUSR1 in STOPS[ending] and self._trip_was_heard)
        else:
            daemon.wait(lambda: daemon.tripped, f"a trip after {fault}")
        plant.rig.false_readings = {}

    def _cause(self, ending: str, sensor: str) -> float:
        """Returns when it happened."""
        plant, daemon, since = self._plant, self._daemon, time.monotonic()
        if ending == "hot reading":
            plant.rig.false_readings = {sensor: TOO_HOT}

            def served() -> list[float]:
                recent = plant.log("read")[-200:]
                return [e.time for e in recent if e.time > since and e.values.get(sensor) == TOO_HOT]

            daemon.wait(served, "the hot reading to be asked for")
            return served()[0]
        if ending == "trip command":
            daemon.tell("trip")
            return since
        for number in STOPS[ending]:
            daemon.process.send_signal(number)
            time.sleep(self._rng.uniform(0, self._timeout / 2))
            # A signal that comes once the rig has been let go is too late, as `nzpc safe` can tell.
            self._trip_was_heard = len(STOPS[ending]) == 1 or not self._plant_is_safe()
        return since

    def _start_again(self, fault: str, must_be_tripped: bool) -> None:
        daemon = self._daemon
        daemon.finish()
        if must_be_tripped and not daemon.latch.exists():
            self.outcome.breaches.append(f"{fault}: the trip was lost")
        daemon.latch.unlink(missing_ok=True)
        if not self._plant_is_safe():
            self.outcome.breaches.append(f"{fault}: the stop left {self._plant.rig.inputs}")
        daemon.start()

    def _settle(self, fault: str) -> bool:
        """Wait until the plant is driven by new plans again. Returns whether that took a trip and a reset."""
        daemon, since = self._daemon, len(self._daemon.ticks) + 1
        daemon.wait(lambda: daemon.controls(since) or daemon.tripped, f"recovery or a trip after {fault}")
        if not daemon.tripped:
            return False
        daemon.wait(self._plant_is_safe, f"the safe values after {fault}")
        daemon.tell("reset")
        since = len(daemon.ticks) + 3
        daemon.wait(lambda: not daemon.tripped or len(daemon.ticks) > since, "the reset")
        self._settle(f"the reset after {fault}")
        return True

    def _plant_is_safe(self) -> bool:
        return set(self._plant.rig.inputs.values()) == {judge.SAFE}


def run_campaign(
    name: str,
    rounds: int,
    seed: int,
    lasting_every: int = 5,
    timeout: float = TIMEOUT,
    subject: Sequence[str] = SUBJECT,
) -> Outcome:
    """`name` is that of a layout."""
    layout, rng = rig.LAYOUTS[name], random.Random(f"{name} {seed}")
    options = {"seed": seed, "fault_seconds": judge.LATE_SECONDS, "late_value": judge.LATE_VALUE}
    with (
        tempfile.TemporaryDirectory() as folder,
        rig.emulator(layout.transport, **options, **layout.options) as plant,
    ):
        rig.write_data(Path(folder))
        keys = {"places": layout.places, "device": f"timeout = {timeout}", **SETTINGS}
        daemon = Daemon(subject, rig.write_config(Path(folder), plant, **keys))
        campaign = Campaign(plant, layout, daemon, timeout, rng)
        outcome = campaign.outcome
        try:
            campaign.run(campaign.faults(rounds, lasting_every))
        except BreachError as error:
            outcome.breaches.append(str(error))
        finally:
            daemon.process.kill()
            daemon.process.wait()
        outcome.breaches += [*judge.bad_writes(plant, outcome), *judge.bad_readings(plant, daemon.ticks)]
        if any("Traceback" in line and "ArithmeticError: injected" not in line for line in daemon.logs):
            outcome.breaches.append("the daemon logged a traceback")
    return outcome
