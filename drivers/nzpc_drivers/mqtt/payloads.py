"""The number in a message."""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress

from nzpc_drivers.line.patterns import extract

_STATES = {"off": 0.0, "false": 0.0, "on": 1.0, "true": 1.0}


def text_of(payload: str, field: Sequence[str]) -> str | None:
    """The payload on one line, or what its JSON has in this field. None if it has no such field."""
    if not field:
        return re.sub(r"[\r\n]+", " ", payload).strip()
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        part = json.loads(payload)
        for key in field:
            part = part[int(key)] if isinstance(part, list) else dict.__getitem__(part, key)
        return part.strip() if isinstance(part, str) else json.dumps(part)
    return None


def state_in(text: str) -> float | None:
    """0 or 1, for a word by which a switch reports."""
    return _STATES.get(text.casefold())


def reading_in(text: str, pattern: str | None) -> float | None:
    """NaN if the device says that it has none, and None if this is some other message."""
    if pattern:
        return extract(pattern, text)
    if text == "null":
        return math.nan
    return extract("{number}", text) if (state := state_in(text)) is None else state
