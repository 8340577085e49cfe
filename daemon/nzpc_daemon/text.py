"""Text that people write, and text for them to read."""

import codecs
import math
from collections.abc import Sequence


def decode(raw: bytes) -> str:
    """A small file as an editor saves it: UTF-8, or UTF-16 with its mark. Raises UnicodeDecodeError."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if wide else "utf-8-sig")


def limits_in_words(low: float, high: float) -> str:
    if math.isfinite(low):
        return f"{low:g} to {high:g}" if math.isfinite(high) else f"at least {low:g}"
    return f"at most {high:g}" if math.isfinite(high) else "none"


def owed_in_words(actuators: Sequence[str]) -> str:
    values = "its safe value is" if len(actuators) == 1 else "their safe values are"
    return f"{', '.join(actuators)} may still be on: {values} not confirmed"


def unread_in_words(sensors: Sequence[str]) -> str:
    return f"no reading of {', '.join(sensors)}, so it is unknown whether the limits hold"


def only_sent_in_words(actuators: Sequence[str]) -> str:
    values = "value was" if len(actuators) == 1 else "values were"
    return f"the safe {values} sent to {', '.join(actuators)}, which cannot confirm a write"


def is_relay(levels: Sequence[float] | None) -> bool:
    """Whether an actuator with these levels reads On or Off: it has two, and one of them is 0."""
    return levels is not None and len(levels) == 2 and 0 in levels


def duration_in_words(seconds: float) -> str:
    """To two units, such as "2 h 5 min"."""
    if seconds < 59.5:
        return f"{seconds:.2g} s"
    if seconds < 3599.5:
        (whole, rest), large, small = divmod(round(seconds), 60), "min", "s"
    elif seconds < 48 * 3600:
        (whole, rest), large, small = divmod(round(seconds / 60), 60), "h", "min"
    else:
        (whole, rest), large, small = divmod(round(seconds / 3600), 24), "d", "h"
    return f"{whole} {large} {rest} {small}" if rest else f"{whole} {large}"
