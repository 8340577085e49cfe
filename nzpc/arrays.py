"""The array types of the library, the check that guards its entrances, and the tick's few operations.

A tick follows a pause, so the caches are cold. The first use of each *kind* of numpy routine then costs as
much as five to twenty repeats: broadcasting, each way to reduce, `reshape`, an array from a list or a float.
So it is with Python's own `max`, `zip`, `enumerate` and properties. What every tick runs therefore keeps to
arithmetic on arrays of one shape or of none, such as `ZERO`, to `dot`, to indexing by `places` or `spread`,
and to the extremes below.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]
Index = NDArray[np.intp]

INWARDS = np.array([[1.0], [-1.0]])  # from a lower and an upper limit
ZERO, HALF, ONE = np.array(0.0), np.array(0.5), np.array(1.0)
_WHOLE = np.zeros(1, dtype=np.intp)
_minima, _maxima = np.minimum.reduceat, np.maximum.reduceat


def places(*shape: int) -> Index:
    """`values[places(*shape)]` is the start of the flat `values`, in that shape."""
    return np.arange(np.prod(shape)).reshape(shape)


def spread(small: int | tuple[int, ...], shape: tuple[int, ...]) -> Index:
    """`values.ravel()[spread(values.shape, shape)]` is `values`, broadcast to `shape`."""
    return np.broadcast_to(np.arange(np.prod(small)).reshape(small), shape).copy()


def least(values: Array) -> float:
    """Of a vector, and NaN if it has one. So it is with `largest`."""
    return _minima(values, _WHOLE).item()


def largest(values: Array) -> float:
    return _maxima(values, _WHOLE).item()


class Minima:
    """For each row of `among`, the least of the values at which it is not zero. Each row must have one."""

    def __init__(self, among: Array) -> None:
        rows, self._places = np.nonzero(among)
        self._places, self._starts = self._places.copy(), np.searchsorted(rows, np.arange(len(among)))

    def of(self, values: Array) -> Array:
        return _minima(values[self._places], self._starts)


def around(limits: Array, values: Array) -> tuple[Array, Array]:
    """The (2, n) `limits`, widened to hold `values`, so that those outside need not jump back in."""
    return np.minimum(limits[0], values), np.maximum(limits[1], values)


def checked(name: str, value: ArrayLike, *shape: int | None, infinite: bool = False) -> Array:
    """Return a float copy of `value`, or raise ValueError naming it. `None` in `shape` allows any length."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        wanted = " × ".join("any" if n is None else str(n) for n in shape)
        found = " × ".join(map(str, array.shape)) or "a single number"
        raise ValueError(f"{name} must have shape {wanted}, not {found}")
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise ValueError(f"{name} must hold finite numbers only")
    return array
