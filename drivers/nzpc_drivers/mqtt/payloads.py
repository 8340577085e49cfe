"""The number in a message."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from nzpc_drivers.line.patterns import extract, fits

_STATES = {"off": 0.0, "false": 0.0, "on": 1.0, "true": 1.0}
_OPPOSITES = {"off": "on", "on": "off", "false": "true", "true": "false"}
_STATE_WORD = re.compile(r"\b(?:on|off|true|false)\b", re.IGNORECASE)
_MOST_WORDS = 32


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


def chosen_states(pattern: str, text: str) -> Iterator[str]:
    """The words in a text that fits, for which the pattern offers a choice such as ON|OFF."""
    for match in islice(_STATE_WORD.finditer(text), _MOST_WORDS):
        word, head, tail = match[0], text[: match.start()], text[match.end() :]
        other = _OPPOSITES[word.lower()]
        others = other, other.upper(), other.title()
        if any(fits(pattern, head + x + tail) for x in others) and not fits(pattern, f"{head}~{tail}"):
            yield word


def reading_in(text: str, pattern: str | None) -> float | None:
    """NaN if the device says that it has none, and None if this is some other message."""
    if pattern:
        return extract(pattern, text)
    if text == "null":
        return math.nan
    return extract("{number}", text) if (state := state_in(text)) is None else state
