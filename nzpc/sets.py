"""Zonotopes and matrix zonotopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from nzpc.arrays import Array, checked


@dataclass(frozen=True, init=False, eq=False)
class Zonotope:
    """The set {c + Gβ : ‖β‖∞ ≤ 1}, with `centre` c (n,) and `generators` G (n, γ), one to a column.

    `L @ Z` is the linear map, `Z1 + Z2` the Minkowski sum, and `Z1 - Z2` is Z1 + (−Z2), as in the paper.
    """

    centre: Array
    generators: Array

    __array_ufunc__ = None  # makes numpy leave `array @ Z` and `array + Z` to this class

    def __init__(self, centre: ArrayLike, generators: ArrayLike | None = None) -> None:
        c = checked("centre", centre, None)
        g = np.empty((len(c), 0)) if generators is None else checked("generators", generators, len(c), None)
        object.__setattr__(self, "centre", c)
        object.__setattr__(self, "generators", g)

    @classmethod
    def box(cls, centre: ArrayLike, half_width: ArrayLike) -> Zonotope:
        """The axis-aligned box centre ± half_width."""
        widths = checked("half_width", half_width, None)
        if (widths < 0).any():
            raise ValueError("half_width must not be negative")
        return cls(centre, np.diag(widths))

    @classmethod
    def from_interval(cls, lower: ArrayLike, upper: ArrayLike) -> Zonotope:
        """The paper's zonotope(lower, upper)."""
        low = checked("lower", lower, None)
        high = checked("upper", upper, len(low))
        if (low > high).any():
            raise ValueError("lower must not be above upper")
        return cls.box((low + high) / 2, (high - low) / 2)

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    def half_width(self) -> Array:
        """Half the size of the interval hull."""
        return np.abs(self.generators).sum(axis=1)

    def interval(self) -> tuple[Array, Array]:
        """The smallest box around the set, as (lower, upper)."""
        return self.centre - self.half_width, self.centre + self.half_width

    def __add__(self, other: Zonotope | ArrayLike) -> Zonotope:
        other = _as_zonotope(other)
        if other.dimension != self.dimension:
            raise ValueError(f"cannot add sets of dimension {self.dimension} and {other.dimension}")
        return Zonotope(self.centre + other.centre, np.hstack([self.generators, other.generators]))

    __radd__ = __add__

    def __neg__(self) -> Zonotope:
        return Zonotope(-self.centre, -self.generators)

    def __sub__(self, other: Zonotope | ArrayLike) -> Zonotope:
        return self + -_as_zonotope(other)

    def __rsub__(self, other: ArrayLike) -> Zonotope:
        return -self + other

    def __mul__(self, factor: float) -> Zonotope:
        return Zonotope(factor * self.centre, factor * self.generators)

    __rmul__ = __mul__

    def __rmatmul__(self, matrix: ArrayLike) -> Zonotope:
        linear = checked("matrix", matrix, None, self.dimension)
        return Zonotope(linear @ self.centre, linear @ self.generators)

    def cartesian(self, other: Zonotope | ArrayLike) -> Zonotope:
        """The Cartesian product with a set or a point."""
        other = _as_zonotope(other)
        return Zonotope(np.r_[self.centre, other.centre], block_diag(self.generators, other.generators))

    def support(self, direction: ArrayLike) -> float:
        """The largest value of direction·x over the set."""
        towards = checked("direction", direction, self.dimension)
        return float(towards @ self.centre + np.abs(towards @ self.generators).sum())

    def contains(self, point: ArrayLike, tolerance: float = 1e-7) -> bool:
        """Exact membership, by a linear program. `tolerance` is relative to the size of the set."""
        from scipy.optimize import linprog  # slow to import, and no part of a tick

        offset = checked("point", point, self.dimension) - self.centre
        size = np.where(self.half_width > 0, self.half_width, 1.0)
        directions = np.hstack([self.generators / size[:, None], tolerance * np.eye(self.dimension)])
        result = linprog(np.zeros(directions.shape[1]), A_eq=directions, b_eq=offset / size, bounds=(-1, 1))
        return bool(result.status == 0)

    def sample(self, rng: np.random.Generator, count: int, *, extreme: bool = False) -> Array:
        """`count` points (count, n), with each factor β uniform in [−1, 1], or ±1 if `extreme`."""
        factors = rng.uniform(-1, 1, (count, self.generators.shape[1]))
        return self.centre + (np.sign(factors) if extreme else factors) @ self.generators.T

    def vertices(self) -> Array:
        """The corners (m, 2) of a two-dimensional set, anticlockwise."""
        if self.dimension != 2:
            raise ValueError("vertices needs a two-dimensional set: project it first")
        edges = self.generators[:, np.any(self.generators != 0, axis=0)]
        downward = (edges[1] < 0) | ((edges[1] == 0) & (edges[0] < 0))
        edges = np.where(downward, -edges, edges)
        edges = edges[:, np.argsort(np.arctan2(edges[1], edges[0]))].T
        if not len(edges):
            return self.centre[None]
        half = 2 * np.cumsum(edges, axis=0) - edges.sum(axis=0)
        return self.centre + np.vstack([half, -half])


def _as_zonotope(value: Zonotope | ArrayLike) -> Zonotope:
    return value if isinstance(value, Zonotope) else Zonotope(value)


@dataclass(frozen=True, init=False, eq=False)
class MatrixZonotope:
    """The set {C + Σ β_i G_i : ‖β‖∞ ≤ 1}, with `centre` C (n, m) and `generators` (γ, n, m)."""

    centre: Array
    generators: Array

    __array_ufunc__ = None

    def __init__(self, centre: ArrayLike, generators: ArrayLike | None = None) -> None:
        c = checked("centre", centre, None, None)
        g = np.empty((0, *c.shape)) if generators is None else generators
        object.__setattr__(self, "centre", c)
        object.__setattr__(self, "generators", checked("generators", g, None, *c.shape))

    @classmethod
    def concatenate(cls, column: Zonotope, count: int) -> MatrixZonotope:
        """All matrices whose `count` columns each lie in `column`, like the paper's M_w and M_v."""
        generators = np.einsum("ng,jm->gjnm", column.generators, np.eye(count))
        centre = np.repeat(column.centre[:, None], count, axis=1)
        return cls(centre, generators.reshape(-1, column.dimension, count))

    def interval(self) -> tuple[Array, Array]:
        """Element-wise bounds, as (lower, upper)."""
        half_width = np.abs(self.generators).sum(axis=0)
        return self.centre - half_width, self.centre + half_width

    def contains(self, matrix: ArrayLike, tolerance: float = 1e-7) -> bool:
        flat = Zonotope(self.centre.ravel(), self.generators.reshape(-1, self.centre.size).T)
        return flat.contains(checked("matrix", matrix, *self.centre.shape).ravel(), tolerance)

    def __add__(self, other: MatrixZonotope | ArrayLike) -> MatrixZonotope:
        other = other if isinstance(other, MatrixZonotope) else MatrixZonotope(other)
        if other.centre.shape != self.centre.shape:
            raise ValueError(f"cannot add sets of shape {self.centre.shape} and {other.centre.shape}")
        return MatrixZonotope(self.centre + other.centre, np.concatenate([self.generators, other.generators]))

    __radd__ = __add__

    def __neg__(self) -> MatrixZonotope:
        return MatrixZonotope(-self.centre, -self.generators)

    def __sub__(self, other: MatrixZonotope | ArrayLike) -> MatrixZonotope:
        return self + -(other if isinstance(other, MatrixZonotope) else MatrixZonotope(other))

    def __rsub__(self, other: ArrayLike) -> MatrixZonotope:
        return -self + other

    def __matmul__(self, matrix: ArrayLike) -> MatrixZonotope:
        right = checked("matrix", matrix, self.centre.shape[1], None)
        return MatrixZonotope(self.centre @ right, self.generators @ right)

    def __rmatmul__(self, matrix: ArrayLike) -> MatrixZonotope:
        left = checked("matrix", matrix, None, self.centre.shape[0])
        return MatrixZonotope(left @ self.centre, left @ self.generators)

    def apply(self, points: Zonotope | ArrayLike) -> Zonotope:
        """A zonotope around {Mx : M in this set, x in `points`}. It is exact for a single point."""
        points = _as_zonotope(points)
        spread = self.generators @ np.column_stack([points.centre, points.generators])
        return self.centre @ points + Zonotope(
            np.zeros(len(self.centre)), spread.transpose(1, 0, 2).reshape(len(self.centre), -1)
        )
