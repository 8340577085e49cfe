"""Events about commands, for a person to read. The log and the record keep a command's id and its JSON."""

import json
import re
from collections.abc import Iterator
from typing import Any

_LONGEST = 10_000  # characters, far beyond any command


def reworded(message: str) -> str:
    """An event's message, or a mode's reason. One that is not about a command stays as it is."""
    message = re.sub(r"^command .{1,128}? (was )?refused: ", "a command was refused: ", message)
    if asked := re.fullmatch(r'command .{1,128}?: (\w+ [{"\dt].*|)', message[:_LONGEST]):
        try:
            return "; ".join(_in_words(dict(_fields(asked[1])))) or "a command that asked for nothing"
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
            return asked[1]
    return re.sub(r"\bby command [^;]+", "by a command", message)


def _fields(text: str) -> Iterator[tuple[str, Any]]:
    """From `key JSON, key JSON`."""
    while text:
        key, _, text = text.partition(" ")
        value, end = json.JSONDecoder().raw_decode(text)
        yield key, value
        text = text[end:].removeprefix(", ")


def _in_words(asked: dict[str, Any]) -> Iterator[str]:
    if asked.pop("reset", None):
        yield "reset"
    if action := asked.pop("program", None):
        yield f"{action} program {asked.pop('name', '')}".strip()
    rate = f" at {asked.pop('rate'):g} a second" if "rate" in asked else ""
    for name, value in asked.pop("setpoint", {}).items():
        yield f"no set-point for {name}" if value is None else f"set-point of {name} to {value:.10g}{rate}"
    for name, sides in asked.pop("limits", {}).items():
        for side, value in sides.items():
            yield f"{side} of {name} " + ("as in the config" if value is None else f"to {value:.10g}")
    for name, value in asked.pop("manual", {}).items():
        yield f"{name} back to auto" if value is None else f"{name} to {value:.10g} in manual"
    yield from (f"{key} {value}" for key, value in asked.items())
