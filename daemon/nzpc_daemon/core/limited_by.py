"""Why a sensor is off its set-point, in words. It is judged from the ticks alone, and decides nothing."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from nzpc import Settings, Status
from nzpc_daemon.core.deviation import Deviation, Saturation, Side
from nzpc_daemon.core.targets import CurrentTargets
from nzpc_daemon.core.tick import Tick

_TOLERANCE = 0.01, 0.04  # of a sensor's span in the data; between them, half the tube's first half-width
_BACK_OFF = 1.6  # times the tube's last half-width: the most by which a limit holds a sensor back
_MATTERS = 0.25  # of the strongest actuator's effect on a sensor
_COUPLED = 0.05  # likewise, for an effect that can still carry a sensor to its limit
_FEWEST_SAMPLES = 5
_SETTLING = (
    3,
    20,
)  # the fewest and the most horizons without progress, before a sensor is no longer on its way

Kind = Literal["on its way", "actuator", "own limit", "other limit", "trade-off", "no plan", "offset"]


class Reason(NamedTuple):
    kind: Kind
    text: str  # follows "T1 is off its set-point: "


_ON_ITS_WAY = Reason("on its way", "still on its way")


class Response(NamedTuple):
    """What the offline data says of a sensor."""

    span: float = 0.0
    effects: Sequence[float] | None = None  # the change that each actuator makes, from its min to its max
    ticks: float = 0.0  # its time constant and dead time together


class LimitedBy:
    """Give it every `stride`-th tick of an unbroken time in `auto`."""

    def __init__(
        self, settings: Settings, units: Mapping[str, str], responses: Sequence[Response], stride: int = 1
    ) -> None:
        self._patience = max(math.ceil(settings.horizon / stride), _FEWEST_SAMPLES)  # a horizon, in samples
        self._inputs, self._units, self._responses = settings.inputs, units, responses
        self._names = [output.name for output in settings.outputs]
        self._sensors = [Deviation(self._patience) for _ in responses]
        self._actuators = [Saturation(limits, self._patience // 2, stride) for limits in settings.inputs]
        fewest, most = (horizons * self._patience for horizons in _SETTLING)
        self._settling = [min(max(2 * response.ticks / stride, fewest), most) for response in responses]
        self._noise = self._back_off = [0.0] * len(responses)
        self._held_back_before = set[int]()  # these creep nearer as the tube narrows, and are still held back

    def reasons(self, tick: Tick) -> dict[str, Reason]:
        """For the sensors that are off their set-points."""
        targets, result = tick.targets, tick.result
        if result and result.tube:
            self._noise = result.tube.half_width[0].tolist()
            self._back_off = (_BACK_OFF * result.tube.half_width[-1]).tolist()
        for actuator, u in zip(self._actuators, tick.u, strict=True):
            actuator.add(u)
        cycle = max(actuator.cycle for actuator in self._actuators)
        for k, (sensor, y, setpoint) in enumerate(zip(self._sensors, tick.y, targets.setpoint, strict=True)):
            if not math.isnan(y):
                sensor.add(y, setpoint, self._tolerance(k), cycle)
        off = [k for k, y in enumerate(tick.y) if not math.isnan(y) and self._is_off(k, targets)]
        if result and result.status is Status.SAFE:
            no_plan = Reason("no plan", "the controller has no plan, and writes the safe values")
            return {self._names[k]: no_plan for k in off}
        reasons = {k: self._reason(k, targets, off) for k in off}
        self._held_back_before = {k for k, reason in reasons.items() if reason.kind == "own limit"}
        return {self._names[k]: reason for k, reason in reasons.items()}

    def _tolerance(self, k: int) -> float:
        span, noise = self._responses[k].span, self._noise[k] / 2
        return min(max(_TOLERANCE[0] * span, noise), _TOLERANCE[1] * span) if span else noise

    def _is_off(self, k: int, targets: CurrentTargets) -> bool:
        """A set-point on a limit is never kept, however near the sensor comes."""
        setpoint = targets.setpoint[k]
        return self._sensors[k].off or setpoint <= targets.y_min[k] or setpoint >= targets.y_max[k]

    def _reason(self, k: int, targets: CurrentTargets, off: Sequence[int]) -> Reason:
        sensor = self._sensors[k]
        up = sensor.error > 0 if sensor.off else targets.setpoint[k] >= targets.y_max[k]
        side: Side = "max" if up else "min"
        if spent := self._spent(k, up):
            if sensor.approaching:
                return Reason("on its way", f"still on its way, with {self._at_limits(spent, 'at')}")
            return Reason("actuator", self._at_limits(spent, "is at"))
        if sensor.stalled_for < self._patience // 2 and k not in self._held_back_before:
            return _ON_ITS_WAY
        if self._within_back_off(k, side, targets, targets.setpoint[k]) and self._held(k, side, targets):
            return Reason("own limit", self._held_back(k, side, targets))
        if sensor.stalled_for > self._patience and (reason := self._other_limit(k, up, targets)):
            return reason
        pinned = [i.name for i, u in zip(self._inputs, targets.pinned, strict=False) if not math.isnan(u)]
        if pinned and sensor.stalled_for > 2 * self._patience:
            return Reason("actuator", f"{' and '.join(pinned)} {'are' if pinned[1:] else 'is'} in manual")
        saturated = [a for a, actuator in enumerate(self._actuators) if actuator.side]
        rivals = " and ".join(self._names[j] for j in off if j != k)
        if sensor.stalled_for < (2 * self._patience if saturated and rivals else self._settling[k]):
            return _ON_ITS_WAY
        if rivals:
            cause = self._at_limits(saturated, "is at") or "the actuators cannot meet every set-point"
            return Reason("trade-off", f"traded against {rivals}, as {cause}; a larger weight favours it")
        if saturated:
            return Reason("actuator", self._at_limits(saturated, "is at"))
        return Reason("offset", f"no limit holds it, yet it comes no nearer; {self._advice(k, targets)}")

    def _spent(self, k: int, up: bool) -> list[int]:
        """The actuators that do all they can for the sensor, provided that its strongest does."""
        effects, sides = self._responses[k].effects, [actuator.side for actuator in self._actuators]
        if effects is None:
            return list(range(len(sides))) if all(sides) else []
        strongest = max(effects, key=abs)
        spent = [
            a
            for a, effect in enumerate(effects)
            if abs(effect) >= _MATTERS * abs(strongest) and sides[a] == _towards(effect, up)
        ]
        return spent if effects.index(strongest) in spent else []

    def _other_limit(self, k: int, up: bool, targets: CurrentTargets) -> Reason | None:
        for j, name in enumerate(self._names):
            for side in self._pushed(k, up, j) if j != k else ():
                if self._held(j, side, targets):
                    limit = self._amount(name, _limit(j, side, targets))
                    return Reason(
                        "other limit", f"going further would take {name} past its {side} of {limit}"
                    )
        return None

    def _pushed(self, k: int, up: bool, j: int) -> tuple[Side, ...]:
        """The limits of sensor j that it may come nearer, when sensor k's strongest actuator helps k."""
        own, other = self._responses[k].effects, self._responses[j].effects
        if own is None or other is None:
            return "min", "max"
        strongest = own.index(max(own, key=abs))
        if abs(other[strongest]) < _COUPLED * max(map(abs, other)):
            return ()
        return (_towards(own[strongest] * other[strongest], up),)

    def _held(self, k: int, side: Side, targets: CurrentTargets) -> bool:
        """Judged by the nearest of the recent readings, since a relay's ripple leaves the limit again."""
        lowest, highest = self._sensors[k].extremes()
        return self._within_back_off(k, side, targets, highest if side == "max" else lowest)

    def _within_back_off(self, k: int, side: Side, targets: CurrentTargets, value: float) -> bool:
        most = self._back_off[k] + self._tolerance(k) + self._sensors[k].ripple()
        return _margin(k, side, targets, value) <= most

    def _held_back(self, k: int, side: Side, targets: CurrentTargets) -> str:
        name, setpoint = self._names[k], targets.setpoint[k]
        margin = _margin(k, side, targets, setpoint - self._sensors[k].error)
        by = f"{self._amount(name, float(f'{margin:.2g}'))} " if margin > 0 else ""
        limit = f"{'below' if side == 'max' else 'above'} its {side} of"
        beyond = _margin(k, side, targets, setpoint) < 0
        why = "which the set-point is beyond" if beyond else "to leave room for noise and model error"
        return f"held {by}{limit} {self._amount(name, _limit(k, side, targets))}, {why}"

    def _at_limits(self, actuators: Sequence[int], verb: str) -> str:
        found = [(self._inputs[a].name, self._actuators[a]) for a in actuators]
        return " and ".join(
            f"{name} {verb} its {at.side} of {self._amount(name, at.ends[at.side])}"
            for name, at in found
            if at.side
        )

    def _advice(self, k: int, targets: CurrentTargets) -> str:
        tracked = [name for name, r in zip(self._names, targets.setpoint, strict=True) if not math.isnan(r)]
        if len(tracked) > len(self._inputs):
            others = " and ".join(name for name in tracked if name != self._names[k])
            return f"it shares too few actuators with {others}, and a larger weight favours it"
        if costly := " and ".join(i.name for i in self._inputs if i.reference is not None):
            return f"the reference of {costly} pulls it away"
        return "the data may not fit the rig here, which `nzpc assess` shows"

    def _amount(self, channel: str, value: float) -> str:
        return f"{value:g} {self._units[channel]}".rstrip()


def _towards(effect: float, up: bool) -> Side:
    return "max" if (effect > 0) == up else "min"


def _limit(k: int, side: Side, targets: CurrentTargets) -> float:
    return targets.y_max[k] if side == "max" else targets.y_min[k]


def _margin(k: int, side: Side, targets: CurrentTargets, value: float) -> float:
    """How far `value` is inside that limit."""
    return targets.y_max[k] - value if side == "max" else value - targets.y_min[k]
