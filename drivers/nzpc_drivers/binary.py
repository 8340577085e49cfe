"""The binary number types that a register, a node or hexadecimal digits may hold."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np

from nzpc_drivers.base import SpecError

Type = Literal["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
FLOATS: dict[str, type[np.floating]] = {"float32": np.float32, "float64": np.float64}


def size(kind: str) -> int:
    """In bytes."""
    return np.dtype(kind).itemsize


def span(kind: str) -> tuple[float, float]:
    """The least and greatest raw value."""
    if kind in FLOATS:
        largest = float(np.finfo(FLOATS[kind]).max)
        return -largest, largest
    limits = np.iinfo(np.dtype(kind))
    return limits.min, limits.max


def to_bits(raw: float, kind: str) -> int:
    """Two's complement or IEEE 754, as an unsigned number."""
    return int(np.array(raw, kind).view(f"u{size(kind)}"))


def from_bits(bits: int, kind: str) -> float:
    return np.array(bits, f"u{size(kind)}").view(kind).item()


def sentinels(values: Iterable[float], kind: str, limits: tuple[float, float], key: str) -> frozenset[float]:
    """A sensor's `invalid` values as they will be decoded: a float32 does not hold −999.9 exactly."""
    low, high = limits
    for value in values:
        if not low <= value <= high or (kind not in FLOATS and value != math.floor(value)):
            raise SpecError(
                f"{key}.invalid",
                f"{kind} never reads as {value}. Give the raw value, from {low:g} to {high:g}",
            )
    return frozenset(np.array(value, kind).item() for value in values)
