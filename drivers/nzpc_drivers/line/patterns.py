"""Patterns for a line that holds a number: regular expressions in which `{number}` marks its place."""

import math
import re
from functools import cache

from nzpc_drivers.base import DeviceError

NUMBER = r"(?:[-+−][ \t]*)?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|infinity|inf))"
SCPI_INFINITY = 9.9e37  # SCPI's overload; 9.91e37 is its NaN
_DASH = re.compile(r"[-−][ \t]*$")
_PUNCTUATION = re.compile(r"(?:\S - |--[ \t]*)$")


@cache
def compile_pattern(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern.replace("{number}", f"(?P<number>{NUMBER})"), re.ASCII)


def has_number(pattern: str) -> bool:
    return "number" in compile_pattern(pattern).groupindex


def fits(pattern: str, line: str) -> bool:
    """The whole line has to fit, so that a damaged one is not read in part."""
    return compile_pattern(pattern).fullmatch(line) is not None


def extract(pattern: str, line: str) -> float | None:
    """The number in a line that fits: NaN if it means "no reading", and None if there is none."""
    match = compile_pattern(pattern).fullmatch(line)
    if match is None or not re.fullmatch(NUMBER, text := (match["number"] or "").strip(), re.ASCII):
        return None
    number = float("".join(text.split()).replace("−", "-"))
    if text[0] not in "-+−" and _took_the_sign(pattern, line, match.start("number")):
        number = -number
    return number if abs(number) < SCPI_INFINITY else math.nan


def number_in(command: str, pattern: str, line: str) -> float:
    if (number := extract(pattern, line)) is None:
        raise DeviceError(f"{command!r} got {line!r:.80}, which does not fit '{pattern}'")
    return number


def _took_the_sign(pattern: str, line: str, start: int) -> bool:
    """Whether a minus sign just before the number went to another part of the pattern.

    A dash that the pattern spells out is no sign. Nor is one that a wildcard took in "Bath - 21.5".
    """
    dash = _DASH.search(line, 0, start)
    if dash is None:
        return False

    def fits_with(other: str) -> bool:
        return fits(pattern, line[: dash.start()] + other + line[dash.start() + 1 :])

    if not any(map(fits_with, ("+", " ", ""))):
        return False
    return not (fits_with("~") and _PUNCTUATION.search(line, 0, start))
