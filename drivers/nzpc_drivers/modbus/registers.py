"""Where a value lives on a Modbus device, how it is laid out, and which values share a request."""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nzpc_drivers import binary
from nzpc_drivers.base import Actuator, SpecError
from nzpc_drivers.modbus.options import Order, Place, Table, Type
from nzpc_drivers.rounding import Rounder, exact

FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
BIT_TABLES = ("coil", "discrete")
MANUAL_NUMBERING = {10001: "discrete", 30001: "input", 40001: "holding", 300001: "input", 400001: "holding"}


def encode(raw: float, kind: Type, order: Order = "ABCD") -> list[int]:
    data = struct.pack(FORMATS[kind], raw)
    return _reorder(struct.unpack(f">{len(data) // 2}H", data), order)


def decode(words: Sequence[int], kind: Type, order: Order = "ABCD") -> float:
    return struct.unpack(FORMATS[kind], struct.pack(f">{len(words)}H", *_reorder(words, order)))[0]


def _reorder(words: Sequence[int], order: Order) -> list[int]:
    """Between big-endian and `order`, either way. pymodbus's own conversion cannot swap bytes."""
    if order in ("BADC", "DCBA"):
        words = [(word & 0xFF) << 8 | word >> 8 for word in words]
    return list(reversed(words) if order in ("CDAB", "DCBA") else words)


class Point:
    """One value on a device. A bit is handled as a register that holds 0 or 1."""

    def __init__(
        self, key: str, place: Place, device_id: int, table: Table, kind: Type | None, order: Order = "ABCD"
    ) -> None:
        self.key = key
        self.device_id = device_id if place.device_id is None else place.device_id
        self.table = table
        self.is_bit = table in BIT_TABLES
        if self.is_bit and (kind is not None or order != "ABCD"):
            raise SpecError(f"{key}.type", f'table "{table}" holds single bits; remove type and order')
        if not self.is_bit and kind is None:
            raise SpecError(f"{key}.type", f"is required for a register. Use one of {', '.join(FORMATS)}")
        self.kind: Type = kind or "uint16"
        self.order = order
        self.address = place.address
        self.end = self.address + struct.calcsize(FORMATS[self.kind]) // 2
        self._check_address(place.literal_address)

    @property
    def span(self) -> tuple[float, float]:
        """The least and greatest raw value."""
        return (0, 1) if self.is_bit else binary.span(self.kind)

    def encode(self, raw: float) -> list[int]:
        return encode(raw, self.kind, self.order)

    def decode(self, words: Sequence[int]) -> float:
        return decode(words, self.kind, self.order)

    def rounder(self, actuator: Actuator) -> Rounder:
        return Rounder(
            actuator,
            exact(actuator.options.scale),
            exact(actuator.options.offset),
            floats=binary.FLOATS.get(self.kind),
            span=self.span,
            holder="a coil" if self.is_bit else self.kind,
        )

    def _check_address(self, confirmed: bool) -> None:
        key = f"{self.key}.address"
        for first, table in MANUAL_NUMBERING.items():
            count = 65536 if first > 65535 else 9999
            if not first <= self.address < first + count or (table in BIT_TABLES) != self.is_bit:
                continue
            meaning = f'In a manual, {self.address} means table = "{table}", address = {self.address - first}'
            if first > 65535:
                raise SpecError(key, f"addresses end at 65535. {meaning}")
            if not confirmed:
                raise SpecError(
                    key,
                    f"{self.address} is ambiguous. {meaning}. If it really is the address on the wire, "
                    "add literal_address = true",
                )
        if self.end > 65536:
            raise SpecError(key, f"addresses end at 65535, and this value would end at {self.end - 1}")


@dataclass
class Block:
    """Neighbouring points that one request covers."""

    device_id: int
    table: Table
    address: int
    end: int
    points: list[Point]

    def words_of(self, point: Point, words: Sequence[int]) -> Sequence[int]:
        return words[point.address - self.address : point.end - self.address]


def batch(points: Iterable[Point], max_size: int, max_gap: int = 0) -> list[Block]:
    """Group points into as few requests as the limits allow. A value is never split."""
    blocks: list[Block] = []
    for point in sorted(points, key=lambda p: (p.device_id, p.table, p.address)):
        last = blocks[-1] if blocks else None
        if (
            last is not None
            and (last.device_id, last.table) == (point.device_id, point.table)
            and point.address - last.end <= max_gap
            and point.end - last.address <= max_size
        ):
            last.points.append(point)
            last.end = max(last.end, point.end)
        else:
            blocks.append(Block(point.device_id, point.table, point.address, point.end, [point]))
    return blocks


def refuse_overlap(points: Sequence[Point]) -> None:
    """Two written values must not share an address."""
    for index, a in enumerate(points):
        for b in points[:index]:
            if (a.device_id, a.table) == (b.device_id, b.table) and a.address < b.end and b.address < a.end:
                raise SpecError(
                    f"{a.key}.address", f"overlaps {b.key}, which takes addresses {b.address} to {b.end - 1}"
                )
