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
