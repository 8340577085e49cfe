"""The checksum that `{checksum}` stands for in a command or a pattern.

On a device that has one, a character is one byte (Latin-1), so that no byte is lost or doubled on the way.
"""

import re
from collections.abc import Callable
from difflib import get_close_matches
from functools import cache, reduce
from operator import xor
from typing import NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from nzpc_drivers.base import Options

PLACE = "{checksum}"
ENCODING = "latin-1"
_DIGITS = re.compile(r"(?:0(?P<width>\d\d?))?(?P<base>[dxX])")
_RAW = ("c", ">c", "<c")


class _Algorithm(NamedTuple):
    bits: int
    compute: Callable[[bytes], int]


_SUMS = {
    "sum8": _Algorithm(8, lambda data: sum(data) % 256),
    "lrc8": _Algorithm(8, lambda data: -sum(data) % 256),
    "xor8": _Algorithm(8, lambda data: reduce(xor, data, 0)),
}


@cache
def _algorithm(kind: str) -> _Algorithm:
    """A CRC goes by its name in the RevEng catalogue, in any case and with any punctuation."""

    def folded(name: str) -> str:
        return re.sub("[^a-z0-9]", "", name.lower())

    if folded(kind) in _SUMS:
        return _SUMS[folded(kind)]
    from crccheck.crc import ALLCRCCLASSES

    crcs = {folded(name): (name, crc) for crc in ALLCRCCLASSES for name in crc._names}
    if folded(kind) not in crcs:
        near = "".join(
            f' Did you mean "{crcs[n][0]}"?' for n in get_close_matches(folded(kind), crcs, 1, 0.8)
        )
        usual = '"CRC-16/MODBUS", "CRC-16/XMODEM", "CRC-8/MAXIM" or "CRC-32"'
        raise ValueError(
            f'must be "sum8", "lrc8", "xor8", or the whole name of a CRC, such as {usual}.{near}'
        )
    crc = crcs[folded(kind)][1]
    return _Algorithm(crc.width(), crc.calc)


class Checksum(Options):
    kind: str
    after: str = ""  # it covers what follows the first of these; by default the whole line
    before: str = ""  # what stands just before the checksum, and is not covered
    format: str | None = Field(None, min_length=1)  # by default upper-case hexadecimal

    @field_validator("kind")
    @classmethod
    def _known(cls, kind: str) -> str:
        _algorithm(kind)
        return kind

    @model_validator(mode="after")
    def _format_holds_it(self) -> Self:
        if self.format == "c" and self.size > 1:
            raise ValueError(f'{self.kind} has {self.size} bytes; use the format ">c" (high first) or "<c"')
        if not self.is_raw and not _DIGITS.fullmatch(self._format):
            raise ValueError('needs a format such as "02X", "02x", "03d", or "c" for a raw byte')
        return self

    @property
    def is_raw(self) -> bool:
        """Whether it is sent as bytes, which may be any, a terminator among them."""
        return self.format in _RAW

    @property
    def size(self) -> int:
        return (_algorithm(self.kind).bits + 7) // 8

    @property
    def expression(self) -> str:
        """A regular expression for any checksum in this format."""
        if not (digits := _DIGITS.fullmatch(self._format)):
            return rf"[\x00-\xff]{{{self.size}}}"
        least = int(digits["width"] or 1)
        most = len(format(2 ** _algorithm(self.kind).bits - 1, self._format))
        return f"[0-9{'' if digits['base'] == 'd' else 'A-Fa-f'}]{{{least},{most}}}"

    def of(self, head: str) -> str | None:
        """The checksum that must follow this start of a line. None if that lacks `after` or `before`."""
        start = head.find(self.after)
        if start < 0 or not (covered := head[start + len(self.after) :]).endswith(self.before):
            return None
        number = _algorithm(self.kind).compute(covered.removesuffix(self.before).encode(ENCODING))
        if self.is_raw:
            return number.to_bytes(self.size, "little" if self.format == "<c" else "big").decode(ENCODING)
        return format(number, self._format)

    def verifies(self, head: str, found: str) -> bool:
        due = self.of(head)
        return due is not None and (found == due if self.is_raw else found.lower() == due.lower())

    @property
    def _format(self) -> str:
        return self.format or f"0{2 * self.size}X"


def filled(command: str, checksum: Checksum | None) -> str:
    head, place, tail = command.partition(PLACE)
    return f"{head}{checksum.of(head)}{tail}" if place and checksum else command


def check_command(command: str, checksum: Checksum | None) -> str | None:
    """What keeps this command from being filled, if anything does."""
    if problem := check_pattern(command, checksum):
        return problem
    if checksum and max(command) > "\xff":
        return f"holds {max(command)!r}, which is not one byte, as each character must be with a `checksum`"
    if checksum and PLACE in command and checksum.of(command.partition(PLACE)[0]) is None:
        return "lacks the checksum's `after` or `before` ahead of {checksum}"
    return None


def check_pattern(pattern: str, checksum: Checksum | None) -> str | None:
    if pattern.count(PLACE) > 1:
        return "may hold {checksum} only once"
    if PLACE in pattern and checksum is None:
        return 'holds {checksum}, so its device needs a key such as checksum = { kind = "sum8" }'
    return None
