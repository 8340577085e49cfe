"""Checks across the keys of a serial device: what cannot work, and what looks like a mistake."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import combinations

from nzpc_drivers.base import DeviceSpec, SpecError
from nzpc_drivers.line.checksum import PLACE, check_command, check_pattern
from nzpc_drivers.line.options import Command, SerialOptions
from nzpc_drivers.line.patterns import compile_pattern, fits, is_decimal, is_hex, typed
from nzpc_drivers.line.template import Template


def check_device(spec: DeviceSpec) -> None:
    o: SerialOptions = spec.options
    key = f"devices.{spec.name}"
    if o.stream and o.sync:
        raise SpecError(f"{key}.sync", "is for a device that answers queries; remove it, or `stream`")
    if o.max_age and not o.stream:
        raise SpecError(f"{key}.max_age", "needs stream = true")
    if o.sync and any(fits(f".*(?:{o.sync.expect})", line) for line in ("0", "21", "21.53")):
        raise SpecError(f"{key}.sync.expect", "fits a plain number; it must fit no reply but this one")
    for sensor in spec.sensors:
        if sensor.options.type and not is_hex(sensor.options.pattern):
            problem = "says what hexadecimal digits encode; put {hex} in `pattern`, or remove it"
            raise SpecError(f"{sensor.section}.{sensor.name}.type", problem)
    _check_checksums(spec)


def patterns(spec: DeviceSpec) -> list[str]:
    """All that a line from this device may have to fit."""
    return [pattern for _, _, expected in _exchanges(spec) for pattern in expected]


def remarks(spec: DeviceSpec, readings: Mapping[str, float]) -> Iterator[str]:
    for a, b in combinations(spec.sensors, 2):
        if all(getattr(a.options, key) == getattr(b.options, key) for key in ("query", "line", "pattern")):
            what = f"query {a.options.query!r}, line and pattern" if a.options.query else "pattern"
            yield f"{a.section}.{a.name} and {b.section}.{b.name} have the same {what}, and read alike"
    for first, second in combinations(spec.actuators, 2):
        for key in ("command", "read_back"):
            if (text := getattr(first.options, key)) and text == getattr(second.options, key):
                yield f"actuators.{first.name} and actuators.{second.name} have the same {key} {text!r}"
    in_hex = [actuator.name for actuator in spec.actuators if Template(actuator.options.command).is_hex]
    if in_hex and (decimal := list(_read_as_decimal(spec, readings))):
        yield (
            f"actuators.{in_hex[0]} is written in hexadecimal, but {', '.join(decimal)} "
            f"{'are' if decimal[1:] else 'is'} read in decimal. If the device answers in hexadecimal, the "
            'values are wrong: put {hex} for {number}, with a type such as type = "int16"'
        )


def _read_as_decimal(spec: DeviceSpec, readings: Mapping[str, float]) -> Iterator[str]:
    """But for the sensors whose reading has shown a sign or a fraction, which hexadecimal digits lack."""
    for sensor in spec.sensors:
        o = sensor.options
        raw = (readings[sensor.name] - o.offset) / o.scale
        if is_decimal(o.pattern) and (math.isnan(raw) or math.isclose(raw, abs(round(raw)), abs_tol=1e-9)):
            yield f"{sensor.section}.{sensor.name}"
    for actuator in spec.actuators:
        o = actuator.options
        if Template(o.command).is_hex:
            for key, expected in (("reply", o.reply), ("read_back", o.read_back_pattern * bool(o.read_back))):
                if any(map(is_decimal, expected)):
                    yield f"actuators.{actuator.name}.{key}"


def _check_checksums(spec: DeviceSpec) -> None:
    o: SerialOptions = spec.options
    used = False
    for key, command, expected in _exchanges(spec):
        problems = [command and check_command(command, o.checksum)]
        problems += [check_pattern(pattern, o.checksum) for pattern in expected]
        if problem := next(filter(None, problems), None):
            raise SpecError(key, problem)
        used |= any(PLACE in text for text in (command or "", *expected))
        for pattern in expected if o.checksum and o.checksum.is_raw else ():
            try:
                compile_pattern(pattern.partition(PLACE)[0])
            except re.error:
                raise SpecError(key, "must not have a raw {checksum} inside brackets") from None
    if o.checksum and not used:
        raise SpecError(
            f"devices.{spec.name}.checksum", "is unused; put {checksum} in a command or a pattern"
        )
    for name in ("terminator", "reply_terminator"):
        if (end := getattr(o, name)) and (problem := check_command(end, o.checksum)):
            raise SpecError(f"devices.{spec.name}.{name}", problem)


def _exchanges(spec: DeviceSpec) -> Iterator[tuple[str, str | None, list[str]]]:
    """Each command, with its key in the config and the patterns of its reply."""
    o: SerialOptions = spec.options

    def listed(key: str, commands: tuple[Command, ...]) -> Iterator[tuple[str, str, list[str]]]:
        return ((key, command.send, list(command.expect)) for command in commands)

    if o.sync:
        yield f"devices.{spec.name}.sync", o.sync.send, [o.sync.expect]
    for name in ("init", "start", "keep_alive", "stop"):
        yield from listed(f"devices.{spec.name}.{name}", getattr(o, name))
    for sensor in spec.sensors:
        s = sensor.options
        yield f"{sensor.section}.{sensor.name}", s.query, [typed(s.pattern, s.type)]
    for actuator in spec.actuators:
        a, key = actuator.options, f"actuators.{actuator.name}"
        yield key, a.command, [typed(pattern, a.type) for pattern in a.reply]
        yield f"{key}.read_back", a.read_back, [typed(pattern, a.type) for pattern in a.read_back_pattern]
        yield from listed(f"{key}.safe_command", a.safe_command)
