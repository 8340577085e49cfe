"""The config keys of the `serial` driver."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from nzpc_drivers.base import Options
from nzpc_drivers.binary import Type
from nzpc_drivers.line.checksum import Checksum
from nzpc_drivers.line.patterns import compile_pattern, has_number
from nzpc_drivers.line.template import Template
from nzpc_drivers.port import PortOptions
from nzpc_drivers.rounding import Scaled


def _one_line(text: str) -> str:
    if not text or "\r" in text or "\n" in text:
        raise ValueError("must be one line of text, without its terminator")
    return text


def _regular(pattern: str) -> str:
    if pattern.count("{number}") + pattern.count("{hex}") > 1:
        raise ValueError("may hold {number} or {hex} only once; write \\S+ or [^,]+ for the other values")
    try:
        compile_pattern(pattern)
    except re.error as error:
        raise ValueError(f"is not a regular expression: {error.msg}") from error
    return pattern


def _with_number(pattern: str) -> str:
    if not has_number(pattern):
        raise ValueError("needs {number} or {hex} where the value stands, as in 'T={number} C'")
    return pattern


def _one_with_number(patterns: tuple[str, ...]) -> tuple[str, ...]:
    _with_number(next(filter(has_number, patterns), ""))
    return patterns


def with_value(command: str) -> str:
    Template(command)
    return command


def _terminator(text: str) -> str:
    if "\\" in text:
        raise ValueError('holds a backslash; write it in double quotes, as in "\\r\\n"')
    return text


def _listed(value: Any) -> Any:
    if value is None or value == "":
        return []
    return [value] if isinstance(value, str | dict) else value


Line = Annotated[str, AfterValidator(_one_line)]
Pattern = Annotated[str, AfterValidator(_regular)]
NumberPattern = Annotated[Pattern, AfterValidator(_with_number)]
Reply = Annotated[tuple[Pattern, ...], BeforeValidator(_listed)]  # a pattern for each line
Terminator = Annotated[str, AfterValidator(_terminator)]


class Command(Options):
    send: Line
    expect: Reply = ()


def _as_commands(value: Any) -> Any:
    value = _listed(value)
    return [{"send": v} if isinstance(v, str) else v for v in value] if isinstance(value, list) else value


Commands = Annotated[tuple[Command, ...], BeforeValidator(_as_commands)]


class Sync(Options):
    send: Line
    expect: Pattern


class SerialOptions(PortOptions):
    terminator: Terminator = "\n"  # ends what we send
    reply_terminator: Terminator | None = None  # by default CR, LF or both; with "", also a pause
    gap: float = Field(0.0, ge=0, le=10)  # least time between two commands
    stream: bool = False  # the device sends its readings unasked
    max_age: float | None = Field(None, gt=0)  # of a streamed reading; by default one period
    checksum: Checksum | None = None
    sync: Sync | None = None
    init: Commands = ()
    start: Commands = ()
    keep_alive: Commands = ()
    keep_alive_every: float = Field(0.0, ge=0)
    stop: Commands = ()


class SensorOptions(Scaled):
    query: Line | None = None
    lines: int = Field(1, ge=1, le=64)  # in the reply
    line: int = Field(1, ge=1)  # the one that holds this sensor
    pattern: NumberPattern = "{number}"
    type: Type | None = None  # what the digits of {hex} encode
    invalid: tuple[float, ...] = ()


class ActuatorOptions(Scaled):
    command: Annotated[Line, AfterValidator(with_value)]
    type: Type | None = None  # what hexadecimal digits encode, in both directions
    decimals: int = Field(2, ge=0, le=12)
    reply: Reply = ()
    read_back: Line | None = None
    read_back_pattern: Annotated[Reply, AfterValidator(_one_with_number)] = ("{number}",)
    write_on_change: bool = False
    safe_command: Commands = ()  # sent in place of the safe value
    tolerance: float | None = Field(None, ge=0)  # in the device's units; by default half the last decimal
