"""What can be learned about a rig without moving it."""

import asyncio
import math
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from nzpc_daemon.assemble import build_controller, build_devices
from nzpc_daemon.config import Config
from nzpc_daemon.core.targets import TargetSchedules
from nzpc_daemon.persist import StateFiles
from nzpc_daemon.persist.saved_targets import overrides_in_words
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.safety.readings import Screen
from nzpc_daemon.system import lock

READS = 10
READ_SECONDS = 3.0  # no further read begins after this long
LONGEST_IDLE = 10.0  # seconds
BUSY = 0.3  # of the period; a tick also has to solve, and to write, which takes about as long as reading


@dataclass
class Findings:
    readings: dict[str, float | None] = field(default_factory=dict)
    read_ms: dict[str, float] | None = None  # the median and max of reading every sensor once
    only_sent: list[str] = field(default_factory=list)  # the actuators whose safe value is never confirmed
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # each would keep the rig from being controlled


def check_up(config: Config) -> Findings:
    """Raises ConfigError before any device is opened. Data that is yet to be recorded is only noted."""
    devices, found = build_devices(config), Findings()
    absent = [str(path) for path in config.data if not path.exists() or not path.stat().st_size]
    if absent or not (config.data or config.settings.method == "rmpc-zono"):
        what = f"{', '.join(absent)} is missing" if absent else "controller.data names no file"
        found.notes.append(f"{what}; `nzpc run` needs data to control, which `nzpc commission` records")
    elif config.has_period:
        build_controller(config, devices)
    rig = Rig.of(config, devices)
    if (daemon := lock.holder(rig.resources)) is not None:
        found.notes.append(f"{lock.describe(daemon)} has this rig now")
    if (reason := StateFiles(config).load_trip()) is not None:
        found.notes.append(f"the rig is tripped ({reason}); `nzpc reset` clears that")
    found.notes += _targets(config)
    if not all(device.simulated for device in devices):
        found.notes += _precautions(config)
    asyncio.run(_read(config, rig, found, idles=not all(device.simulated for device in devices)))
    known = {name: math.nan if y is None else y for name, y in found.readings.items()}
    for device in devices:
        found.notes += device.remarks({s.name: known.get(s.name, math.nan) for s in device.spec.sensors})
        for name in (actuator.name for actuator in device.spec.actuators):
            if remedy := device.unconfirmable(name):
                found.only_sent.append(name)
                found.notes.append(f"the safe value of {name} can only be sent, never confirmed; {remedy}")
    return found


def _targets(config: Config) -> Iterator[str]:
    """What a run would say of its set-points and limits as it starts."""
    files, schedules = StateFiles(config), TargetSchedules(config)
    try:
        overrides, dropped = files.read_targets(schedules)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError, LookupError, TypeError) as error:
        yield f"the commanded targets in {files.targets} cannot be used: {' '.join(str(error).split())[:200]}"
    else:
        schedules.override(overrides)
        yield from dropped
    yield from overrides_in_words(schedules)
    yield from schedules.beyond_limits()


def _precautions(config: Config) -> Iterator[str]:
    for limits in config.settings.inputs:
        if limits.safe is None:
            yield f"actuators.{limits.name} has no `safe`, so a stop or a trip writes {limits.safe_value:g}"
    if all(e.common.trip_min is None and e.common.trip_max is None for e in config.wiring.sensors.values()):
        yield "no sensor has a trip_min or trip_max; set one before the rig runs unattended"


async def _read(config: Config, rig: Rig, found: Findings, *, idles: bool) -> None:
    screen, seconds, faults = Screen(config), list[float](), list[str]()
    try:
        await rig.open()
        if rig.problem:
            found.problems.append(rig.problem)
            return
        give_up = time.monotonic() + READ_SECONDS
        while len(seconds) < READS and time.monotonic() < give_up:
            began = time.perf_counter()
            raw = await rig.read()
            seconds.append(time.perf_counter() - began)
            _, unusable = screen.plausible(len(seconds) * config.period, raw)
            if fault := rig.problem or unusable:
                faults.append(fault)
            if len(seconds) == 1 or not fault:
                readings = raw
            await asyncio.sleep(min(max(config.period - seconds[-1], 0), 0.05))
        if idles and not faults:  # some devices hang up, or doze off, between the ticks of a run
            await asyncio.sleep(idle := min(config.period, LONGEST_IDLE))
            await rig.read()
            if rig.problem:
                found.problems.append(f"a read failed after {idle:g} s without a request: {rig.problem}")
    finally:
        await rig.close()

    names = [*config.wiring.sensors, *config.wiring.disturbances]
    found.readings = {name: None if math.isnan(y) else y for name, y in zip(names, readings, strict=True)}
    found.notes += [f"the optional probe {name} is lost: {why}" for name, why in rig.lost.items()]
    found.notes += [f"the optional probe {n} reads {y:g}" for n, y in rig.probes.items() if n not in rig.lost]
    if faults:
        found.problems.append(f"{len(faults)} of {len(seconds)} reads failed: {faults[-1]}")
    if danger := screen.beyond_trip_limit(readings):
        found.problems.append(danger)
    for output, y in zip(config.settings.outputs, readings, strict=False):
        if y < output.min or y > output.max:
            side = (
                f"below its min of {output.min:g}" if y < output.min else f"above its max of {output.max:g}"
            )
            found.notes.append(f"{output.name} is {side}")
    if len(faults) < len(seconds):
        typical = statistics.median(seconds)
        found.read_ms = {"median": 1000 * typical, "max": 1000 * max(seconds)}
        advice = f"a period of {typical / BUSY:.2g} s or more leaves time to solve and write"
        if not config.has_period:
            found.notes.append(f"there is no period yet; `nzpc commission` chooses one, and {advice}")
        elif typical > config.period:
            found.problems.append(f"reading takes longer than the period; {advice}")
        elif typical > BUSY * config.period:
            found.notes.append(f"the bus is slow for this period; {advice}")
