"""Patterns for a line: regular expressions in which `{number}` or `{hex}` marks the place of a value."""

import math
import re
from functools import cache

from nzpc_drivers import binary
from nzpc_drivers.base import DeviceError
from nzpc_drivers.line.checksum import PLACE, Checksum

NUMBER = r"(?:[-+−][ \t]*)?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|infinity|inf))"
SCPI_INFINITY = 9.9e37  # SCPI's overload; 9.91e37 is its NaN
_HEX = re.compile(r"\{hex(?::(u?int(?:8|16|32|64)|float(?:32|64)))?\}")
_DASH = re.compile(r"[-−][ \t]*$")
_PUNCTUATION = re.compile(r"(?:\S - |--[ \t]*)$")


def typed(pattern: str, kind: binary.Type | None) -> str:
    """The pattern with its channel's `type` in it. `{hex}` then takes exactly the digits of that type."""
    return pattern.replace("{hex}", f"{{hex:{kind}}}") if kind else pattern


@cache
def compile_pattern(pattern: str, checksum: Checksum | None = None) -> re.Pattern[str]:
    def digits(place: re.Match[str]) -> str:
        return f"(?P<_hex>[0-9A-Fa-f]{{{2 * binary.size(place[1]) if place[1] else '1,16'}}})"

    text = _HEX.sub(digits, pattern).replace("{number}", f"(?P<number>{NUMBER})")
    if checksum is None:
        return re.compile(text, re.ASCII)
    return re.compile(text.replace(PLACE, f"(?P<_checksum>{checksum.expression})"), re.ASCII | re.DOTALL)


def is_decimal(pattern: str) -> bool:
    return "number" in compile_pattern(pattern).groupindex


def is_hex(pattern: str) -> bool:
    return "_hex" in compile_pattern(pattern).groupindex


def has_number(pattern: str) -> bool:
    return is_decimal(pattern) or is_hex(pattern)


def fits(pattern: str, line: str, checksum: Checksum | None = None) -> bool:
    """The whole line has to fit, so that a damaged one is not read in part."""
    return _verified(pattern, line, checksum) is not None


def misfit(command: str, pattern: str, line: str, checksum: Checksum | None = None) -> DeviceError:
    why = f"which does not fit '{pattern}'"
    if checksum and (match := _match(pattern, line, checksum)) and match.groupdict().get("_checksum"):
        due = checksum.of(line[: match.start("_checksum")])
        why = f"whose checksum should be {due!r}" if due else "which lacks the checksum's `after` or `before`"
    return DeviceError(f"{command!r} got {line!r:.80}, {why}")


def extract(pattern: str, line: str, checksum: Checksum | None = None) -> float | None:
    """The number in a line that fits: NaN if it means "no reading", and None if there is none."""
    if (match := _verified(pattern, line, checksum)) is None:
        return None
    if place := _HEX.search(pattern):
        if not match["_hex"]:
            return None
        bits = int(match["_hex"], 16)
        number = binary.from_bits(bits, place[1]) if place[1] else bits
    elif re.fullmatch(NUMBER, text := (match["number"] or "").strip(), re.ASCII):
        number = float("".join(text.split()).replace("−", "-"))
    else:
        return None
    start = match.start("_hex" if place else "number")
    is_signed = bool(place[1]) and not place[1].startswith("u") if place else text[0] in "-+−"
    if not is_signed and _took_the_sign(pattern, line, start, checksum):
        number = -number
    return number if abs(number) < SCPI_INFINITY else math.nan


def number_in(command: str, pattern: str, line: str, checksum: Checksum | None = None) -> float:
    if (number := extract(pattern, line, checksum)) is None:
        raise misfit(command, pattern, line, checksum)
    return number


def _match(pattern: str, line: str, checksum: Checksum | None) -> re.Match[str] | None:
    """Where there is a checksum, a line keeps its leading spaces, as that may cover them."""
    return compile_pattern(pattern, checksum).fullmatch(
        line, len(line) - len(line.lstrip(" ")) if checksum else 0
    )


def _verified(pattern: str, line: str, checksum: Checksum | None) -> re.Match[str] | None:
    match = _match(pattern, line, checksum)
    if match and checksum and (found := match.groupdict().get("_checksum")):
        return match if checksum.verifies(line[: match.start("_checksum")], found) else None
    return match


def _took_the_sign(pattern: str, line: str, start: int, checksum: Checksum | None) -> bool:
    """Whether a minus sign just before the number went to another part of the pattern.

    A dash that the pattern spells out is no sign. Nor is one that a wildcard took in "Bath - 21.5".
    """
    dash = _DASH.search(line, 0, start)
    if dash is None:
        return False

    def fits_with(other: str) -> bool:
        return bool(_match(pattern, line[: dash.start()] + other + line[dash.start() + 1 :], checksum))

    if not any(map(fits_with, ("+", " ", ""))):
        return False
    return not (fits_with("~") and _PUNCTUATION.search(line, 0, start))
