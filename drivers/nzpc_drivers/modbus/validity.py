"""`valid_if`: a status, decimal-point or unit register on which the meaning of a reading rests."""

from collections.abc import Mapping

from nzpc_drivers.base import SpecError
from nzpc_drivers.modbus.options import ValidIf
from nzpc_drivers.modbus.registers import BIT_TABLES, Point


class Condition:
    """It is in the table and the unit of its sensor, unless it names others."""

    def __init__(self, sensor: Point, options: ValidIf) -> None:
        key, table = f"{sensor.key}.valid_if", options.table or sensor.table
        self._equals, self._mask = options.equals, options.mask
        kind = options.type
        if kind is None and table not in BIT_TABLES:
            kind = "int16" if options.equals < 0 else "uint16"
        self.point = Point(key, options, sensor.device_id, table, kind, options.order)
        low, high = self.point.span
        if not low <= options.equals <= high:
            raise SpecError(f"{key}.equals", f"is never read there. Give a raw value, from {low} to {high}")
        if options.mask is not None and options.equals & ~options.mask:
            raise SpecError(f"{key}.equals", "has bits that `mask` leaves out, so it could never hold")

    def breach(self, raws: Mapping[Point, float]) -> str | None:
        """Why the sensor has no reading, if this is the cause."""
        holds = raws[self.point] if self._mask is None else int(raws[self.point]) & self._mask
        if holds == self._equals:
            return None
        masked = "" if self._mask is None else " under the mask"
        return f"{self.point.key}: address {self.point.address} holds {holds}{masked}, not {self._equals}"
