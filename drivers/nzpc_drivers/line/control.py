"""One actuator behind a text command."""

import math
from collections.abc import Sequence
from decimal import Decimal

from nzpc_drivers import binary
from nzpc_drivers.base import Actuator, DeviceError, SpecError
from nzpc_drivers.line.checksum import Checksum, filled
from nzpc_drivers.line.dialogue import Dialogue
from nzpc_drivers.line.options import ActuatorOptions
from nzpc_drivers.line.patterns import fits, has_number, is_hex, number_in, typed
from nzpc_drivers.line.template import Template
from nzpc_drivers.rounding import Rounder, exact
from nzpc_drivers.setting import Setting


class Control:
    """Its raw value counts steps of the last decimal that is sent, unless its `type` is a float."""

    def __init__(self, actuator: Actuator, checksum: Checksum | None) -> None:
        self.name, self._checksum = actuator.name, checksum
        o: ActuatorOptions = actuator.options
        self._options, key = o, f"actuators.{actuator.name}"
        self._template = Template(o.command)
        self._decimals = o.decimals if self._template.decimals is None else self._template.decimals
        if "decimals" in o.model_fields_set and o.decimals != self._decimals:
            raise SpecError(f"{key}.decimals", "differs from the format in `command`; remove it")
        self._reply, self._held = (
            [typed(p, o.type) for p in each] for each in (o.reply, o.read_back_pattern)
        )
        floats = binary.FLOATS.get(o.type or "")
        if (
            o.type
            and not self._template.is_hex
            and (floats or not any(map(is_hex, self._reply + self._held)))
        ):
            problem = "says what hexadecimal digits encode; give `command` a format such as {value:04X}"
            raise SpecError(f"{key}.type", problem)
        self.has_safe_command = bool(o.safe_command)
        self.halted = False  # whether that may have been sent since the last value
        if o.write_on_change and not (o.reply or o.read_back):
            raise SpecError(
                f"{key}.write_on_change", "needs `reply` or `read_back`, to know that a write took"
            )
        rounder = Rounder(
            actuator,
            exact(o.scale) / 10**self._decimals,
            exact(o.offset),
            floats=floats,
            span=binary.span(o.type) if o.type and self._template.is_hex else (-math.inf, math.inf),
            holder=o.type or "the device",
        )
        half_a_step = 0.0 if floats else 0.5
        self._slack = (half_a_step if o.tolerance is None else o.tolerance * 10**self._decimals) * (1 + 1e-9)
        self.setting = Setting(actuator, rounder, bool(o.read_back), self._slack)
        self.round = rounder.round
        self.safe = self.round(actuator.safe)
        for end in ("min", "max") if o.safe_command else ("min", "max", "safe"):
            value = getattr(actuator, end)
            if misfit := self._template.misfit(self._number(self.round(value)[0])):
                raise SpecError(f"{key}.{end}", f"{value:g} {misfit}. Change the limit, format or scale")

    def halts(self, steps: float) -> bool:
        """Whether `safe_command` stands in for this value."""
        return self.has_safe_command and steps == self.safe[0]

    def unconfirmable(self, echo_free: bool) -> str | None:
        """As `Device.unconfirmable`. A reply that our own bytes would fit counts only with no echo about."""
        o = self._options
        if o.read_back and not o.safe_command:
            return None
        command, reply = self._commands(self.safe[0])[-1]
        if not reply and o.safe_command:
            return "end its `safe_command` with a command that has an `expect`"
        if not reply:
            return "give it a `reply` or a `read_back`"
        echo = filled(command, self._checksum)
        fits_echo = any(fits(reply[0], line, self._checksum) for line in (echo, echo.strip()))
        if len(reply) == 1 and fits_echo and not echo_free:
            remedy = "ask for something else last" if o.safe_command else "give it a `read_back`"
            return f"an echo of the command would pass for the reply, so {remedy}"
        return None

    async def tell(self, dialogue: Dialogue, steps: float, patience: float) -> None:
        """Send it whatever the state of the line. Its replies get `patience` seconds in all, unread."""
        self._sending(steps)
        commands = self._commands(steps)
        for command, reply in commands:
            await dialogue.tell(command, patience / len(commands) if reply or self._options.read_back else 0)

    async def set(self, dialogue: Dialogue, steps: float, value: float) -> None:
        self._sending(steps)
        if self.halts(steps):
            for command, reply in self._commands(steps):
                await dialogue.ask(command, reply, urgent=True)
        else:
            await self._set_value(dialogue, steps)
            self.halted = False
        self.setting.confirm(steps, value)
        if self.halted and self.unconfirmable(dialogue.echo_free):
            self.setting.doubt()

    async def held(self, dialogue: Dialogue) -> float:
        if self.halted:  # the device still holds its last value, but does not act on it
            return self.safe[0]
        query, patterns = self._options.read_back, self._held
        assert query is not None
        return self._steps(query, patterns, await dialogue.ask(query, patterns))[0]

    def _sending(self, steps: float) -> None:
        self.setting.sending(steps)
        self.halted |= self.halts(steps)

    def _commands(self, steps: float) -> list[tuple[str, Sequence[str]]]:
        if self.halts(steps):
            return [(command.send, command.expect) for command in self._options.safe_command]
        return [(self._template.fill(self._number(steps)), self._reply)]

    async def _set_value(self, dialogue: Dialogue, steps: float) -> None:
        o, command = self._options, self._template.fill(self._number(steps))
        checks = [(o.read_back, self._held)] if o.read_back else []
        for line, patterns in [(command, self._reply), *checks]:
            for holds in self._steps(line, patterns, await dialogue.ask(line, patterns, urgent=True)):
                if not abs(holds - steps) <= self._slack:
                    raise DeviceError(
                        f"sent {command!r}, but the device holds {holds / 10**self._decimals:g}"
                    )

    def _steps(self, command: str, patterns: Sequence[str], lines: Sequence[str]) -> list[float]:
        return [
            number_in(command, pattern, line, self._checksum) * 10**self._decimals
            for pattern, line in zip(patterns, lines, strict=True)
            if has_number(pattern)
        ]

    def _number(self, steps: float) -> Decimal:
        if self._options.type and self._template.is_hex:
            return Decimal(binary.to_bits(steps, self._options.type))
        return Decimal(int(steps)).scaleb(-self._decimals)
