"""One command of nzpc, one emulated plant, and one fault after another: what all commands have in common."""

import itertools
import math
import random
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import ClassVar

from benchmarks.faults import judge, rig
from benchmarks.faults.daemon import BreachError, Daemon
from benchmarks.faults.judge import HEATERS, Outcome
from benchmarks.faults.load import Starvation
from nzpc_sim.emulator import Emulator
from nzpc_sim.emulator.faults import LASTING_FAULTS

MAX_OUTAGE = 1.5
TOO_HOT = 99.0
GRACE = 2.0  # seconds past its allowance in which a safe value is still timed
MOST_RESTARTS = 5  # after a breach that left no way on

# A fault "OBSTACLE, ENDING" is a trip or a stop that comes while the obstacle lasts. The first four end once
# the safe values are due. The heaters' cable stays off until the end, so nzpc must not call them safe.
OBSTACLES = "nothing", "dead", "half-open", "hang-up"
CABLE_OFF = "cable off", "other adapter and cable off"
SUSPENDED = "suspended and nzpc safe"
STOPS = {
    "stop": [signal.SIGTERM],
    "nzpc safe": [signal.SIGUSR1],
    "signals in a stop": [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1],
    "Ctrl-Z": [signal.SIGTSTP],
    SUSPENDED: [signal.SIGSTOP],
}

Unit = tuple[int, int]  # its device's index, and its id


class Trial(ABC):
    arguments: ClassVar[Sequence[str]]  # between the Python and the config
    settings: ClassVar[dict[str, object]]  # for `rig.write_config`

    def __init__(
        self,
        plant: Emulator,
        layout: rig.Layout,
        folder: Path,
        python: str,
        timeout: float,
        rng: random.Random,
    ) -> None:
        self._plant, self._layout, self._timeout, self._rng = plant, layout, timeout, rng
        self._units = {name: (place.device, place.unit) for name, place in layout.places.items()}
        self._has_adapter = layout.transport in ("modbus-rtu", "modbus-ascii")
        self._swapped = False
        self.outcome = Outcome()
        # A relay has no small step, and nothing can be known of a step after a write that nothing confirms.
        self._max_step = judge.MAX_STEP if layout.confirms and not layout.relays else math.inf
        keys = {"places": layout.places, "relays": layout.relays, "device": f"timeout = {timeout}"}
        keys["actuator"] = f"safe = {judge.SAFE}" + f"\nmax_step = {self._max_step}" * (
            self._max_step < math.inf
        )
        config = rig.write_config(folder, plant, **keys, **self.settings)
        self._daemon = Daemon(python, self.arguments, config, layout.confirms)

    @abstractmethod
    def faults(self, rounds: int) -> list[str]: ...

    @abstractmethod
    def _settle(self, fault: str) -> bool:
        """Wait until the plant is driven again. Returns whether that took a trip."""

    @abstractmethod
    def _after_trip(self, fault: str) -> None:
        """The cause of a trip has come, and the obstacle is gone."""

    def run(self, faults: Iterable[str]) -> Outcome:
        daemon, outcome, restarts = self._daemon, self.outcome, 0
        try:
            self._settle("the start")
            for fault in faults:
                try:
                    self._try(fault)
                except BreachError as error:
                    outcome.breaches.append(f"{fault}: {error}")
                    if (restarts := restarts + 1) > MOST_RESTARTS:
                        raise BreachError("the rest of the faults were not tried") from None
                    self._begin_afresh(fault)
            daemon.process.send_signal(signal.SIGTERM)
            self._see_out("the last stop", HEATERS)
        except BreachError as error:
            outcome.breaches.append(str(error))
        finally:
            daemon.process.kill()
            daemon.process.wait()
        outcome.breaches += judge.bad_writes(self._plant, outcome, self._max_step)
        outcome.breaches += judge.bad_readings(self._plant, daemon.ticks)
        for line in daemon.logs:
            if "Traceback" in line and "ArithmeticError: injected" not in line:
                outcome.breaches.append(f"nzpc logged a traceback: {line[:120]} ... {line[-200:]}")
                break
        return outcome

    def _try(self, fault: str) -> None:
        time.sleep(self._rng.uniform(0, rig.PERIOD))
        if ended := ", " in fault:
            self._end(fault)
        else:
            self._inject(fault)
        tripped = self._settle(fault)
        self._judge_claims(fault)
        (self.outcome.tripped if tripped or ended else self.outcome.recovered)[fault] += 1

    def _link_faults(self) -> list[str]:
        return [*self._plant.fault_kinds, "paused", *["other adapter"] * self._has_adapter]

    def _behind_obstacles(self, endings: Iterable[str], *, for_good: bool = False) -> list[str]:
        obstacles = [obstacle for obstacle in OBSTACLES if obstacle in ("nothing", *self._plant.fault_kinds)]
        obstacles += CABLE_OFF[: 1 + self._has_adapter] * for_good
        return [f"{obstacle}, {ending}" for obstacle in obstacles for ending in endings]

    def _in_turn(self, faults: list[str], count: int) -> Iterator[str]:
        """For those that are too slow to come in every round."""
        return itertools.islice(itertools.cycle(self._rng.sample(faults, len(faults))), count)

    def _inject(self, fault: str) -> None:
        plant, daemon, seconds = self._plant, self._daemon, self._rng.uniform(0.05, 0.4)
        if fault == "paused":
            daemon.process.send_signal(signal.SIGSTOP)
            time.sleep(seconds)
            daemon.process.send_signal(signal.SIGCONT)
        elif fault == "other adapter":
            self._swap_adapter()
            self._heal()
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

    def _swap_adapter(self) -> None:
        """The heaters' adapter then echoes if the config says that it does not, or the other way round."""
        self._plant.swap_adapter(echo=not self._plant.options.echo, device=self._units["Q1"][0])
        self._swapped = True
        time.sleep(self._rng.uniform(0.6, 1.2))  # long enough to connect again

    def _heal(self) -> None:
        if self._swapped:
            self._plant.swap_adapter(echo=self._plant.options.echo, device=self._units["Q1"][0])
            self._swapped = False
        self._plant.set_rates({})
        self._plant.heal()

    def _kill_units(self, seconds: float, spare: Unit | None = None) -> set[Unit]:
        units = sorted(set(self._units.values()) - {spare})
        dead = set(self._rng.sample(units, self._rng.randint(min(1, len(units)), min(3, len(units)))))
        return self._kill(dead, seconds)

    def _kill(self, units: set[Unit], seconds: float) -> set[Unit]:
        for device, unit in units:
            alone = self._plant.options.units == 1
            self._plant.inject("dead", seconds=seconds, device=device, unit=None if alone else unit)
        return units

    def _obstruct(self, obstacle: str, spare: Unit | None) -> set[Unit]:
        """Returns the units that cannot be reached."""
        if obstacle.startswith("other adapter"):
            self._swap_adapter()
        daemon = self._daemon
        daemon.wait(lambda: self._heats() or daemon.tripped or daemon.latch.exists(), "the heaters")
        if obstacle in CABLE_OFF:
            return self._kill({self._units[name] for name in HEATERS}, math.inf)
        if obstacle == "dead":
            return self._kill_units(math.inf, spare)
        if obstacle != "nothing":
            self._plant.inject(obstacle, seconds=math.inf)
        return set()

    def _end(self, fault: str) -> None:
        """Trip or stop nzpc behind an obstacle, and time each heater that can be reached."""
        plant, daemon, (obstacle, ending) = self._plant, self._daemon, fault.split(", ")
        sensor = self._rng.choice(plant.rig.output_names)
        dead = self._obstruct(obstacle, self._units[sensor] if ending == "hot reading" else None)
        time.sleep(self._rng.choice([0, 1, 1]) * self._rng.uniform(0, 2 * self._timeout))
        allowed = {
            name: self._timeout * (judge.TIMEOUTS + sum(device == own[0] for device, _ in dead))
            for name in HEATERS
            if (own := self._units[name]) not in dead
        }
        # A heater that was out of reach gets its safe value later only if nzpc can know that it is owed.
        due = HEATERS if self._layout.confirms and obstacle not in CABLE_OFF else tuple(allowed)
        starvation = Starvation(daemon.process.pid)
        since, latches = self._cause(ending, sensor)
        if ending == SUSPENDED:
            self._require_safe(f"{fault}: `nzpc safe`", allowed)
            due = tuple(allowed)
        else:
            self._time_safe_values(f"{fault} (dead: {sorted(dead)})", since, allowed, starvation)
        if obstacle not in CABLE_OFF:
            self._heal()
        if ending in STOPS:
            if ending in ("Ctrl-Z", SUSPENDED):
                daemon.process.send_signal(signal.SIGCONT)
                time.sleep(3 * rig.PERIOD)  # in which it must not go back to heating
                daemon.process.send_signal(signal.SIGTERM)
            self._start_again(fault, due, must_be_tripped=latches)
        else:
            self._after_trip(fault)
        plant.rig.false_readings = {}

    def _cause(self, ending: str, sensor: str) -> tuple[float, bool]:
        """Returns when it happened, and whether the rig must be tripped after a stop."""
        plant, daemon, since = self._plant, self._daemon, time.monotonic()
        if ending == "hot reading":
            plant.rig.false_readings = {sensor: TOO_HOT}

            def served() -> list[float]:
                recent = plant.log("read")[-200:]
                return [e.time for e in recent if e.time > since and e.values.get(sensor) == TOO_HOT]

            daemon.wait(served, "the hot reading to be asked for")
            return served()[0], True
        if ending == "trip command":
            daemon.tell("trip")
            return since, True
        # A signal that comes once the rig has been let go is too late, as `nzpc safe` can tell.
        heard = not self._is_safe()
        for number in STOPS[ending]:
            daemon.process.send_signal(number)
            time.sleep(self._rng.uniform(0, self._timeout / 2))
        if len(STOPS[ending]) > 1:
            heard = self._layout.confirms and not self._is_safe()
        if ending == SUSPENDED:
            daemon.make_safe()
        return since, heard and (ending == SUSPENDED or signal.SIGUSR1 in STOPS[ending])

    def _time_safe_values(
        self, fault: str, since: float, allowed: dict[str, float], starvation: Starvation
    ) -> None:
        due = since + max(allowed.values(), default=0)
        time.sleep(max(due - time.monotonic(), 0))
        while not self._is_safe(allowed) and time.monotonic() < due + GRACE:
            time.sleep(0.02)
        waited = starvation.seconds
        time.sleep(self._timeout)  # in which they must stay safe
        for late, words in judge.late_safe_values(self._plant, self.outcome, since, allowed):
            found = self.outcome.starved if late < waited else self.outcome.breaches
            found.append(f"{fault}: {words}; it waited {waited:.2f} s for a processor")

    def _see_out(self, fault: str, due: Iterable[str]) -> None:
        self._daemon.finish()
        time.sleep(rig.PERIOD)  # for what was only sent to arrive
        self._judge_claims(fault)
        self._require_safe(f"{fault}: the stop", due)

    def _start_again(self, fault: str, due: Iterable[str], *, must_be_tripped: bool) -> None:
        daemon = self._daemon
        self._see_out(fault, due)
        if must_be_tripped and not daemon.latch.exists():
            self.outcome.breaches.append(f"{fault}: the trip was lost")
        self._heal()
        self._plant.rig.false_readings = {}
        daemon.latch.unlink(missing_ok=True)
        daemon.start()

    def _begin_afresh(self, fault: str) -> None:
        self._daemon.process.kill()
        self._start_again(fault, (), must_be_tripped=False)
        self._settle(f"a fresh start after {fault}")

    def _judge_claims(self, fault: str) -> None:
        false = judge.false_claims(self._plant, self.outcome, self._daemon.new_claims())
        self.outcome.breaches += [f"{fault}: {words}" for words in false]

    def _require_safe(self, what: str, heaters: Iterable[str]) -> None:
        if not self._is_safe(heaters):
            self.outcome.breaches.append(f"{what} left {self._plant.rig.inputs}: {self._daemon.logs[-2:]}")

    def _heats(self) -> bool:
        return not self._is_safe()

    def _is_safe(self, heaters: Iterable[str] = HEATERS) -> bool:
        return all(self._plant.rig.inputs[name] == judge.SAFE for name in heaters)
