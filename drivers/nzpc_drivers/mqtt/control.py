"""One actuator behind a topic, and what its device has reported."""

import math
from decimal import Decimal

from nzpc_drivers.base import Actuator, SpecError
from nzpc_drivers.line.patterns import compile_pattern, extract, has_number
from nzpc_drivers.line.template import Template
from nzpc_drivers.mqtt.options import ActuatorOptions
from nzpc_drivers.mqtt.payloads import chosen_states, state_in, text_of
from nzpc_drivers.mqtt.session import Message
from nzpc_drivers.rounding import Rounder, exact
from nzpc_drivers.setting import Setting

_Span = tuple[float, float]  # the raw values that a report may stand for
_ANY: _Span = -math.inf, math.inf  # for a reply that names no value, such as "OK"


class Control:
    """Its raw value counts steps of the last decimal that is sent.

    A reply that names a value or a state confirms only that one. One that names none may be a late reply to
    an earlier command, so after a missed reply it counts only once a whole timeout has been waited out.
    """

    def __init__(self, actuator: Actuator) -> None:
        o: ActuatorOptions = actuator.options
        self.name, self.options, key = actuator.name, o, f"actuators.{actuator.name}"
        self._template = Template(o.command)
        decimals = 0 if o.words else self._template.decimals
        self._decimals = o.decimals if decimals is None else decimals
        if "decimals" in o.model_fields_set and o.decimals != self._decimals:
            raise SpecError(
                f"{key}.decimals", "differs from `words`, or from the format in `command`; remove it"
            )
        if o.words and "{value}" not in o.command:
            raise SpecError(f"{key}.command", "needs {value} without a format, as it has `words`")
        span = (0, len(o.words) - 1) if o.words else _ANY
        rounder = Rounder(
            actuator, exact(o.scale) / 10**self._decimals, exact(o.offset), span=span, holder="`words`"
        )
        self._slack = (0.5 if o.tolerance is None else o.tolerance * 10**self._decimals) * (1 + 1e-9)
        self.setting = Setting(actuator, rounder, False, self._slack)
        self.round = rounder.round
        self.safe = self.round(actuator.safe)
        for end in () if o.words else ("min", "max", "safe"):
            value = getattr(actuator, end)
            if problem := self._template.misfit(self._number(self.round(value)[0])):
                raise SpecError(f"{key}.{end}", f"{value:g} {problem}. Change the limit, format or scale")
        self.heard = ""  # the last payload since the last command
        self.is_answered = True  # the last command
        self.is_in_doubt = self.was_doubted = (
            False  # whether a late reply may come; whether one was set aside
        )
        self._sent = math.nan
        self._report: _Span | None = None  # the last, unless a command has asked for something else since
        self._is_retained = False  # that report

    @property
    def held(self) -> float | None:
        """The raw value that the device last reported, if it named one."""
        report = self._report
        return report[0] if report and report[0] == report[1] and not self._is_retained else None

    @property
    def is_settled(self) -> bool:
        """Whether nothing more is to be expected for the last command."""
        if not self.options.reply_topic or self.is_answered:
            return True
        return self.options.reply_on_change and self._agrees(self._report)

    @property
    def unconfirmable(self) -> str | None:
        if not self.options.reply_topic:
            return "give it a `reply_topic`"
        if self.is_settled and not self.is_answered and self._is_retained:
            return "its device reports only changes, and has made none; give it a `read_back`"
        return None

    def forget(self) -> None:
        """After a gap in the connection, in which reports may have been missed."""
        self.setting.forget()
        self.forget_report()

    def forget_report(self) -> None:
        self._report, self.heard = None, ""

    def sending(self, raw: float) -> str:
        """Returns the payload."""
        self.setting.sending(raw)
        self.is_in_doubt = not self.is_answered and not self.was_doubted
        self._sent = raw
        self.heard, self.is_answered, self.was_doubted = "", False, False
        if not self._agrees(self._report):
            self._report = None
        if self.options.words:
            return self.options.command.replace("{value}", self.options.words[int(raw)])
        return self._template.fill(self._number(raw))

    def take(self, message: Message) -> None:
        if not message.retained:
            self.heard = message.payload
        report = self._read(message.payload)
        if report is None or (message.retained and (report == _ANY or self._report)):
            return
        if report != _ANY:
            self._report, self._is_retained = report, message.retained
        if message.retained:
            return
        if report == _ANY and self.is_in_doubt:
            self.was_doubted = True
        else:
            self.is_answered |= self._agrees(report)

    def _agrees(self, report: _Span | None) -> bool:
        return report is not None and report[0] - self._slack <= self._sent <= report[1] + self._slack

    def _read(self, payload: str) -> _Span | None:
        """None if it is no reply."""
        pattern = self.options.reply
        if (text := text_of(payload, self.options.reply_field)) is None:
            return None
        if pattern is None:
            return self._state(text) or self._value(extract("{number}", text))
        if has_number(pattern):
            return self._value(extract(pattern, text))
        if not (match := compile_pattern(pattern).fullmatch(text)):
            return None
        parts = text, *chosen_states(pattern, text), *filter(None, match.groups())
        named = next(filter(None, map(self._state, parts)), None)
        could_repeat_ours = not math.isnan(self._sent) and match.re.fullmatch(str(self._number(self._sent)))
        return named or (could_repeat_ours and self._value(extract("{number}", text))) or _ANY

    def _state(self, text: str) -> _Span | None:
        words = [word.casefold() for word in self.options.words]
        if text.casefold() in words:
            return (words.index(text.casefold()),) * 2
        if (state := state_in(text)) is None:
            return None
        highest = max(
            self.round(limit)[0] for limit in (self.setting.actuator.min, self.setting.actuator.max)
        )
        return (1, max(highest, 1)) if state else (0, 0)

    def _value(self, number: float | None) -> _Span | None:
        return None if number is None else (number * 10**self._decimals,) * 2

    def _number(self, raw: float) -> Decimal:
        return Decimal(int(raw)).scaleb(-self._decimals)
