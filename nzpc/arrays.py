"""The array types of the library, and the check that guards its entrances."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Singles = NDArray[np.float32]

INWARDS = np.array([[1.0], [-1.0]])  # from a lower and an upper limit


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
