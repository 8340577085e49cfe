"""What goes into a step besides the measurement, and what comes out."""

from dataclasses import dataclass
from enum import StrEnum

from numpy.typing import ArrayLike

from nzpc.arrays import Array


@dataclass(frozen=True, eq=False)
class Targets:
    """Set-points and limits over the horizon, in place of those in the settings.

    Each is one row for the whole horizon, or N rows: row k holds for y(t + k + 1), or for u(t + k). A NaN
    set-point means none. Input limits can only narrow those in the settings. A controller prepares a
    `Targets` once, so pass the same object for as long as nothing changes, and never change its arrays.
    """

    setpoint: ArrayLike | None = None
    y_min: ArrayLike | None = None
    y_max: ArrayLike | None = None
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    reference: ArrayLike | None = None  # (n_u,), in place of `Input.reference` for the inputs that have one


class Status(StrEnum):
    """Where an input came from."""

    OPTIMAL = "optimal"  # a new plan whose whole tube is inside the limits
    RELAXED = "relaxed"  # a new plan whose tube cannot fit the limits, and that steers back inside
    LAST_PLAN = "last-plan"  # the next input of the last good plan
    SAFE = "safe"  # the safe values, because no plan is left


class Failure(StrEnum):
    """Why a step has no new plan."""

    INFEASIBLE = "infeasible"
    LATE = "late"
    SOLVER = "solver"  # it raised, gave up, or returned a plan that failed the check
    MEASUREMENT = "measurement"  # a reading was missing or not finite
    MODEL = "model"  # the data gave no usable model


class NoPlanError(Exception):
    """This tick gives no new plan."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


@dataclass(frozen=True, slots=True, eq=False)
class Tube:
    """Boxes around the predicted outputs. Row k of each (N, n_y) array is for y(t + k + 1)."""

    centre: Array
    half_width: Array

    @property
    def lower(self) -> Array:
        return self.centre - self.half_width

    @property
    def upper(self) -> Array:
        return self.centre + self.half_width


@dataclass(frozen=True, slots=True, eq=False)
class Quality:
    """How far the data can be relied on."""

    samples: int  # in memory
    excitation: float  # how well the least known input gain is known: under 1 is too poor
    widening: float  # the factor by which recent misses have widened the tube
    warning: str | None = None  # what is wrong with the data, in words


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    """One tick's decision. `u` is always finite and within the input limits."""

    u: Array  # (n_u,)
    status: Status
    failure: Failure | None = None  # set when `status` is LAST_PLAN or SAFE
    tube: Tube | None = None  # set with a new plan
    plan: Array | None = None  # (N, n_u), set with a new plan; its first row is `u`
    inside: bool | None = None  # whether y lay in the set predicted one tick ago, if there was one
    quality: Quality | None = None
