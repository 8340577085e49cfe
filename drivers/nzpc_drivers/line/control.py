"""One actuator behind a text command."""

from collections.abc import Sequence
from decimal import Decimal

from nzpc_drivers.base import Actuator, DeviceError, SpecError
from nzpc_drivers.line.dialogue import Dialogue
from nzpc_drivers.line.options import ActuatorOptions
from nzpc_drivers.line.patterns import has_number, number_in
from nzpc_drivers.line.template import Template
from nzpc_drivers.rounding import Rounder, exact
from nzpc_drivers.setting import Setting


class Control:
    """Its raw value counts steps of the last decimal that is sent."""

    def __init__(self, actuator: Actuator) -> None:
        self.name = actuator.name
        o: ActuatorOptions = actuator.options
        self._options, key = o, f"actuators.{actuator.name}"
        self._template = Template(o.command)
        self._decimals = o.decimals if self._template.decimals is None else self._template.decimals
        if "decimals" in o.model_fields_set and o.decimals != self._decimals:
            raise SpecError(f"{key}.decimals", "differs from the format in `command`; remove it")
        self.confirms = bool(o.reply or o.read_back)
        if o.write_on_change and not self.confirms:
            raise SpecError(
                f"{key}.write_on_change", "needs `reply` or `read_back`, to know that a write took"
            )
        rounder = Rounder(actuator, exact(o.scale) / 10**self._decimals, exact(o.offset))
        self._slack = (0.5 if o.tolerance is None else o.tolerance * 10**self._decimals) * (1 + 1e-9)
        self.setting = Setting(actuator, rounder, bool(o.read_back), self._slack)
        self.round = rounder.round
        for end in ("min", "max", "safe"):
            value = getattr(actuator, end)
            if problem := self._template.misfit(self._number(self.round(value)[0])):
                raise SpecError(f"{key}.{end}", f"{value:g} {problem}. Change the limit, format or scale")

    def command(self, steps: float) -> str:
        return self._template.fill(self._number(steps))

    async def set(self, dialogue: Dialogue, steps: float, value: float) -> None:
        o, command = self._options, self.command(steps)
        self.setting.sending(steps)
        checks = [(o.read_back, o.read_back_pattern)] if o.read_back else []
        for line, patterns in [(command, o.reply), *checks]:
            for holds in self._steps(line, patterns, await dialogue.ask(line, patterns, urgent=True)):
                if not abs(holds - steps) <= self._slack:
                    raise DeviceError(
                        f"sent {command!r}, but the device holds {holds / 10**self._decimals:g}"
                    )
        self.setting.confirm(steps, value)

    async def held(self, dialogue: Dialogue) -> float:
        query, patterns = self._options.read_back, self._options.read_back_pattern
        assert query is not None
        return self._steps(query, patterns, await dialogue.ask(query, patterns))[0]

    def _steps(self, command: str, patterns: Sequence[str], lines: Sequence[str]) -> list[float]:
        pairs = zip(patterns, lines, strict=True)
        return [number_in(command, p, line) * 10**self._decimals for p, line in pairs if has_number(p)]

    def _number(self, steps: float) -> Decimal:
        return Decimal(int(steps)).scaleb(-self._decimals)
