"""Patterns for a line that holds a number: regular expressions in which `{number}` marks its place."""

import math
import re
from functools import cache

NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|infinity|inf))"
SCPI_INFINITY = 9.9e37  # SCPI's overload; 9.91e37 is its NaN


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
    if match is None or not re.fullmatch(NUMBER, match["number"] or "", re.ASCII):
        return None
    number = float(match["number"])
    return number if abs(number) < SCPI_INFINITY else math.nan
