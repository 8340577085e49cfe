"""The limits that actuators share, kept write by write. It takes nothing from the planner on trust."""

import math
from collections.abc import Mapping, Sequence

from nzpc import SharedLimit
from nzpc_daemon.safety.guard import Guard, Interval


class Budget:
    """A write must keep each limit whatever the others may hold, so it counts on none still under way."""

    def __init__(self, limits: Sequence[SharedLimit], guards: Mapping[str, Guard]) -> None:
        self._guards = guards
        self._limits = {name: [limit for limit in limits if limit.weights.get(name)] for name in guards}

    def room(self, name: str) -> Interval:
        """The values that this actuator may be given now."""
        return self._room(name, {other: guard.may_hold for other, guard in self._guards.items()})

    def waiting(self, wanted: Mapping[str, float]) -> list[str]:
        """The actuators whose `wanted` value fits only if others have made room first."""
        may_hold, names = {name: guard.may_hold for name, guard in self._guards.items()}, []
        for name, value in wanted.items():
            if self._guards[name].beyond(value, self._room(name, may_hold)):
                names.append(name)
            else:
                may_hold[name] = min(may_hold[name][0], value), max(may_hold[name][1], value)
        return names

    def _room(self, name: str, may_hold: Mapping[str, Interval]) -> Interval:
        # min − least of the rest ≤ weight·value ≤ max − most of the rest
        low, high = -math.inf, math.inf
        for limit in self._limits[name]:
            rest = [sorted(w * end for end in may_hold[n]) for n, w in limit.weights.items() if n != name]
            least, most = (math.fsum(ends[side] for ends in rest) for side in (0, 1))
            weight = limit.weights[name]
            ends = (limit.min - least) / weight, (limit.max - most) / weight
            low, high = max(low, ends[weight < 0]), min(high, ends[weight > 0])
        return low, high
