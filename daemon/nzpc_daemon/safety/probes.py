"""From the devices' readings to the sensors' values: optional probes are screened, and formulas computed."""

import math
from collections import deque
from collections.abc import Mapping
from statistics import median

import numpy as np

from nzpc import Output
from nzpc_daemon.config import Config
from nzpc_daemon.config.schema import SensorTable
from nzpc_daemon.safety.plausibility import JumpGate, Plausibility, room_of

PROBATION = 5  # good readings in a row before a lost probe is used again
FADE_TICKS = 100  # in which the difference between a probe and its spare is let in
_FROZEN_TICKS, _FROZEN_SECONDS = 5, 1.0  # the least for which a frozen probe has repeated itself
_FROZEN_SHARE = 0.02  # of the sensor's range, by which a spare must have moved meanwhile
_FROZEN_STEPS = 3  # and so many of the probe's own finest steps

ByName = Mapping[str, float]


class Probes:
    """`take` each tick's readings. When a formula gains or loses a probe, its value makes no step."""

    def __init__(self, config: Config) -> None:
        wiring, self._period = config.wiring, config.period
        self._derived = wiring.derived
        self._probes = {name: _Probe(name, entry.common, config) for name, entry in wiring.probes.items()}
        self._measured = {n: probe for n, probe in self._probes.items() if n not in self._derived.formulas}
        sources = self._derived.sources
        self._blended = [name for name in sources if self._measured.keys() & sources[name]]
        self._history: deque[dict[str, float]] = deque(maxlen=PROBATION)
        self._unused: set[str] = set()
        self._offsets = dict.fromkeys(self._blended, (0.0, 0))  # at the hand-over, and the ticks left of it
        self._ticks = 0
        self.readings = dict.fromkeys(self._probes, math.nan)  # NaN for each that cannot be believed
        self.lost: dict[str, str] = {}  # why each probe is not in use

    def retime(self, period: float) -> None:
        for probe in self._measured.values():
            probe.gate.stretch(period / self._period)
        self._period = period

    def so_far(self, raw: ByName) -> ByName:
        """For the trip limits, while devices are still answering. A formula waits for its optional probes."""
        return self._derived.complete({n: y for n, y in raw.items() if n not in self._measured}) | {
            name: raw[name] for name in self._measured
        }

    def take(self, raw: ByName, why: Mapping[str, str]) -> tuple[ByName, ByName]:
        """The values for the trip limits, and those to control with. `why` has any device's own failure."""
        self._ticks += 1
        good = {name: raw[name] if math.isfinite(raw[name]) else math.nan for name in raw}
        for name, probe in self._measured.items():
            problem = probe.check.problem(self._ticks, good[name]) or self._frozen(probe, good[name])
            probe.good = 0 if problem else probe.good + 1
            if problem:
                good[name], self.lost[name] = math.nan, why.get(name, problem)
            elif probe.good >= PROBATION:
                self.lost.pop(name, None)
        self._history.append(good)

        unused = set(self.lost)
        values = self._without(unused, good)
        for name in self._blended:  # one on probation is better than none
            if math.isnan(values[name]):
                unused -= {s for s in self._derived.sources[name] if not math.isnan(good[s])}
        if len(unused) < len(self.lost):
            values = self._without(unused, good)
        if unused != self._unused:
            self._hand_over(unused)
        self.readings = {name: good.get(name, values[name]) for name in self._probes}

        smooth = dict(values)
        for name, (offset, left) in self._offsets.items():
            smooth[name] += offset * left / FADE_TICKS
            self._offsets[name] = offset, max(left - 1, 0)
        # With no probe left to believe, any reading may trip, as an implausible one of a plain sensor does.
        blind = [name for name in self._blended if math.isnan(values[name])]
        unscreened = self._without(set(), raw) if blind else {}
        return values | {name: unscreened[name] for name in blind} | {
            n: raw[n] for n in self._measured
        }, smooth

    def _without(self, unused: set[str], readings: ByName) -> dict[str, float]:
        values = self._derived.complete({**readings, **dict.fromkeys(unused, math.nan)})
        return {name: float(value) for name, value in values.items()}

    def _hand_over(self, unused: set[str]) -> None:
        """The step is the median, over the last readings, of the value as it was less as it will be."""
        pairs = [(self._without(self._unused, row), self._without(unused, row)) for row in self._history]
        changed = unused ^ self._unused
        for name, (offset, left) in self._offsets.items():
            needed = changed.intersection(self._derived.sources[name])
            steps = [
                old[name] - new[name]
                for row, (old, new) in zip(self._history, pairs, strict=True)
                if needed and not math.isnan(old[name] + new[name] + sum(row[probe] for probe in needed))
            ]
            if steps:
                self._offsets[name] = offset * left / FADE_TICKS + median(steps), FADE_TICKS
        self._unused = unused

    def _frozen(self, probe: "_Probe", value: float) -> str | None:
        """It repeats itself while a spare moves."""
        spares = {
            name: median(past)
            for name in probe.spares
            if name not in self.lost and (past := [r[name] for r in self._history if not math.isnan(r[name])])
        }
        if moved := probe.frozen(value, spares, self._period):
            for row in self._history:  # what it said was wrong, so the hand-over must not keep to it
                row[probe.name] = math.nan
            return f"{probe.name} stays at {value:g} while {moved} moves"
        return None


class _Probe:
    """It takes its scale and its valid range from the sensor that it stands for, if there is one."""

    def __init__(self, name: str, table: SensorTable, config: Config) -> None:
        formulas, sensors = config.wiring.derived.formulas, config.wiring.sensors
        groups = {n: f.alternatives for n, f in formulas.items() if name in f.alternatives}
        served = next((o for o in config.settings.outputs if o.name in groups), Output(name))
        usual = sensors[served.name].common.valid_range if served.name in sensors else (-math.inf, math.inf)
        low = usual[0] if table.valid_min is None else table.valid_min
        high = usual[1] if table.valid_max is None else table.valid_max
        self.name, self._room, self._frozen_after = name, room_of(served), table.frozen_after
        self.gate = JumpGate((), self._room, 1.0)
        self.check = Plausibility(name, (low, high), table.max_jump, self.gate)
        self.spares = [n for group in groups.values() for n in group if n != name and n not in formulas]
        self.good = 0  # readings in a row
        self._value, self._finest, self._still = math.nan, math.inf, 0
        self._rests: deque[int] = deque(maxlen=PROBATION)  # the ticks between its last changes
        self._spares_then: dict[str, float] = {}
        self._outrun_by: str | None = None

    def frozen(self, value: float, spares: ByName, period: float) -> str | None:
        """The spare that shows it to be frozen, until its reading changes."""
        self._still += 1
        if value != self._value:
            self._finest = float(np.fmin(self._finest, abs(value - self._value)))
            self._rests.append(self._still)
            self._value, self._still, self._spares_then, self._outrun_by = value, 0, {}, None
        self._spares_then = {**spares, **self._spares_then}
        usual = max(_FROZEN_TICKS, _FROZEN_SECONDS / period, 3 * min(list(self._rests)[1:], default=0))
        patience = usual if self._frozen_after is None else self._frozen_after / period or math.inf
        if self._still >= patience and not self._outrun_by:
            size = self._room if self._room < math.inf else abs(value)
            least = max(_FROZEN_SHARE * size, _FROZEN_STEPS * self._finest if self._finest < math.inf else 0)
            self._outrun_by = next((n for n in spares if abs(spares[n] - self._spares_then[n]) > least), None)
        return self._outrun_by
