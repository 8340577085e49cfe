"""What a planner returns, and the check that it makes without trusting the solver."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nzpc.arrays import Array, least
from nzpc.mpc.references import References
from nzpc.result import Status

INPUT_TOLERANCE = 5e-3  # in half-ranges; a plan further out of its limits is refused, a nearer one clipped
_TUBE_KEPT = np.array(0.99)  # of its half-width, since solver error may push the tube a little over a limit
_TUBE_FLOOR = 1e-4  # and by so much more in scaled units, for a tube of no width


@dataclass(slots=True, eq=False)
class Plan:
    """A checked plan with its tube over the horizon, which is scaled and stacked."""

    inputs: Array  # (N, n_u), in the rig's units
    first: Array  # its first row, scaled
    centre: Array
    half_width: Array
    status: Status


class Planner(Protocol):
    def plan(self, references: References, time_limit: float | None) -> Plan:
        """Raises NoPlanError."""

    def advance(self, u: Array) -> None:
        """A tick has passed with these inputs, in the rig's units."""

    def drop_plan(self, *, restart: bool = False) -> None:
        """The last plan is not being followed. With `restart`, the recent past is unknown too."""

    def reset(self) -> None:
        """Start the next solve cold."""

    def state(self) -> dict[str, Array]: ...

    def restore(self, state: dict[str, Array]) -> None: ...


def fits(centre: Array, half_width: Array, limits: Array) -> bool:
    """Whether the whole tube is inside the (2, n) `limits`. A NaN is not."""
    clearance = np.minimum(centre - limits[0], limits[1] - centre) - _TUBE_KEPT * half_width
    return least(clearance) >= -_TUBE_FLOOR
