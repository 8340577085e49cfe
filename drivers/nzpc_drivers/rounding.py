"""Rounds an actuator's value to what its device can take, without leaving the limits."""

import math
from fractions import Fraction

import numpy as np
from pydantic import field_validator

from nzpc_drivers.base import Actuator, DeviceError, Options, SpecError


class Scaled(Options):
    """value = raw · scale + offset."""

    scale: float = 1.0
    offset: float = 0.0

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be 0")
        return scale


def exact(number: float) -> Fraction:
    """The number as it was typed, so that 0.3 is three steps of 0.1."""
    return Fraction(str(number))


class Rounder:
    """Maps values to raw numbers: whole ones, or those of the floating-point type `floats`."""

    def __init__(
        self,
        actuator: Actuator,
        scale: Fraction,
        offset: Fraction,
        *,
        floats: type[np.floating] | None = None,
        span: tuple[float, float] = (-math.inf, math.inf),
        holder: str = "the device",
    ) -> None:
        self.last: float | None = None  # the owner notes here what the device took
        self._actuator = actuator
        self._scale, self._offset = float(scale), float(offset)
        self._floats = floats
        key = f"actuators.{actuator.name}"
        wanted = {end: (exact(getattr(actuator, end)) - offset) / scale for end in ("min", "max", "safe")}
        for end, raw in wanted.items():
            if not span[0] <= raw <= span[1]:
                low, high = sorted(limit * self._scale + self._offset for limit in span)
                raise SpecError(
                    f"{key}.{end}",
                    f"{getattr(actuator, end):g} does not fit: with this scale and offset, {holder} holds "
                    f"{low:g} to {high:g}. Change the limit, the type or the scale",
                )
        low_raw, high_raw = sorted((wanted["min"], wanted["max"]))
        self._low, self._high = self._nearest(float(low_raw)), self._nearest(float(high_raw))
        if self._low < float(low_raw):
            self._low = self._next(self._low, 1)
        if self._high > float(high_raw):
            self._high = self._next(self._high, -1)
        if self._low > self._high or (self._low == self._high and actuator.min < actuator.max):
            raise SpecError(key, f"{holder} has fewer than two values from min to max; use a finer scale")

    def round(self, value: float) -> tuple[float, float]:
        """The raw number to send, and the value that it stands for."""
        a = self._actuator
        if not math.isfinite(value):
            raise DeviceError(f"refused to write {value} to {a.name}")
        if value == a.safe and not a.min <= value <= a.max:  # "off" may lie outside the working range
            raw = self._nearest((value - self._offset) / self._scale)
            return raw, self._value(raw)
        value = min(max(value, a.min), a.max)
        raw = self._nearest((value - self._offset) / self._scale)
        if a.max_step is not None and self.last is not None and value != a.safe:
            change = self._value(raw) - self.last
            allowed = a.max_step * (1 + 1e-12)
            if abs(value - self.last) <= allowed < abs(change):
                raw = self._next(raw, -1 if change / self._scale > 0 else 1)
        raw = min(max(raw, self._low), self._high)
        return raw, min(max(self._value(raw), a.min), a.max)

    def found(self, raw: float) -> float:
        """The value that the device was found to hold. The next step is measured from it."""
        if not math.isfinite(value := self._value(raw)):
            raise DeviceError(f"{self._actuator.name} reads back as {value}")
        self.last = value
        return value

    def _value(self, raw: float) -> float:
        return raw * self._scale + self._offset

    def _nearest(self, raw: float) -> float:
        return round(raw) if self._floats is None else float(self._floats(raw))

    def _next(self, raw: float, direction: int) -> float:
        if self._floats is None:
            return raw + direction
        return float(np.nextafter(self._floats(raw), self._floats(direction * math.inf)))
