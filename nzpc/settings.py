"""What a controller is asked to do. Every value is in the rig's own units."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from nzpc.arrays import Array, checked
from nzpc.sets import Zonotope

Method = Literal["adaptive", "paper", "rmpc-zono"]
Dynamics = Callable[[Array, Array], Array]  # x(k + 1) = f(x(k), u(k))

# The largest problem that is accepted. Time and memory per tick grow with each of these.
MAX_CHANNELS = 16
MAX_HORIZON = 100
MAX_PLAN = 400  # horizon × outputs, and horizon × inputs
MAX_WINDOW = 20_000
MAX_ORDER = 12
MAX_HOLD = 100


class SettingsError(ValueError):
    """A setting is wrong. `key` is its place: `outputs.NAME.min`, `inputs.NAME.safe`, `horizon`, `Q`..."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}")
        self.key = key
        self.problem = problem


def _require(condition: bool, key: str, problem: str) -> None:
    if not condition:
        raise SettingsError(key, problem)


def _matrix(key: str, value: ArrayLike, *shape: int | None) -> Array:
    try:
        return checked("it", value, *shape)
    except ValueError as error:
        raise SettingsError(key, str(error).removeprefix("it ")) from None


@dataclass(frozen=True)
class Output:
    """A sensor. Either limit may be left open; without a `setpoint` it is only kept inside its limits."""

    name: str
    min: float = -math.inf
    max: float = math.inf
    setpoint: float | None = None
    weight: float = 1.0  # the cost of a tracking error, relative to the scale-free default
    max_rate: float | None = None  # the largest change per tick, either way

    def __post_init__(self) -> None:
        key = f"outputs.{self.name}"
        _require(self.min < self.max, f"{key}.min", f"must be below max ({self.max:g}), not {self.min:g}")
        _require(math.isfinite(self.setpoint or 0), f"{key}.setpoint", "must be a finite number")
        _require(0 < self.weight < math.inf, f"{key}.weight", "must be above 0")
        _require(self.max_rate is None or 0 < self.max_rate < math.inf, f"{key}.max_rate", "must be above 0")


@dataclass(frozen=True)
class Input:
    """An actuator. Its limits are always hard."""

    name: str
    min: float
    max: float
    safe: float | None = None  # applied when no plan is left; by default the allowed value nearest to 0
    max_step: float | None = None  # the largest change per tick
    weight: float = 1.0  # the cost of using this input, relative to the scale-free default
    reference: float | None = None  # the paper's u_r; without it, moves are penalised instead
    levels: Sequence[float] | None = None  # the only values that it can take, as for a relay
    min_hold: int = 1  # the least ticks between two changes
    min_off: int | None = None  # in place of `min_hold` at the level nearest to 0, as a compressor needs

    def __post_init__(self) -> None:
        key = f"inputs.{self.name}"
        for name in ("min", "max", "reference"):
            _require(math.isfinite(getattr(self, name) or 0), f"{key}.{name}", "must be a finite number")
        _require(self.min < self.max, f"{key}.min", f"must be below max ({self.max:g}), not {self.min:g}")
        if self.safe is not None:
            problem = f"must be between min and max ({self.min:g} to {self.max:g}), not {self.safe:g}"
            _require(self.min <= self.safe <= self.max, f"{key}.safe", problem)
        _require(self.max_step is None or self.max_step > 0, f"{key}.max_step", "must be above 0")
        _require(0 < self.weight < math.inf, f"{key}.weight", "must be above 0")
        for name, hold in (
            ("min_hold", self.min_hold),
            ("min_off", 1 if self.min_off is None else self.min_off),
        ):
            whole = isinstance(hold, int) and 1 <= hold <= MAX_HOLD
            _require(whole, f"{key}.{name}", f"must be 1 to {MAX_HOLD} whole ticks")
        _require(self.min_off is None or self.levels is not None, f"{key}.min_off", "needs `levels`")
        if self.levels is not None:
            levels = tuple(sorted(set(_matrix(f"{key}.levels", self.levels, None).tolist())))
            object.__setattr__(self, "levels", levels)
            _require(len(levels) > 1, f"{key}.levels", "must be two or more different values")
            within = self.min <= levels[0] and levels[-1] <= self.max
            _require(within, f"{key}.levels", f"must be between min and max ({self.min:g} to {self.max:g})")
            _require(self.safe_value in levels, f"{key}.safe", "must be one of the levels")
            widest = float(np.diff(levels).max())
            passable = self.max_step is None or self.max_step >= widest
            _require(
                passable, f"{key}.max_step", f"must be at least {widest:g}, the widest step between levels"
            )

    @property
    def safe_value(self) -> float:
        if self.safe is not None:
            return self.safe
        return min(max(0.0, self.min), self.max) if self.levels is None else min(self.levels, key=abs)

    @property
    def switched(self) -> bool:
        """Whether it cannot take any value at any tick."""
        return self.levels is not None or self.min_hold > 1

    @property
    def longest_hold(self) -> int:
        return max(self.min_hold, self.min_off or 1)

    def hold_at(self, value: float) -> int:
        """The least ticks for which it stays at this value."""
        if self.min_off and self.levels and value == min(self.levels, key=abs):
            return self.min_off
        return self.min_hold


@dataclass(frozen=True)
class SharedLimit:
    """min ≤ Σ weight·input ≤ max. It is as hard as an input's own limits, so the safe values must keep it."""

    name: str
    weights: Mapping[str, float]  # by the inputs' names
    min: float = -math.inf
    max: float = math.inf

    def __post_init__(self) -> None:
        key = f"shared_limits.{self.name}"
        _require(self.min < self.max, f"{key}.min", f"must be below max ({self.max:g}), not {self.min:g}")
        _require(math.isfinite(self.min) or math.isfinite(self.max), key, "needs a `min` or a `max`")
        weights = _matrix(f"{key}.weights", list(self.weights.values()), None)
        _require(bool(weights.any()), key, "must depend on an input")

    def total(self, inputs: Mapping[str, float]) -> float:
        return math.fsum(weight * inputs[name] for name, weight in self.weights.items())

    def kept_by(self, inputs: Mapping[str, float]) -> bool:
        """To within the rounding of the sum."""
        rounding = 1e-12 * sum(abs(weight * inputs[name]) for name, weight in self.weights.items())
        return self.min - rounding <= self.total(inputs) <= self.max + rounding


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What the paper takes as known about x⁺ = f(x, u) + w, y = Hx + v.

    Z_eps is `epsilon` if that is given. Otherwise it comes from `lipschitz` and `covering_radius`, and
    whichever of those is missing is estimated from the offline data.
    """

    process_noise: Zonotope  # Z_w, in n_x dimensions
    measurement_noise: Zonotope  # Z_v, in n_y dimensions
    H: ArrayLike | None = None  # (n_y, n_x), of full row rank; the identity by default
    eta: float = 0.0  # a bound on ‖x‖∞; only needed when n_y < n_x
    epsilon: ArrayLike | None = None  # the half-widths of Z_eps, (n_y,)
    lipschitz: ArrayLike | None = None  # L_f, (n_x,)
    covering_radius: float | None = None  # δ
    epsilon_rule: Literal["printed", "sound"] = "printed"

    def __post_init__(self) -> None:
        H = self.output_matrix
        n_y, n_x = H.shape
        _require(np.linalg.matrix_rank(H) == n_y, "H", "must have full row rank")
        _require(
            self.process_noise.dimension == n_x, "process_noise", f"must have {n_x} rows, as H has columns"
        )
        _require(0 <= self.eta < math.inf, "eta", "must be a finite number, 0 or more")
        _require(n_y == n_x or self.eta > 0, "eta", "is needed when H has fewer rows than columns")
        for key, size in (("epsilon", n_y), ("lipschitz", n_x)):
            if (value := getattr(self, key)) is not None:
                _require(bool((_matrix(key, value, size) >= 0).all()), key, "must not be negative")
        _require(0 <= (self.covering_radius or 0) < math.inf, "covering_radius", "must be 0 or more")
        _require(self.epsilon_rule in ("printed", "sound"), "epsilon_rule", 'must be "printed" or "sound"')

    @property
    def output_matrix(self) -> Array:
        n_y = self.measurement_noise.dimension
        return np.eye(n_y) if self.H is None else _matrix("H", self.H, n_y, None)


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that defines a controller, apart from its data."""

    outputs: Sequence[Output]
    inputs: Sequence[Input]
    horizon: int = 12  # N
    method: Method = "adaptive"
    window: int = 500  # T, the length of the sliding buffer
    order: int | None = None  # lags of each signal in the model; chosen from the data by default
    disturbances: Sequence[str] = ()  # names of the measured disturbances
    Q: ArrayLike | None = None  # (n_y, n_y), in place of the outputs' weights
    R: ArrayLike | None = None  # (n_u, n_u), in place of the inputs' weights
    assumptions: Assumptions | None = None  # for "paper" and "rmpc-zono"
    shared_limits: Sequence[SharedLimit] = ()
    reference_life: float | None = None  # ticks ahead at which the inputs' references count a quarter

    def __post_init__(self) -> None:
        self._check_sizes()
        _require(self.reference_life is None or self.reference_life > 0, "reference_life", "must be above 0")
        safe = {i.name: i.safe_value for i in self.inputs}
        for limit in self.shared_limits:
            key = f"shared_limits.{limit.name}"
            for name in limit.weights:
                _require(name in safe, key, f"there is no input {name!r}")
            _require(limit.kept_by(safe), key, "the safe values must keep it, and they do not")
        _require(self.method in get_args(Method), "method", f"must be one of {', '.join(get_args(Method))}")
        for key, size in (("Q", len(self.outputs)), ("R", len(self.inputs))):
            if (value := getattr(self, key)) is not None:
                weight = _matrix(key, value, size, size)
                scale = np.sqrt(np.abs(np.diag(weight))) + np.finfo(float).tiny ** 0.25
                weight /= np.outer(scale, scale)
                definite = np.allclose(weight, weight.T) and np.linalg.eigvalsh(weight)[0] > 1e-12
                _require(bool(definite), key, "must be symmetric and positive definite")
        _require(
            (self.Q is None) == (self.R is None),
            "R" if self.R is None else "Q",
            "give both Q and R, or neither",
        )
        if self.method == "adaptive":
            _require(self.assumptions is None, "method", '"adaptive" estimates the noise: give it no bounds')
            return
        only_adaptive = f'is for method "adaptive", not "{self.method}"'
        _require(self.order in (None, 1), "order", only_adaptive)
        _require(not self.disturbances, "disturbances", only_adaptive)
        _require(not self.shared_limits, "shared_limits", only_adaptive)
        for o in self.outputs:
            _require(o.max_rate is None, f"outputs.{o.name}.max_rate", only_adaptive)
        for i in self.inputs:
            _require(not i.switched, f"inputs.{i.name}.{'levels' if i.levels else 'min_hold'}", only_adaptive)
        if self.assumptions is None:
            raise SettingsError("method", f'"{self.method}" needs process_noise and measurement_noise')
        n_y = len(self.outputs)
        _require(
            self.assumptions.measurement_noise.dimension == n_y, "measurement_noise", f"must have {n_y} rows"
        )

    @property
    def drive_names(self) -> list[str]:
        """The inputs, and then the disturbances."""
        return [*(i.name for i in self.inputs), *self.disturbances]

    @property
    def channel_names(self) -> list[str]:
        """The outputs, the inputs, and then the disturbances."""
        return [*(o.name for o in self.outputs), *self.drive_names]

    def _check_sizes(self) -> None:
        n_y, n_u = len(self.outputs), len(self.inputs)
        for key, count, least in (
            ("outputs", n_y, 1),
            ("inputs", n_u, 1),
            ("disturbances", len(self.disturbances), 0),
            ("shared_limits", len(self.shared_limits), 0),
        ):
            _require(
                least <= count <= MAX_CHANNELS, key, f"there must be {least} to {MAX_CHANNELS}, not {count}"
            )
        names = self.channel_names
        for name in names:
            _require(names.count(name) == 1, "inputs", f"the name {name!r} is used for two channels")
        longest = min(MAX_HORIZON, MAX_PLAN // max(n_y, n_u))
        _require(1 <= self.horizon <= longest, "horizon", f"must be 1 to {longest} for this many channels")
        _require(20 <= self.window <= MAX_WINDOW, "window", f"must be 20 to {MAX_WINDOW}")
        _require(self.order is None or 1 <= self.order <= MAX_ORDER, "order", f"must be 1 to {MAX_ORDER}")
